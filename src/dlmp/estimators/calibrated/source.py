"""The grid behind the substation, which only the quick moves of its own voltage show."""

from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import ModelError
from dlmp.common.times import SECOND_NS
from dlmp.estimators.calibrated.intervals import PRESENT_NS
from dlmp.estimators.calibrated.sites import Sites
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.source import SourceEvidence
from dlmp.estimators.phasor.summary import RunningSummary
from dlmp.estimators.window import Window

RECENT_NS = 6 * 3600 * SECOND_NS
# Of the file's impedance, and of what is usual: many files have an ideal source.
FILE_SHARE, USUAL_SHARE = 0.3, 0.25
# In p.u., until the samples show it: how far the voltage behind that wanders in a period.
WANDER_PU = 4e-4
# A move this many times the usual is a step, and lasts.
STEP_SIZE = 6.0


@dataclass(frozen=True, eq=False)
class Source:
    impedance: Reals
    """(2, 2): the resistance and reactance to add to the file's, and their standard errors."""
    lasting: float
    """How much of its voltage's departure from the last period's mean lasts through the next."""
    wander_pu: float
    """The error of that forecast."""


def source_of(
    sites: Sites, window: Window, steps_ns: tuple[int, ...], period_ns: int, running: RunningSummary
) -> Source:
    at = list(sites.conductors[window.buses[0]].values())
    current = np.zeros_like(sites.no_load)
    current[at] = sites.no_load[at] / abs(sites.no_load[at])
    seen = current.conj() @ sites.model.nodal.factors.solve(current) / (len(at) * sites.phases)
    stated = np.array([seen.real, seen.imag])
    rows = window.since(int(window.time_ns[-1]) - RECENT_NS).by_device()
    size = np.nansum(abs(rows.current), axis=1).mean() + 1e-9
    spread = np.hypot(FILE_SHARE * stated, USUAL_SHARE * np.array(prior.SOURCE_DROP) / size)
    normal, right = np.diag(spread**-2.0), stated / spread**2
    try:
        evidence = SourceEvidence.of(Samples.of(rows, steps_ns, running))
        normal, right = normal + evidence.normal, right + evidence.right
    except (ModelError, np.linalg.LinAlgError):
        pass
    covariance = np.linalg.inv(normal)
    mean = np.maximum(covariance @ right, 0.1 * stated)
    added = sites.phases * np.array([mean - stated, np.sqrt(np.diag(covariance))])
    behind = abs(rows.voltage[:, 0] + complex(*mean) * rows.current[:, 0]).astype(np.float64)
    heard = np.isfinite(behind)
    lasting, wander = _wandering(rows.time_ns[heard], behind[heard], period_ns)
    moved = max(steps_ns, default=0) > rows.time_ns[-1] - period_ns
    return Source(added, 1.0 if moved else lasting, wander)


def _wandering(time_ns: Integers, voltage: Reals, period_ns: int) -> tuple[float, float]:
    """Each period's mean is regressed on the last minute before it, against the last period."""
    sums = np.append(0, np.cumsum(voltage))

    def mean(start_ns: Integers, end_ns: Integers) -> Reals:
        start, end = time_ns.searchsorted(start_ns), time_ns.searchsorted(end_ns)
        return np.asarray((sums[end] - sums[start]) / np.where(end > start, end - start, np.nan))

    at_ns = np.arange(time_ns[-1] + 1, time_ns[0] + period_ns // 2, -PRESENT_NS)
    before = mean(at_ns - period_ns, at_ns)
    lately, coming = (
        mean(*span) - before for span in ((at_ns - PRESENT_NS, at_ns), (at_ns, at_ns + period_ns))
    )
    known = np.isfinite(lately + coming) & (at_ns + period_ns // 2 <= time_ns[-1])
    # A tap upstream is no wandering, and the guesses count as one period that has been seen.
    usual = STEP_SIZE * np.nanmedian(abs(np.append(lately, 0))) + WANDER_PU
    known &= abs(coming) < 3 * usual
    weight, x, y = period_ns / PRESENT_NS, lately[known], coming[known]
    guess = weight * (usual / STEP_SIZE) ** 2
    lasting = float(np.clip((x @ y + guess / 2) / (x @ x + guess), 0, 1))
    wander = np.sqrt((((y - lasting * x) ** 2).sum() + weight * WANDER_PU**2) / (len(x) + weight))
    return 1.0 if len(lately) and abs(lately[0]) > usual else lasting, float(wander)
