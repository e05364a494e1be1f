"""Carries samples and findings over a change of devices, as if the new ones had been silent."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.config import Config
from dlmp.config.field import EVERY_DEVICE
from dlmp.engine.findings import Findings
from dlmp.engine.state import PipelineState
from dlmp.estimators.window import Window
from dlmp.streamer.align.aligner import column_names

T = TypeVar("T")


@dataclass(frozen=True)
class Remetering:
    """From one configuration's devices to another's."""

    old: Config
    new: Config
    kept: frozenset[str]
    """The devices whose samples mean what they did."""

    @classmethod
    def of(cls, old: Config, new: Config) -> Self:
        before, after = _meanings(old), _meanings(new)
        return cls(old, new, frozenset(d for d, own in after.items() if before.get(d) == own))

    @property
    def needless(self) -> bool:
        return self.old.devices == self.new.devices and len(self.kept) == len(self.new.devices)

    @property
    def possible(self) -> bool:
        """Every angle is measured against the substation's device."""
        return self.new.devices[0] == self.old.devices[0] in self.kept

    @property
    def names(self) -> set[str]:
        """Those of the kept devices' columns."""
        return {meter.name for meter in self.new.meters if meter.device in self.kept}

    def samples(self, rows: Window | None, fresh: Window | None = None) -> Window | None:
        """The rows in the new columns. `fresh` rows, which have those, fill the new devices'."""
        if rows is None or self.needless:
            return rows
        places = {m.name: k for k, m in enumerate(self.old.meters) if m.device in self.kept}
        source = np.array([places.get(meter.name, -1) for meter in self.new.meters])
        phasors = np.where(source < 0, np.nan, _phasors(rows)[..., source])
        if fresh is not None:
            _, own, theirs = np.intersect1d(rows.time_ns, fresh.time_ns, return_indices=True)
            phasors[:, own] = np.where(source < 0, _phasors(fresh)[:, theirs], phasors[:, own])
        names = column_names(self.new)
        at_bus, on_line = np.split(phasors, [len(names["buses"])], axis=2)
        return Window(
            **names,
            time_ns=rows.time_ns,
            voltage=at_bus[0],
            current=at_bus[1],
            line_voltage=on_line[0],
            line_current=on_line[1],
        )

    def findings(self, found: Findings) -> Findings:
        """What was found of the kept devices."""
        if self.needless:
            return found

        def by_number(values: Mapping[int, T]) -> dict[int, T]:
            named = {self.old.devices[k]: value for k, value in values.items()}
            return {self.new.devices.index(d): v for d, v in named.items() if d in self.kept}

        return replace(
            found,
            watched=None,
            miswired=self._by_bus(found.miswired),
            rewired_ns=self._by_bus(found.rewired_ns),
            blamed_ns=self._by_bus(found.blamed_ns),
            mistimed_ns=by_number(found.mistimed_ns),
            retimed_ns=by_number(found.retimed_ns),
            phases=by_number(found.phases),
        )

    def _by_bus(self, values: Mapping[str, T]) -> dict[str, T]:
        buses = {bus.id for bus in self.new.buses if bus.device in self.kept}
        return {bus: value for bus, value in values.items() if bus in buses}

    def state(self, state: PipelineState, blank: PipelineState) -> PipelineState:
        """`blank` is a new pipeline's."""
        if self.needless:
            return state
        # With another bus metered, the unmetered total is another load.
        devices = [[bus.device for bus in config.buses] for config in (self.old, self.new)]
        same = devices[0] == devices[1] and self.kept.issuperset(devices[0])
        return replace(
            state,
            findings=self.findings(state.findings),
            last_model=None,
            loads=state.loads if same else blank.loads,
            setpoints=replace(state.setpoints, followed=self._by_bus(state.setpoints.followed)),
        )


def align_alike(old: Config, new: Config) -> bool:
    """Whether both make the same samples of the same frames."""
    return Remetering.of(old, new).needless and old.streams == new.streams


def _meanings(config: Config) -> dict[str, list[object]]:
    """For each device, all that gives its samples their meaning."""
    tables = {t.id: t.model_dump(exclude_defaults=True, exclude={"id"}) for t in config.device}
    starts = {line.device: line.from_bus for line in config.lines}
    meanings: dict[str, list[object]] = {
        name: [tables.get(EVERY_DEVICE, {}) | tables.get(name, {}), starts.get(name)]
        for name in config.devices
    }
    for meter in config.meters:
        meanings[meter.device] += [meter, config.market.sample_seconds]
    return meanings


def _phasors(rows: Window) -> Complexes:
    """(2, rows, columns): voltages and currents."""
    pairs = (rows.voltage, rows.line_voltage), (rows.current, rows.line_current)
    return np.array([np.hstack(pair) for pair in pairs])
