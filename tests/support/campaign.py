"""A market that goes on while its daemon is killed and its broker restarted, and the audit after.

Frames and bids never wait for the daemon. Each bid offers one period at a cost that no other has,
so the stored inputs of that period show whether it was kept.
"""

import random
import time
from collections import Counter, defaultdict
from datetime import timedelta

from dlmp.common.times import from_ns, iso, to_ns
from dlmp.daemon.store.ledger import Ledger
from dlmp.streamer.recording import read_recording
from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import PERIOD, TOPICS, Market, at, has_cleared, is_online, process, stamp

MINUTES_PER_SECOND = 15
_BROKER = """allow_anonymous true
persistence true
persistence_location {folder}/
autosave_interval 1
max_queued_messages 100000"""


class Campaign:
    def __init__(self, folder, seed):
        self.folder, self.random = folder, random.Random(seed)
        self.market = Market(folder, days=20)
        self.broker = Mosquitto(folder, _BROKER.format(folder=folder))
        self.bids, self.faults, self.minutes = {}, Counter(), 0

    def run(self, kills, restarts):
        """The counts of what happened. Those that start with `lost` or `wrong` should be zero."""
        faults = ["daemon"] * kills + [("kill", "stop")[k % 2] for k in range(restarts)]
        self.random.shuffle(faults)
        filters = (TOPICS.every("price"), TOPICS.every("reply"), TOPICS.status)
        with self.broker, Peer(self.broker.url, *filters, session="audit") as self.peer:
            self._start()
            try:
                wait_for(lambda: is_online(self.peer))
                # Until its first save, a broker that is killed forgets every session.
                self._play(2.5)
                for fault in faults:
                    self._strike(fault)
                last = self._finish()
            finally:
                self.daemon.terminate()
                self.daemon.wait(60)
        return {**self.faults, **self._audit(last)}

    def _start(self):
        state = ("--state", self.folder / "state")
        self.daemon = process(self.market.path, self.broker.url, self.folder / "log", *state)

    def _strike(self, fault):
        # One kill in five comes while the daemon starts. The others wait until it is at work.
        if fault == "daemon" and self.random.random() < 0.2:
            self._play(self.random.uniform(0, 3))
        else:
            heard, deadline = len(self.peer.heard[TOPICS.status]), time.monotonic() + 90
            while len(self.peer.heard[TOPICS.status]) == heard or not is_online(self.peer):
                assert self.daemon.poll() is None and time.monotonic() < deadline
                self._play(0.05)
            self._play(self.random.uniform(0, 1.5))
        assert self.daemon.poll() is None, "the daemon ended by itself"
        if fault == "daemon":
            self.daemon.kill()
            self.daemon.wait()
            self._start()
            self.faults["daemon kills"] += 1
        else:
            self.broker.stop(kill=fault == "kill")
            self._play(self.random.uniform(0, 1))
            self.broker.start()
            self.faults[f"broker {fault}s"] += 1

    def _play(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._minute()
            time.sleep(min(1 / MINUTES_PER_SECOND, left))

    def _minute(self, bid=True):
        self.minutes += 1
        for message in self.market.messages(at(0) + timedelta(minutes=self.minutes)):
            self.peer.send(*message)
        period, minute = divmod(self.minutes, 15)
        if bid and minute in (3, 11):
            name, id = "gen" if minute == 3 else "peak", f"b{self.minutes}"
            span = {"start": stamp(period + 1), "end": stamp(period + 2)}
            self.bids[id] = name, period + 1, {"id": id, "cost_linear": self.minutes / 1e3, **span}
            self.peer.send(TOPICS.bid(name), self.bids[id][2])

    def _replies(self):
        replies = defaultdict(list)
        for name in ("gen", "peak"):
            for reply in list(self.peer.heard[TOPICS.reply(name)]):
                replies[reply["id"]].append(reply)
        return replies

    def _finish(self):
        last = self.minutes // 15 + 2
        while from_ns(self.market.world.time_ns) < at(last) + PERIOD / 3:
            self._minute(bid=False)
        # On a busy machine the daemon may be far behind, so only a stall counts as a failure.
        for period in range(1, last + 1):
            wait_for(lambda period=period: has_cleared(self.peer, period))
        # A killed broker loses what it had not saved. A participant then asks again.
        silent = self.bids.keys() - self._replies().keys()
        self.faults["bids sent again"] = len(silent)
        for id in silent:
            self.peer.send(TOPICS.bid(self.bids[id][0]), self.bids[id][2])
        wait_for(lambda: self._replies().keys() == self.bids.keys())
        return last

    def _audit(self, last):
        replies, heard = self._replies(), defaultdict(list)
        accepted = [id for id, own in replies.items() if any(r["accepted"] for r in own)]
        buses = [bus.id for bus in self.market.config.bus]
        for bus in buses:
            for message in self.peer.heard[TOPICS.price(bus)]:
                heard[message["cleared_at"], bus].append(message)
        due = [at(period) for period in range(1, last + 1)]
        with Ledger(self.folder / "state") as ledger:
            stored = {
                (iso(row.period_start), row.bus): [row.price_p]
                for row in ledger.table("prices").itertuples()
            }
            cases = {time: ledger.inputs(time).case for time in ledger.detailed()}
            setpoints = ledger.table("setpoints").set_index(["period_start", "participant"])
            qualities = Counter(ledger.table("clearings")["quality"])
            damage = ledger.damage()
            kept = {id for (id,) in ledger._rows("SELECT id FROM requests")}
        recorded = {
            (frames.devices[device], time_ns)
            for frames in read_recording(sorted((self.folder / "state/recordings").iterdir()))
            for device, time_ns in zip(frames.device, frames.time_ns.tolist(), strict=True)
            if time_ns < to_ns(due[-1])
        }
        missing = len(buses) * 180 * last - len(recorded)
        left = setpoints["energy_mwh"].xs("battery", level=1).dropna()
        offers = {
            (time, unit.id): getattr(unit, "cost_linear", None)
            for time, case in cases.items()
            for unit in case.participants[0]
        }
        offered = {
            (at(period), name): bid["cost_linear"]
            for name, period, bid in map(self.bids.get, accepted)
        }
        return {
            "bids": len(self.bids),
            "bids accepted": len(accepted),
            "clearings": len(due),
            **{f"clearings {quality}": count for quality, count in qualities.items()},
            "prices heard": sum(map(len, heard.values())),
            "prices heard again": sum(len(own) - 1 for own in heard.values()),
            # Frames that a killed broker had not saved can leave a participant out of a period.
            "bids kept, for a bus with no price": sum(key not in offers for key in offered),
            "lost bids": len(set(accepted) - kept)
            + sum(offers.get(key, cost) != cost for key, cost in offered.items()),
            "frames": len(recorded) + missing,
            "frames gone with a broker"
            if "broker kills" in self.faults
            else "lost frames": missing,
            "lost clearings": sum(time not in cases for time in due),
            "lost publications": sum((iso(t), bus) not in heard for t in due for bus in buses),
            "wrong: two replies to a bid": sum(
                len({reply["accepted"] for reply in own}) > 1 for own in replies.values()
            ),
            "wrong: two prices for a period": sum(
                any(message != own[0] for message in own) for own in heard.values()
            ),
            "wrong: a price not in the ledger": sum(
                [period["price_p"] for period in own[0]["periods"][:1]] != stored.get(key, [])
                for key, own in heard.items()
            ),
            "wrong: stored energy jumps": sum(
                abs(cases[time + PERIOD].energy_mwh["battery"] - energy) > 1e-6
                for time, energy in left.items()
                if time + PERIOD in cases
            ),
            "wrong: the ledger is damaged": int(bool(damage)),
        }


def failures(counts):
    return {name: n for name, n in counts.items() if name.startswith(("lost", "wrong")) and n}
