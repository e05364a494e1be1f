"""What a calibration estimates once for all its intervals, and what it expects of each."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.estimators.calibrated.customers import Customers
from dlmp.estimators.calibrated.feeder import Setting
from dlmp.estimators.calibrated.posterior import Posterior, Prior
from dlmp.estimators.calibrated.sensors import CURRENT, METER, VOLTAGE, Sensors
from dlmp.estimators.calibrated.sites import Sites

# The loads that no meter has read are in at most so many groups of neighbours.
MOST_LEVELS = 120
# A first spread counts as so many unknowns that have shown it.
_PRIOR_WEIGHT = 3
# In logarithms of an impedance: the most that one round adds, and the most in all.
_LONGEST_STEP, _MOST_STRETCH = 0.5, 2.0


@dataclass(frozen=True)
class Kind:
    """A standard deviation, that of one that is far out, and the logarithm of its odds."""

    spread: float
    far: float = 0.0
    odds: float = -7.0
    most: float = 0.0
    """If the data may widen the spread, the width beyond which nothing can be trusted."""


KINDS = {
    "length": Kind(0.2, 1.0, most=0.7),
    "transformer": Kind(0.1, 1.0),
    "source": Kind(0.0),
    "regulator": Kind(3.0),
    "tap": Kind(0.0, 4.0),
    "capacitor": Kind(0.0, 1.0),
    "step": Kind(0.0, 1.5),
    "voltage ratio": Kind(0.0015, 0.05, most=0.012),
    "voltage angle": Kind(0.002, 0.1, most=0.03),
    "current ratio": Kind(0.004, 1.0, most=0.05),
    "current angle": Kind(0.005, 0.3, most=0.08),
    "meter ratio": Kind(0.002, 0.05, most=0.012),
    "load": Kind(0.35),
    "reactive load": Kind(0.2),
    "phase": Kind(0.0, odds=-5.0),
}
_NETWORK = ("length", "transformer", "source", "regulator", "tap", "capacitor", "step", "phase")


class Unknowns:
    """In runs: stretches, source, controls, instruments, loads' levels, phases, and then steps.

    A step is a control's change from one interval on.
    """

    def __init__(
        self, sites: Sites, customers: Customers, sensors: Sensors, unread: Integers, intervals: int
    ) -> None:
        feeder, self.intervals = sites.feeder, intervals
        order = feeder.rank[sites.model.pairs[customers.node[unread], 0]].argsort(kind="stable")
        self.unread, levels = unread[order], min(len(unread), MOST_LEVELS)
        self.level = np.arange(len(unread)) * levels // max(len(unread), 1)
        """The group of each of the `unread` loads."""
        self.moves = _moves(sites, customers, sensors, unread)
        """Each load that may be on another phase, with each node that it may be at."""
        controls = ["regulator" if tap.control else "tap" for tap in feeder.taps]
        controls += ["capacitor"] * len(feeder.capacitors)
        self.moving = np.flatnonzero([kind != "tap" for kind in controls])
        words = {VOLTAGE: "voltage", CURRENT: "current", METER: "meter"}
        runs = [
            [
                "length" if k < feeder.line_sections else "transformer"
                for k in range(feeder.sections)
            ],
            ["source"] * 2,
            controls,
            [
                f"{words[kind]} {'angle' if row // sensors.phasors == 1 else 'ratio'}"
                for row, kind in enumerate(sensors.kind.tolist())
            ],
            ["load"] * levels + ["reactive load"] * levels,
            ["phase"] * len(self.moves),
            ["step"] * (len(self.moving) * (intervals - 1)),
        ]
        self.kind = np.array([kind for run in runs for kind in run])
        bounds = [slice(*span) for span in pairwise([0, *accumulate(map(len, runs))])]
        self.stretch, self.source, self.controls, self.gains, self.levels, self.phases = bounds[:-1]
        self.steps = bounds[-1]

    def prior(
        self, spreads: dict[str, float], source: Reals, moved: dict[int, int], home: Integers
    ) -> Prior:
        """`source` has the means and then the spreads of its two parts. A lost kind is fixed."""
        kinds = [KINDS[kind] if kind in spreads else Kind(0.0) for kind in self.kind]
        mean, choice = np.zeros(len(kinds)), np.full(len(kinds), -1)
        spread = np.array([spreads.get(kind, 0.0) for kind in self.kind])
        mean[self.source], spread[self.source] = source * ("source" in spreads)
        odds = np.array([kind.odds for kind in kinds])
        for k, (load, node) in enumerate(self.moves, self.phases.start):
            if "phase" in spreads and node != moved.get(load, home[load]):
                choice[k] = load
                odds[k] *= int(node != home[load]) - int(load in moved)
        whole = np.isin(self.kind, ["regulator", "capacitor", "step"])
        return Prior(mean, spread**2, np.array([k.far for k in kinds]) ** 2, odds, choice, whole)

    def widened(self, spreads: dict[str, float], posterior: Posterior) -> dict[str, float]:
        """The spreads that the fitted unknowns themselves show, by MacKay's rule."""
        usual = np.ones(len(self.kind), bool)
        usual[list(posterior.admitted)] = False
        found, mean, learnt = dict(spreads), posterior.mean, posterior.learnt
        for kind in (kind for kind in spreads if KINDS[kind].most):
            own = usual & (self.kind == kind)
            squares = (mean[own] ** 2).sum() + _PRIOR_WEIGHT * KINDS[kind].spread ** 2
            spread = np.sqrt(squares / (learnt[own].sum() + _PRIOR_WEIGHT))
            found[kind] = min(float(spread), KINDS[kind].most)
        return found

    def bounded(self, values: Reals, before: Reals) -> Reals:
        """The values, short of where the last linearisation says nothing of them."""
        own = values.copy()
        steps = (values - before)[self.stretch].clip(-_LONGEST_STEP, _LONGEST_STEP)
        own[self.stretch] = (before[self.stretch] + steps).clip(-_MOST_STRETCH, _MOST_STRETCH)
        return own

    def setting(self, values: Reals, interval: int, flipped: frozenset[int]) -> Setting:
        controls = values[self.controls].copy()
        steps = values[self.steps].reshape(self.intervals - 1, len(self.moving))
        controls[self.moving] += steps[: interval % self.intervals].sum(axis=0)
        return Setting(values[self.stretch], controls, flipped, complex(*values[self.source]))

    def at(self, values: Reals, interval: int) -> Reals:
        """All but the steps, with those that have been made added to the controls."""
        own = values[: self.steps.start].copy()
        own[self.controls] = self.setting(values, interval, frozenset()).controls
        return own

    def with_steps(self, by_interval: Reals) -> Reals:
        """(..., unknowns): a sum of (intervals, ..., all but the steps), and each step's part."""
        own = by_interval[..., self.controls][..., self.moving]
        later = np.moveaxis(np.cumsum(own[::-1], axis=0)[::-1][1:], 0, -2)
        return np.concatenate([by_interval.sum(axis=0), later.reshape(*own.shape[1:-1], -1)], -1)

    def information(self, columns: list[Reals]) -> Reals:
        """From each interval's whitened (rows, all but the steps)."""
        every, count = np.vstack(columns), len(self.moving)
        own = np.array([part[:, self.controls][:, self.moving].T @ part for part in columns])
        later = np.cumsum(own[::-1], axis=0)[::-1][1:]
        cross = later.reshape(-1, every.shape[1])
        last = np.maximum.outer(*[np.arange(len(later))] * 2)
        among = later[..., self.controls][..., self.moving][last].swapaxes(1, 2)
        among = among.reshape(len(later) * count, len(later) * count)
        return np.block([[every.T @ every, cross.T], [cross, among]])


def first_spreads(calibrates: bool) -> dict[str, float]:
    """By kind, for those that are estimated. A known network's own parts are not."""
    return {name: k.spread for name, k in KINDS.items() if calibrates or name not in _NETWORK}


def _moves(
    sites: Sites, customers: Customers, sensors: Sensors, unread: Integers
) -> list[tuple[int, int]]:
    """Of loads whose voltage is read, and of the unread ones while each has a level of its own."""
    loads = np.flatnonzero(~customers.at_device[: customers.loads]).tolist()
    lone = set(unread.tolist() if len(unread) <= MOST_LEVELS else ())
    return [
        (load, node)
        for load in loads
        if load in lone or sites.nodes[customers.node[load]] in sensors.row_of
        for node in customers.other_nodes(load)
    ]
