"""The invariants, held against what the participants hear and what the feeder really did."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from dlmp.common.times import from_ns, to_ns
from dlmp.grid.participants import Generator
from dlmp.market.settlement import lines, statements
from dlmp.streamer.mqtt.messages import DispatchMessage, PriceMessage, ReplyMessage
from tests.support.stateful.plant import (
    BUSES,
    FRAME_NS,
    HOURS,
    LOAD,
    PERIOD_NS,
    loss_factors,
)

FLOOR, FOR_EVER = -500, 2**63
# Twice the error that `good` allows a model's prices on average.
PRICE_SHARE = 0.01
# Published numbers have six decimals.
ROUNDING = 1e-5
_ENDS = {"p_min_mw": "p_max_mw", "energy_min_mwh": "energy_max_mwh"}
_ENDS |= {high: low for low, high in _ENDS.items()}


class Broken(AssertionError):
    def __init__(self, invariant, *evidence):
        super().__init__(invariant, *evidence)
        self.invariant = invariant


def require(holds, invariant, *evidence):
    if not holds:
        raise Broken(invariant, *evidence)


@dataclass
class Promise:
    """An accepted bid. The end of a range that it leaves out is None: the registered one."""

    id: str
    start_ns: int
    end_ns: int
    terms: dict
    told: bool = False


class Audit:
    def __init__(self, plant, units):
        self._plant, self.units = plant, units
        self.counts = Counter()
        self.dispatch, self.asked, self.promises = {}, {}, defaultdict(list)
        self._prices, self._setpoints = defaultdict(dict), defaultdict(dict)
        self._wholesale, self._forecasts = {}, {}
        self.seen_dead = ""
        """The buses whose outage the daemon has had the frames to know of."""
        self.disturbed_ns = plant.now_ns
        """The last sag, outage or wrong clock, or else the start."""
        self.mistimed_ns = self.sagged_ns = 0
        self.registered_ns = {}
        """A new registration holds earlier reports against itself too."""
        self.newcomers = set()
        self.true_mw = defaultdict(dict)
        """By frame's time and participant."""
        self._checked_ns = plant.now_ns

    def heard(self, topic, payload):
        kind, name = topic.split("/")[2:][0], topic.split("/")[-1]
        if not payload:
            return
        if "reply" in (kind, name):
            self._reply(name, ReplyMessage.model_validate_json(payload))
        elif kind == "price":
            message = PriceMessage.model_validate_json(payload)
            at_ns = to_ns(message.cleared_at)
            require(at_ns <= self._plant.now_ns, "no future is bound", message)
            first = self._prices[at_ns].setdefault(name, message)
            require(first == message, "the books add up", "a price changed", first, message)
        elif kind == "dispatch" and name in self.units:
            self.dispatch[name] = message = DispatchMessage.model_validate_json(payload)
            self._setpoints[to_ns(message.cleared_at)].setdefault(name, message)
            self._require_safe(name)

    def check(self, ledger):
        """Once the daemon has nothing left to do."""
        require(not self.asked, "requests hold", "no reply", self.asked)
        for name in self.dispatch.keys() & self.units.keys():
            self._require_safe(name)
        last_ns = to_ns(ledger.last()) if ledger.last() else 0
        if self._is_calm(self._plant.now_ns):
            require(self._plant.now_ns - last_ns < PERIOD_NS, "the others clear", "it is behind")
        for at_ns in range(self._checked_ns + PERIOD_NS, last_ns + 1, PERIOD_NS):
            prices, setpoints = self._prices[at_ns], self._setpoints.pop(at_ns, {})
            require(len(prices) == len(BUSES), "the books add up", "not published", from_ns(at_ns))
            prices = {bus: own.periods[0] for bus, own in prices.items() if own.periods}
            setpoints = {name: own.periods[0] for name, own in setpoints.items() if own.periods}
            head = next(iter(prices.values()), None)
            self.counts[f"periods {head.quality if head else 'with no price'}"] += 1
            self._require_promises(ledger.inputs(from_ns(at_ns)), prices, setpoints, at_ns)
            self._require_prices(prices, setpoints, at_ns)
            self._require_books(ledger, at_ns - PERIOD_NS)
            self._checked_ns = at_ns
            self._prices.pop(at_ns - 10 * PERIOD_NS, None)

    def replaced(self, name):
        """Once the daemon has started with no participant of this name, or with another kind."""
        for promise in self.promises.pop(name, ()):
            over = promise.end_ns <= max(promise.start_ns, self._plant.now_ns)
            require(over or promise.told, "requests hold", "dropped in silence", promise)
        self.newcomers.add(name)

    def _is_calm(self, at_ns):
        """A new model needs two periods of samples, after one for a new level to have lasted."""
        return at_ns - self.disturbed_ns > 4 * PERIOD_NS

    def _require_safe(self, name):
        message, dead = self.dispatch[name], self.units[name].bus in self.seen_dead
        require(not (dead and message.periods), "dead buses get no setpoint", message)
        self.counts["checks of a dead bus"] += dead

    def _reply(self, name, reply):
        if reply.id not in self.asked:
            for promise in self.promises[name]:
                if promise.id == reply.id and reply.code:
                    self.counts["bids whose owner was told"] += not promise.told
                    promise.told = True
            return
        body, legal = self.asked.pop(reply.id)
        invariant = "false reports move nothing" if reply.request == "report" else "requests hold"
        require(legal in (None, reply.accepted), invariant, body, reply)
        if not reply.accepted:
            return
        for row in body.get("prices", ()):
            self._wholesale[_ns(row["time"])] = row["price"]
        for row in body.get("forecasts", ()):
            self._forecasts[_ns(row["time"]), row["name"]] = complex(row["p_mw"], row["q_mvar"])
        if reply.request == "bid":
            self._promise(name, body, reply)

    def _promise(self, name, body, reply):
        terms = {k: v for k, v in body.items() if k not in ("id", "start", "end", "withdraw")}
        terms = {_ENDS[k]: None for k in terms if k in _ENDS} | terms
        start_ns = to_ns(reply.start) if reply.start else 0
        end_ns = to_ns(reply.end) if reply.end else FOR_EVER
        for old in self.promises[name]:
            covered = old.end_ns <= end_ns and old.terms.keys() <= terms.keys()
            if covered or old.id == body.get("withdraw"):
                old.end_ns = min(old.end_ns, start_ns)
        self.promises[name] = [p for p in self.promises[name] if p.end_ns > self._checked_ns]
        if terms:
            self.promises[name].append(Promise(body["id"], start_ns, end_ns, terms))

    def _require_promises(self, inputs, prices, setpoints, at_ns):
        case, reason = inputs.case, " ".join({price.reason for price in prices.values()})
        wholesale = self._wholesale.get(at_ns)
        if wholesale is not None:
            require(case.price[0].real == wholesale, "requests hold", wholesale, case.price)
        for k, bus in enumerate(case.buses if setpoints else ()):
            if (load := self._forecasts.get((at_ns, bus))) is not None:
                told = f"for bus {bus} is set aside" in reason
                require(told or case.load[0, k] == load, "requests hold", load, case.load[0])
        for cleared in case.participants[0]:
            name, unit, terms = cleared.id, self.units[cleared.id], {}
            if name in self.newcomers and unit.initial_mwh is not None:
                energy = case.energy_mwh[name]
                require(energy == unit.initial_mwh, "requests hold", "inherited", name, energy)
            standing = [p for p in self.promises[name] if p.start_ns <= at_ns < p.end_ns]
            if any(p.told for p in standing) or f"{name} has bid as a must" in reason:
                continue
            for promise in standing:
                terms |= {k: getattr(unit, k) if v is None else v for k, v in promise.terms.items()}
            if not terms.pop("available", True):
                terms |= dict.fromkeys(unit.power_terms, 0)
            # It gives way to the range of energy.
            if terms.keys() & {"energy_min_mwh"}:
                terms.pop("energy_final_mwh", None)
            names = {"cost_linear", "p_min_mw", "p_max_mw", "energy_min_mwh", "desired_mw", *terms}
            for term in (term for term in names if hasattr(unit, term)):
                due = terms.get(term, getattr(unit, term))
                require(getattr(cleared, term) == due, "requests hold", term, due, cleared, reason)
            self.counts["checks of a standing bid"] += len(standing)
            if name in setpoints and isinstance(unit, Generator):
                p_mw = setpoints[name].p_mw
                within = cleared.p_min_mw - ROUNDING <= p_mw <= cleared.p_max_mw + ROUNDING
                require(within, "requests hold", cleared, setpoints[name])
        self.newcomers.clear()

    def _require_prices(self, prices, setpoints, at_ns):
        whole = len(prices) == len(BUSES) and setpoints.keys() == self.units.keys()
        if self._is_calm(at_ns):
            for price in prices.values():
                require(price.price_p >= FLOOR - ROUNDING, "the others clear", price)
            require(whole, "the others clear", prices, list(setpoints))
            require(prices["1"].quality in ("good", "degraded"), "the others clear", prices["1"])
            self.counts["checks that all clear"] += 1
        # Prices are those of the whole dispatch, even if an outage has since withdrawn a part.
        if not whole or any(price.quality != "good" or price.voltage for price in prices.values()):
            return
        load = [self._forecasts.get((at_ns, bus), LOAD[k]) for k, bus in enumerate(BUSES)]
        injection = -np.array(load)
        for name, setpoint in setpoints.items():
            injection[BUSES.index(self.units[name].bus)] += complex(setpoint.p_mw, setpoint.q_mvar)
        exact = prices["1"].energy * loss_factors(injection)
        given = np.array([prices[bus].price_p for bus in BUSES])
        error = abs(given - exact) / np.maximum(abs(exact), 10)
        require(error.max() < PRICE_SHARE, "good prices are right", given, exact)
        self.counts["checks of a good price"] += len(given)

    def _require_books(self, ledger, start_ns):
        times_ns = range(start_ns, start_ns + PERIOD_NS, FRAME_NS)
        injected = [self._plant.injected.pop(time_ns, None) for time_ns in times_ns]
        own_mw = [self.true_mw.pop(time_ns, {}) for time_ns in times_ns]
        if start_ns not in self._prices:
            return
        (period,) = ledger.periods(from_ns(start_ns), from_ns(start_ns + PERIOD_NS))
        billed, paid = defaultdict(float), defaultdict(float)
        buses = {position.participant: position.bus for position in period.positions}
        every = list(lines(period))
        for line in every:
            bus = buses[line.account] if line.kind == "participant" else line.account
            billed[bus] += line.metered_mwh
            paid[bus] += line.scheduled + line.deviation
            # A wrong clock leaves no true time to compare at.
            if line.source == "report" and start_ns > self.mistimed_ns and not period.dead:
                true = HOURS * np.mean([each.get(line.account, 0) for each in own_mw])
                if self.registered_ns.get(line.account, 0) <= start_ns:
                    right = abs(line.metered_mwh - true) < ROUNDING
                    require(right, "false reports move nothing", line, true)
        true_mwh = HOURS * np.mean(injected, axis=0).real
        for bus, true in zip(BUSES, true_mwh, strict=True):
            published = self._prices[start_ns][bus].periods
            # A sag or an outage's edge may cost a sample, for which the others' mean stands in.
            edge = (
                period.unmeasured.get(bus, 1) < 1.5 / len(injected) and start_ns < self.disturbed_ns
            )
            guessed = edge or (
                bus in period.unmeasured and (start_ns < self.sagged_ns or period.dead)
            )
            whole = bus in period.injection and not guessed
            if published and whole and start_ns > self.mistimed_ns:
                require(abs(billed[bus] - true) < ROUNDING, "the books add up", bus, true, period)
                due = published[0].price_p * billed[bus]
                require(abs(paid[bus] - due) < ROUNDING, "the books add up", bus, due, period)
                self.counts["checks of a bill"] += 1
            elif start_ns > self.disturbed_ns + 2 * PERIOD_NS:
                raise Broken("the books add up", bus, "is not billed", period)
        *_, surplus = statements(every)
        kept = -sum(line.scheduled + line.deviation + line.reactive for line in every)
        # Three amounts of each account are rounded to the cent.
        near = abs(float(surplus.total) - kept) <= 0.015 * len(every)
        require(near, "the books add up", surplus, kept)


def _ns(text):
    return to_ns(datetime.fromisoformat(text))
