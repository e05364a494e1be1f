"""Holds all that is stored against a new configuration, and says what no longer stands."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from dlmp.common.errors import InputError
from dlmp.common.events import Event
from dlmp.common.times import duration_ns, from_ns, iso, to_ns
from dlmp.daemon import request_rules as rules
from dlmp.daemon.outbox import retained_topics
from dlmp.daemon.request_rules import Refusal
from dlmp.daemon.requests import BidMessage
from dlmp.daemon.schedule_rules import WHOLESALE, MeterRules, ScheduleRules
from dlmp.daemon.setups import NETWORK, differences, model_inputs
from dlmp.daemon.store.changes import Change, Setup
from dlmp.daemon.store.checkpoint import Checkpoint, metering_digest
from dlmp.daemon.store.codec import CodecError
from dlmp.daemon.store.store import Store
from dlmp.engine.bid_book import Bid, EnergyState
from dlmp.engine.pipeline import Pipeline
from dlmp.engine.remetering import Remetering
from dlmp.engine.state import PipelineState
from dlmp.estimators.readings import Reading
from dlmp.grid.nodes import Node
from dlmp.grid.participants import Participant
from dlmp.grid.registration import most_energy_mwh
from dlmp.streamer.mqtt.messages import ReplyMessage
from dlmp.streamer.mqtt.topics import Topics

# A solver leaves a full battery this far beyond its capacity, at most.
_ROUNDING_MWH = 1e-6


class Reregistration:
    """Each method mends one kind of stored thing, and gives what stands. All in one transaction."""

    def __init__(self, store: Store, pipeline: Pipeline, now: datetime, setup: Setup) -> None:
        self._store, self._pipeline, self._now = store, pipeline, now
        self._setup, self._was = setup, store.changes.setup(store.changes.in_force())
        self._config, self._units = pipeline.config, pipeline.book.units
        self._recorded: dict[str, Participant] = store.state("participants") or {}
        self._before = self._recorded or self._last_known()
        self._energy: EnergyState = store.state("book") or EnergyState()
        self._notices: list[tuple[str, str]] = []
        self._left: list[tuple[int, str, rules.Reading]] = []
        self.events: list[Event] = []

    def bids(self, name: str, stored: tuple[Bid, ...]) -> tuple[Bid, ...]:
        kept = []
        for bid in (bid for bid in stored if bid.end_ns > (self._energy.cleared_ns or 0)):
            request = self._store.request(name, bid.id)
            if self._is_same(name):
                given = BidMessage.model_validate_json(request[0]) if request else None
                units = self._units[name], self._before[name]
                new, faults = rules.amended(bid, *units, self._config.bids, given)
            else:
                new, faults = replace(bid, terms={}), [Refusal("invalid", self._fate(name))]
            if new.terms:
                kept.append(bid if new == bid else new)
            if faults:
                outcome = "amended" if new.terms else "dropped"
                why = f"{outcome} under a new configuration: {'; '.join(map(str, faults))}"
                reply = ReplyMessage(
                    request="bid",
                    id=bid.id,
                    accepted=bool(new.terms),
                    code=faults[0].code,
                    reason=f"the bid is {why}",
                )
                if request and new.terms:
                    first = ReplyMessage.model_validate_json(request[1])
                    reply = reply.model_copy(update={"start": first.start, "end": first.end})
                self._store.set_reply(name, bid.id, reply.model_dump_json())
                self._tell(name, reply, f"bid_{outcome}", f"Bid {bid.id!r} of {name} is {why}.")
        return self._store.change_bids(name, stored, kept)

    def schedule(self) -> list[tuple[int, Node, complex]]:
        """The operator's rows."""
        checks, kept = ScheduleRules(self._config), []
        lost: dict[str, list[tuple[int, Refusal]]] = {}
        for time_ns, node, value in self._store.schedule():
            name = node.bus
            own = any(name in u and u[name].is_forecast for u in (self._before, self._units))
            try:
                if own and not self._is_same(name):
                    raise Refusal("invalid", self._fate(name))
                kept.append((time_ns, checks.checked(time_ns, node, value), value))
            except Refusal as refusal:
                self._store.delete("schedule", time_ns=time_ns, name=name, phase=node.phase)
                lost.setdefault(name, []).append((time_ns, refusal))
        for name, rows in lost.items():
            kind = "wholesale" if name == WHOLESALE else "forecast"
            what = f"{len(rows):,} {kind} rows" + (f" for {name}" if name else "")
            self._dropped(None, kind, f"{what} from {iso(from_ns(rows[0][0]))}", rows[0][1])
        return kept

    def readings(self) -> list[tuple[Node, Reading]]:
        """Those of smart meters."""
        checks, kept = MeterRules(self._config, self._pipeline.nodes, self._pipeline.schedule), []
        lost: dict[str, list[Refusal]] = {}
        for (name, phase), reading in self._store.readings():
            try:
                if name in self._before and not self._is_in_place(name):
                    raise Refusal("invalid", self._fate(name))
                kept.append((checks.meter(name, phase), reading))
            except Refusal as refusal:
                self._store.delete("readings", start_ns=reading.start_ns, name=name, phase=phase)
                lost.setdefault(name, []).append(refusal)
        for name, faults in lost.items():
            self._dropped(None, "meter", f"{len(faults):,} readings of {name}", faults[0])
        return kept

    def reports(self) -> list[tuple[int, str, rules.Reading]]:
        """After `bids` and `schedule` are restored, since they say what a load may draw."""
        kept, counts, faults = [], Counter[str](), dict[str, Refusal]()
        for time_ns, name, p_mw, q_mvar, energy_mwh in self._store.reports():
            stored: rules.Reading = p_mw, q_mvar, energy_mwh
            reading, fault = self._believed(name, stored)
            if fault:
                counts[name] += 1
                faults.setdefault(name, fault)
                self._left.append((time_ns, name, stored))
            if reading != stored:
                self._store.delete("reports", time_ns=time_ns, participant=name)
            if reading != (None, None, None):
                kept.append((time_ns, name, reading))
                if reading != stored:
                    self._store.add_report(time_ns, name, *reading)
        for name, count in counts.items():
            self._dropped(name, "report", f"the values of {count:,} reports", faults[name])
        return kept

    def energy(self) -> EnergyState:
        old, energy, change = self._energy, {}, {}
        for name, mwh in old.energy_mwh.items():
            if not self._is_same(name) or self._units[name].initial_mwh is None:
                why = "it now bids a price" if self._is_same(name) else self._fate(name)
                if mwh > _ROUNDING_MWH:
                    self._dropped(
                        name, "report", f"the carried {mwh:g} MWh", Refusal("invalid", why)
                    )
                continue
            moved = old.change_mwh.get(name, 0)
            most = most_energy_mwh(self._units[name], self._config.market.horizon_hours)
            if mwh > most + _ROUNDING_MWH:
                fault = Refusal("beyond_limit", f"it is taken to be the most allowed, {most:g} MWh")
                self._dropped(name, "report", f"the carried {mwh:g} MWh", fault)
            if max(mwh, mwh - moved) > most + _ROUNDING_MWH:
                mwh, moved = min(mwh, most), min(mwh, most) - min(mwh - moved, most)
            energy[name] = mwh
            if name in old.change_mwh:
                change[name] = moved
        self._store.set_state("book", new := replace(old, energy_mwh=energy, change_mwh=change))
        return new

    def finish(self, asked_by: str, start: datetime | None) -> None:
        """Forget the rest of those that left, and store the registration and the notices.

        `start` is the first period that it holds for.
        """
        store = self._store
        for name in store.senders():
            if not self._is_same(name):
                store.delete("requests", sender=name)
        self._carry_checkpoint()
        self._retire_topics()
        self._keep_last_reports()
        self._record(asked_by, start)
        if store.history and self._config.store.replay_days:
            store.history.add_files(self._setup)
        store.set_state("participants", self._units)
        store.set_state("notices", [*(store.state("notices") or ()), *self._notices])
        store.add_events(self.events)

    def carried(self, state: PipelineState) -> PipelineState:
        """A state of the old configuration's, as far as it holds under the new."""
        was = self._was.config if self._was else None
        if was and (change := Remetering.of(was, self._config)).possible:
            state = change.state(state, self._pipeline.state)
        if self._was and _model(self._was) != _model(self._setup):
            state = replace(state, last_model=None)
        names = self._before.keys() | self._units.keys()
        moved = [name for name in names if not self._is_in_place(name)]
        return self._without(state, moved) if moved else state

    def _carry_checkpoint(self) -> None:
        store, was = self._store, self._was
        with suppress(CodecError):
            if not (checkpoint := store.state("pipeline")):
                return
            meters = checkpoint.meters
            change = Remetering.of(was.config, self._config) if was else None
            if change and change.possible and meters == metering_digest(change.old):
                meters = metering_digest(self._config)
                if not change.needless:
                    store.change_samples(change.samples)
            elif meters != metering_digest(self._config):
                return
            state = self.carried(checkpoint.pipeline)
            if state is not checkpoint.pipeline or meters != checkpoint.meters:
                store.set_state("pipeline", Checkpoint(meters=meters, pipeline=state))

    def _retire_topics(self) -> None:
        store, market, last = self._store, self._config.market.name, self._store.last()
        before = store.state("retained")
        now = retained_topics(market, self._pipeline.nodes, self._units)
        if before is None and last:
            nodes = store.table("prices", last)[["bus", "phase"]].to_numpy().tolist()
            before = retained_topics(market, nodes, self._before)
        lost = dict.fromkeys(sorted(before or ()), to_ns(last)) if last else {}
        retired = lost | (store.state("retired") or {})
        store.set_state("retired", {t: ns for t, ns in retired.items() if t not in now})
        store.set_state("retained", sorted(now))

    def _keep_last_reports(self) -> None:
        """The open period is settled on the reports that were sound under its own registration."""
        start_ns = self._energy.cleared_ns or 0
        first_ns = start_ns - duration_ns(self._config.market.period)
        rows = [row for row in self._left if row[0] >= first_ns and row[1] in self._before]
        if rows and start_ns:
            units = {name: self._before[name] for _, name, _ in rows}
            ns, earlier, kept = self._store.state("last reports") or (start_ns, {}, [])
            if ns == start_ns:
                units, rows = units | earlier, kept + rows
            self._store.set_state("last reports", (start_ns, units, rows))

    def _record(self, asked_by: str, start: datetime | None) -> None:
        log, was, now = self._store.changes, self._was, datetime.now(UTC)
        lines = differences(was, self._setup) if was else ("It is the first that is recorded.",)
        if lines or log.is_waiting():
            change = Change(
                time=now,
                outcome="applied" if lines else "superseded",
                asked_by=asked_by,
                start=start if lines else None,
                lines=lines,
            )
            log.add(change, self._setup if lines else None)
            self.events += [change.event(start or self._now)] if was else []

    def _without(self, state: PipelineState, moved: list[str]) -> PipelineState:
        # Their past setpoints would be taken off the readings of their new place.
        history = state.setpoints
        for start_ns in history.starts_ns:
            history = history.without(moved, start_ns)
        until_ns = (state.energy.cleared_ns or 0) + duration_ns(self._config.market.period)
        left = {self._before[name].bus: until_ns for name in moved if name in self._before}
        history = replace(history, vacated_ns={**history.vacated_ns, **left})
        # By phase, a model's nodes depend on where the participants are.
        last = None if self._config.by_phase else state.last_model
        return replace(state, setpoints=history, last_model=last)

    def _last_known(self) -> dict[str, Participant]:
        """For a store that did not record them. One that the last clearing lacks may be newer."""
        units = dict(self._units)
        with suppress(InputError, ValueError):
            if last := self._store.last():
                units |= {unit.id: unit for unit in self._store.config(last).participants}
        return units

    def _is_same(self, name: str) -> bool:
        return name in self._units and type(self._before.get(name)) is type(self._units[name])

    def _is_in_place(self, name: str) -> bool:
        if not self._is_same(name):
            return False
        old, new = self._before[name], self._units[name]
        return old.bus == new.bus and (old.legs == new.legs or not self._config.by_phase)

    def _fate(self, name: str) -> str:
        if name not in self._units:
            return f"{name} is no longer registered"
        if self._is_same(name):
            return f"{name} is now connected elsewhere"
        return f"{name} is registered anew, as {self._units[name].noun}"

    def _believed(self, name: str, stored: rules.Reading) -> tuple[rules.Reading, Refusal | None]:
        if not self._is_in_place(name):
            return (None, None, None), Refusal("invalid", self._fate(name))
        if self._recorded.get(name) == self._units[name]:
            return stored, None
        book, schedule = self._pipeline.book, self._pipeline.schedule
        hours, desires = self._config.market.horizon_hours, schedule.loads.get(name, {}).values()
        parts: list[rules.Reading] = [(stored[0], stored[1], None), (None, None, stored[2])]
        fault = None
        for index, part in enumerate(parts):
            try:
                parts[index] = rules.believed_report(book, name, part, hours, desires)
            except Refusal as refusal:
                parts[index], fault = (None, None, None), refusal
        return (parts[0][0], parts[0][1], parts[1][2]), fault

    def _dropped(self, name: str | None, request: str, what: str, fault: Refusal) -> None:
        why = f"{what} cannot stand under a new configuration: {fault}"
        reply = ReplyMessage(request=request, id=None, accepted=False, code=fault.code, reason=why)
        self._tell(name, reply, f"{request}_dropped", f"Of {name or 'the operator'}, {why}.")

    def _tell(self, name: str | None, reply: ReplyMessage, kind: str, message: str) -> None:
        topics = Topics(self._config.market.name)
        topic = topics.operator("reply") if name is None else topics.reply(name)
        self._notices.append((topic, reply.model_dump_json()))
        self.events.append(Event(self._now, kind, message))


def _model(setup: Setup) -> object:
    return model_inputs(setup.config), setup.files.get(NETWORK)
