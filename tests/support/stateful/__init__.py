"""A seeded run of one market through any mix of requests, faults of the grid and kills."""

import json
import logging
import os
from collections import deque
from datetime import timedelta
from itertools import count
from random import Random
from unittest.mock import patch

import numpy as np

from dlmp.common.times import SECOND_NS, from_ns
from dlmp.engine import stages
from dlmp.streamer.mqtt.measurements import encode
from tests.support.daemons import TOPICS, FakeWall
from tests.support.stateful import requests
from tests.support.stateful.audit import Audit
from tests.support.stateful.plant import (
    BEHIND,
    BUSES,
    FRAME_NS,
    FRAMES,
    PERIOD_NS,
    REGISTRATIONS,
    Plant,
    TrueCircuit,
    configuration,
)
from tests.support.stateful.process import Broker, Process
from tests.support.stateful.requests import stamp

RATES = {
    "legal bid": 0.6,
    "illegal bid": 0.3,
    "withdrawal": 0.2,
    "false report": 0.3,
    "wholesale price": 0.4,
    "forecast": 0.15,
    "forecast in kW": 0.1,
    "illegal update": 0.1,
    "sag": 0.02,
    "outage": 0.02,
    "clock jump": 0.02,
    "registration": 0.04,
    "kill": 0.11,
}
"""How often each kind of step comes in a period."""


