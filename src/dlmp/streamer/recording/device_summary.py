"""What a survey has found of one device."""

import math
from collections import Counter
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.common.times import SECOND_NS, from_ns, iso
from dlmp.streamer.channels.converter import DEAD_SHARE

_GAP_STEPS = 1.5
# Two live phases of three give two thirds of their voltage as a positive sequence.
_TWO_OF_THREE = 0.75


@dataclass
class Sums:
    """Sums over the usable frames of one phase, or of the positive sequence."""

    frames: int = 0
    volts: float = 0.0
    amperes: float = 0.0
    va: complex = 0j

    def add(self, values: Reals) -> Mask:
        """Take some frames, and tell which are usable."""
        usable = np.asarray((np.abs(values) < 1e12).all(axis=1))
        v_mag, v_ang, i_mag, i_ang = values[usable].T
        self.frames += len(v_mag)
        self.volts += float(v_mag.sum())
        self.amperes += float(i_mag.sum())
        self.va += complex((v_mag * i_mag * np.exp(1j * np.radians(v_ang - i_ang))).sum())
        return usable

    @property
    def mean_volts(self) -> float:
        return self.volts / max(self.frames, 1)


@dataclass
class Device:
    """One device's channels, frame counts, gaps and mean readings."""

    name: str
    channels: dict[str, None] = field(default_factory=dict)
    frames: int = 0
    start_ns: int = 0
    end_ns: int = 0
    problem: str = ""
    """Why it gives no frames without a channel map."""
    whole: Sums = field(default_factory=Sums)
    by_phase: dict[str, Sums] = field(default_factory=dict)
    steps: Counter[int] = field(default_factory=Counter)
    spans_ns: Counter[int] = field(default_factory=Counter)
    """With `steps`, the count and the sum of its steps, in bins 1 % wide."""
    longest_ns: int = 0
    longest_after_ns: int = 0

    def follow(self, time_ns: Integers) -> None:
        """Take its next instants, in order."""
        if not self.frames:
            self.start_ns = self.end_ns = int(time_ns[0])
        steps = np.diff(time_ns, prepend=self.end_ns).view(np.uint64).astype(float)
        if steps.max() > self.longest_ns:
            self.longest_ns = int(steps.max())
            self.longest_after_ns = (
                int(time_ns[steps.argmax() - 1]) if steps.argmax() else self.end_ns
            )
        steps = steps[steps > 0]
        bins, index = np.unique(np.round(100 * np.log(steps)).astype(int), return_inverse=True)
        for total, weights in ((self.steps, None), (self.spans_ns, steps)):
            total.update(
                dict(zip(bins.tolist(), map(int, np.bincount(index, weights)), strict=True))
            )
        self.frames += len(time_ns)
        self.end_ns = int(time_ns[-1])

    @property
    def phases(self) -> str:
        """Those that have a voltage. None do if it gives only its positive sequence."""
        least = DEAD_SHARE * max((sums.mean_volts for sums in self.by_phase.values()), default=0)
        return "".join(sorted(p for p, sums in self.by_phase.items() if sums.mean_volts > least))

    @property
    def partial(self) -> bool:
        """Whether it has one phase or two, and so no positive sequence."""
        # Some devices give the positive sequence, and one phase beside it.
        own = max((sums.mean_volts for sums in self.by_phase.values()), default=0)
        return len(self.phases) in (1, 2) and self.whole.mean_volts < _TWO_OF_THREE * own

    @property
    def _legs(self) -> list[Sums]:
        if self.partial or (len(self.phases) == 3 and self.whole.frames):
            return [self.by_phase[phase] for phase in self.phases]
        return [self.whole] * 3

    @property
    def usable(self) -> int:
        return min(sums.frames for sums in self._legs) if self.partial else self.whole.frames

    @property
    def nominal_kv(self) -> float | None:
        legs = self._legs if self.partial else [self.whole]
        return fmean(s.mean_volts for s in legs) * math.sqrt(3) / 1000 if self.usable else None

    @property
    def kva(self) -> complex | None:
        """Its mean kW + j kvar, in its current's direction."""
        return sum(s.va / s.frames for s in self._legs) / 1000 if self.usable else None

    @property
    def power(self) -> float:
        """Its usual apparent power, in VA."""
        return sum(s.mean_volts * s.amperes / max(s.frames, 1) for s in self._legs)

    def summary(self) -> dict[str, Any]:
        rate, gaps = None, 0
        if self.steps:
            bins = sorted(self.steps)
            counts = np.cumsum([self.steps[k] for k in bins])
            usual = bins[int(counts.searchsorted(counts[-1] / 2))]
            reach = 100 * math.log(_GAP_STEPS)
            near = [k for k in bins if abs(k - usual) <= reach]
            seconds = sum(self.spans_ns[k] for k in near) / SECOND_NS
            rate = float(f"{sum(self.steps[k] for k in near) / seconds:.4g}")
            gaps = sum(self.steps[k] for k in bins if k > usual + reach)
        return {
            "name": self.name,
            "channels": list(self.channels),
            "frames": self.frames,
            "usable_frames": self.usable,
            "rate": rate,
            "start": iso(from_ns(self.start_ns)) if self.frames else None,
            "end": iso(from_ns(self.end_ns)) if self.frames else None,
            "gaps": gaps,
            "longest_gap_seconds": self.longest_ns / SECOND_NS if gaps else None,
            "longest_gap_after": iso(from_ns(self.longest_after_ns)) if gaps else None,
            "voltage_kv": None if self.nominal_kv is None else float(f"{self.nominal_kv:.5g}"),
            "phases": self.phases or None,
            **signed_power(self.kva),
            "problem": None if self.partial else self.problem or None,
        }


def signed_power(kva: complex | None) -> dict[str, float | None]:
    if kva is None:
        return {"p_kw": None, "q_kvar": None}
    return {"p_kw": round(kva.real, 3), "q_kvar": round(kva.imag, 3)}
