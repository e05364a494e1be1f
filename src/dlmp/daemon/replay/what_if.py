"""Another configuration on what really happened.

The samples show the dispatch that was sent, and not the what-if's. So the load is worked out with
the real setpoints, and only stored energy follows the what-if's own.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.times import duration_ns
from dlmp.config import Config
from dlmp.config.files import anchored
from dlmp.daemon.schedule_rules import WHOLESALE
from dlmp.daemon.setups import named_files
from dlmp.engine.bid_book import FOR_EVER_NS, Bid, BidBook, EnergyState
from dlmp.engine.cases import open_case
from dlmp.engine.pipeline import Pipeline
from dlmp.engine.state import PipelineState
from dlmp.engine.trace import Circumstances
from dlmp.grid.registration import most_energy_mwh


@dataclass(eq=False)
class WhatIf:
    config: Config | None = None
    """In place of each recorded one."""
    model: str | None = None
    policy: str | None = None
    absent: set[str] = field(default_factory=set, init=False)
    """Participants that ran and that it lacks. They stay, out of service, so that their real
    power is not taken for load."""
    _apart_mwh: dict[str, float] = field(default_factory=lambda: defaultdict(float), init=False)

    def of(self, recorded: Config) -> Config:
        config = anchored(self.config or recorded, Path.cwd())
        config = config.overridden(model=self.model, policy=self.policy)
        for key in ("period_minutes", "sample_seconds"):
            if getattr(config.market, key) != (was := getattr(recorded.market, key)):
                raise InputError(f"[market] {key} was {was:g}, and a what-if cannot change it")
        units, buses = {unit.id: unit for unit in config.participants}, {b.id for b in config.bus}
        self.absent = set()
        for old in recorded.participants:
            if new := units.get(old.id):
                moved = new.bus != old.bus or (config.by_phase and new.legs != old.legs)
                if moved or type(new) is not type(old):
                    raise InputError(
                        f"{old.id!r} ran as {old.noun} at bus {old.bus!r}, and its power is in "
                        "the samples there: give the one that you try another id"
                    )
            elif old.bus in buses or config.whole_network:
                self.absent.add(old.id)
                config = config.model_copy(update={old.table: (*getattr(config, old.table), old)})
            else:
                raise InputError(
                    f"{old.id!r} ran at bus {old.bus!r}, and with no device there its power "
                    "would pass for load: keep that [[bus]] table"
                )
        return config

    def amend(self, book: BidBook, recorded: Config, at_ns: int) -> None:
        """Before a clearing. One that never ran has no power in the samples, and so reports."""
        for name in self.absent:
            book.bids[name] = (Bid("what-if", 0, FOR_EVER_NS, {"available": False}),)
        period_ns = duration_ns(recorded.market.period)
        for name in book.units.keys() - {unit.id for unit in recorded.participants}:
            for time_ns in range(at_ns, at_ns - book.memory_ns, -period_ns):
                book.reports[name].add(time_ns, 0.0, 0.0, None)

    def unheeded(
        self, pipeline: Pipeline, recorded: Config, sent: Collection[str], at_ns: int
    ) -> Iterator[str]:
        """The changes that a clearing does not feel. `sent` names the operator's rows."""
        config, before = pipeline.config, {unit.id: unit for unit in recorded.participants}
        case, _ = open_case(config.market, pipeline.schedule, 0, pipeline.book, at_ns)
        for offered in case.participants[0]:
            own, old = pipeline.book.units[offered.id], before.get(offered.id)
            for key in (term.name for term in fields(old)) if old else ():
                if getattr(own, key) == getattr(old, key):
                    continue
                if key == "energy_initial_mwh":
                    yield f"{key} of {own.id!r} has no effect: it starts with what it really held."
                elif getattr(own, key) != getattr(offered, key):
                    yield f"{key} of {own.id!r} has no effect where a bid or a forecast gave it."
        if config.streams != recorded.streams:
            yield "[streams] has no effect: the samples stay as the daemon aligned them."
        tried = anchored(self.config or recorded, Path.cwd())
        if WHOLESALE in sent and _prices(tried) != _prices(recorded):
            yield "[substation]'s prices have no effect where the operator sent others."
        if set(sent) - {WHOLESALE} and _forecasts(tried) != _forecasts(recorded):
            yield "[market] forecast_file has no effect where the operator sent a forecast."
        for key, path in named_files(tried).items() if self.config else ():
            if path != named_files(config).get(key):
                yield f"{path} is taken as it then was: to try it as it now is, rename it."

    def opening(self, state: PipelineState, real: Circumstances, config: Config) -> PipelineState:
        """The state before a clearing: the real one, but for what its own setpoints have stored."""
        energy = {}
        for unit in config.participants:
            if unit.initial_mwh is not None:
                base = real.energy_mwh.get(unit.id, unit.initial_mwh)
                most = most_energy_mwh(unit, config.market.horizon_hours)
                energy[unit.id] = min(max(base + self._apart_mwh[unit.id], 0), most)
        carried = EnergyState(cleared_ns=state.energy.cleared_ns, energy_mwh=energy)
        return replace(state, setpoints=real.setpoints, energy=carried)

    def cleared(self, own: EnergyState, real: Circumstances) -> None:
        for name in own.energy_mwh:
            self._apart_mwh[name] += own.change_mwh.get(name, 0) - real.change_mwh.get(name, 0)


def _prices(config: Config) -> object:
    return config.substation.price, (path := config.substation.price_file) and path.resolve()


def _forecasts(config: Config) -> object:
    return (path := config.market.forecast_file) and path.resolve()