class Run:
    """Odd seeds go by the wall clock, and even ones by the data's."""

    def __init__(self, folder, seed, rates=RATES, learnt=False):
        self._estimator = stages.make_estimator if learnt else TrueCircuit
        self._folder, self._seed, self._rates = folder / "state", seed, rates
        self._random, self._plant = Random(seed), Plant(seed)
        self._units = {name: kinds[0] for name, kinds in REGISTRATIONS.items()}
        self._audit = Audit(self._plant, self._units)
        self._broker, self.counts = Broker(self._audit.heard), self._audit.counts
        self._ids, self._story = map("r{}".format, count()), deque(maxlen=40)
        self._ends, self._dead_frames = {}, np.zeros(len(BUSES), int)
        self._reported, self._doomed = {}, False

    def run(self, periods):
        """The counts of steps and checks. Raises `Broken`, with the last steps in a note."""
        logging.disable(logging.CRITICAL)
        try:
            with (
                patch.object(os, "fsync", lambda _: self._process.moment("while recording")),
                patch.object(stages, "make_estimator", self._estimator),
            ):
                self._start()
                for _ in range(periods):
                    cut = self._random.randrange(1, FRAMES)
                    self._stretch(cut)
                    self._stretch(FRAMES - cut)
                    self.counts["periods"] += 1
        except Exception as fault:
            fault.add_note("\n".join([f"Seed {self._seed}, after:", *self._story]))
            raise
        finally:
            logging.disable(logging.NOTSET)
            if self._process.rig:
                self._process.rig.store.close()
        return self.counts

    def _stretch(self, frames):
        """Some steps, and then so many frames."""
        plant, audit = self._plant, self._audit
        kinds = [kind for kind, rate in self._rates.items() if self._random.random() < rate / 2]
        # The market has no time until it has cleared, and a registration needs a process at rest.
        for kind in sorted(kinds, key="registration".__ne__) if self.counts["periods"] else ():
            what = getattr(self, "_" + kind.lower().replace(" ", "_"))()
            if what is not None:
                self.counts[kind] += 1
                self._tell(f"{kind} {what}")
        while frames:
            left = [(end_ns - plant.now_ns) // FRAME_NS for end_ns in self._ends.values()]
            frames -= (some := min([frames, *left]))
            self._send_frames(some)
            self._work()
            known = self._dead_frames >= 2
            audit.seen_dead = "".join(bus for bus, dead in zip(BUSES, known, strict=True) if dead)
            audit.check(self._process.rig.store)
            for name in [name for name, end_ns in self._ends.items() if end_ns <= plant.now_ns]:
                del self._ends[name]
                setattr(plant, name, getattr(Plant(0), name))
                audit.seen_dead *= name != "dead"

    def _send_frames(self, frames):
        plant, audit = self._plant, self._audit
        own, first_ns, true_mw = np.zeros(len(BUSES), complex), plant.now_ns, {}
        for name, unit in self._units.items():
            power = plant.power(unit, audit.dispatch.get(name))
            own[BUSES.index(unit.bus)] += power
            true_mw[name] = power.real
            body = {"time": stamp(first_ns), "p_mw": power.real, "q_mvar": power.imag}
            self._ask(TOPICS.report(name), body, None if self._is_mistimed() else True)
            self.counts["true report"] += 1
        self._send_false_reports(first_ns)
        sent = plant.advance(frames, own)
        audit.true_mw |= dict.fromkeys(range(first_ns, plant.now_ns, FRAME_NS), true_mw)
        dead = np.array([bus in plant.dead for bus in BUSES])
        self._dead_frames = (self._dead_frames + frames * (plant.ahead_ns == 0)) * dead
        if self._ends:
            audit.disturbed_ns = plant.now_ns
        if plant.source_pu != 1:
            audit.sagged_ns = plant.now_ns
        if plant.ahead_ns.any():
            audit.mistimed_ns = plant.now_ns + PERIOD_NS
        # A minute's frames to a message.
        for first in range(0, len(sent), size := 6 * len(BUSES)):
            for message in encode(sent.rows(slice(first, first + size)), TOPICS):
                self._broker.send(*message)

    def _is_mistimed(self):
        return self._plant.now_ns <= self._audit.mistimed_ns

    def _work(self):
        process = self._process
        if self._doomed:
            process.fuse = process.moments + self._random.randrange(1, 70)
        self._run_clock()
        process.work()
        if self._doomed:
            self._doomed = False
            process.kill("at rest")
            self.counts[f"kill {process.killed}"] += 1
            self._tell(f"killed {process.killed}")
            process.bury()
            self._start()
            self._process.work()

    def _run_clock(self):
        if self._clock:
            self._clock.run_to(from_ns(self._plant.now_ns + 6 * SECOND_NS))

    def _start(self):
        self._process = Process(self._folder, self._broker)
        self._clock = FakeWall(len(BUSES), from_ns(self._plant.now_ns)) if self._seed % 2 else None
        self._run_clock()
        self._process.start(configuration(self._units.values()), self._clock)

    def _tell(self, what):
        self._story.append(f"{stamp(self._plant.now_ns)} {what}")

    def _ask(self, topic, body, legal):
        """`legal` is None where either answer may be right."""
        body = {"id": next(self._ids), **body}
        self._audit.asked[body["id"]] = body, legal
        self._broker.send(topic, json.dumps(body).encode())
        return f"{topic} {body}"

    def _boundary_ns(self, least, most):
        now_ns = self._plant.now_ns
        return now_ns - now_ns % PERIOD_NS + self._random.randint(least, most) * PERIOD_NS

    def _unit(self):
        return self._random.choice(list(self._units.values()))

    def _legal_bid(self):
        body = requests.legal_terms(self._random, unit := self._unit())
        if self._random.random() < 0.3:
            body["start"] = stamp(self._boundary_ns(3, 4))
        if self._random.random() < 0.9:
            body["end"] = stamp(self._boundary_ns(5, 8))
        return self._ask(TOPICS.bid(unit.id), body, True)

    def _illegal_bid(self):
        body = requests.illegal_terms(self._random, unit := self._unit(), self._plant.now_ns)
        late = "start" in body and self._is_mistimed()
        return self._ask(TOPICS.bid(unit.id), body, None if late else False)

    def _withdrawal(self):
        name, after_ns = self._unit().id, self._boundary_ns(3, 3)
        if ids := [
            p.id for p in self._audit.promises[name] if p.end_ns > max(after_ns, p.start_ns)
        ]:
            return self._ask(TOPICS.bid(name), {"withdraw": ids[0]}, None)
        return None

    def _false_report(self):
        unit = self._unit()
        self._reported[unit.id] = requests.false_reading(self._random, unit)
        return f"{unit.id} {self._reported[unit.id]}"

    def _send_false_reports(self, time_ns):
        """After the true one for the same instant, which it would replace."""
        while self._reported:
            name, reading = self._reported.popitem()
            self._ask(TOPICS.report(name), {"time": stamp(time_ns), **reading}, False)

    def _wholesale_price(self):
        price = self._random.choice([-20, 0, *(self._random.uniform(5, 80) for _ in range(4))])
        row = {"time": stamp(self._boundary_ns(2, 3)), "price": price}
        return self._ask(TOPICS.operator("wholesale"), {"prices": [row]}, True)

    def _forecast(self, scale=1):
        row = requests.forecast_row(self._random, self._boundary_ns(2, 3), scale)
        return self._ask(TOPICS.operator("forecast"), {"forecasts": [row]}, True)

    def _forecast_in_kw(self):
        return self._forecast(1000)

    def _illegal_update(self):
        """One bad row refuses the sound one beside it."""
        time_ns = self._boundary_ns(1, 2)
        if self._random.random() < 0.5:
            rows = [
                {"time": stamp(time_ns + k * PERIOD_NS), "price": 99.0 ** (3 * k)} for k in (0, 1)
            ]
            return self._ask(TOPICS.operator("wholesale"), {"prices": rows}, False)
        row = requests.forecast_row(self._random, time_ns, 3)
        bad = self._random.choice([{"name": "nowhere"}, {"name": "pump", "p_mw": 20}, {"p_mw": 0}])
        body = {"forecasts": [row, row | bad]}
        return self._ask(TOPICS.operator("forecast"), body, False)

    def _disturb(self, name, value, most_frames):
        if name in self._ends:
            return None
        frames = self._random.randint(1 + (name == "dead"), most_frames)
        self._ends[name] = self._plant.now_ns + frames * FRAME_NS
        setattr(self._plant, name, value)
        return f"{value} for {frames} frames"

    def _sag(self):
        return self._disturb("source_pu", self._random.choice([0.6, 0.85, 0.93]), 3)

    def _outage(self):
        return self._disturb("dead", BEHIND[self._random.choice(BUSES)], 2 * FRAMES)

    def _clock_jump(self):
        seconds = self._random.choice([45, -45, 7200, -7200, 86_400 * 365])
        if self._clock and self._random.random() < 0.3:
            # By another amount, or the devices' stamps could rightly bear it out.
            seconds *= 10
            self._clock.step(timedelta(seconds=seconds) - timedelta(0, self._clock.step_ns / 1e9))
            return f"of the system, by {seconds} s"
        # With every stamp a little out, nothing could tell.
        every = abs(seconds) > 60 and self._random.random() < 0.5
        which = every | (np.arange(len(BUSES)) == self._random.randrange(len(BUSES)))
        return self._disturb("ahead_ns", which * seconds * SECOND_NS, 16)

    def _registration(self):
        name = self._random.choice(list(REGISTRATIONS))
        old = self._units.get(name)
        new = self._random.choice([unit for unit in REGISTRATIONS[name] if unit != old])
        self._units.pop(name, None)
        if new:
            self._units[name] = new
        self._audit.dispatch.pop(name, None)
        self._audit.registered_ns[name] = self._plant.now_ns
        self._process.kill("at rest")
        self._process.bury()
        self._start()
        self._process.work()
        if type(new) is not type(old):
            self._audit.replaced(name)
        return f"{name} as {new}"

    def _kill(self):
        self._doomed = True
        return ""
