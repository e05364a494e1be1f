"""The impedance behind the substation, which only the quick moves of its own voltage show."""

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.errors import ModelError
from dlmp.common.times import SECOND_NS
from dlmp.estimators.calibrated.sites import Sites
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.source import SourceEvidence
from dlmp.estimators.phasor.summary import RunningSummary
from dlmp.estimators.window import Window

RECENT_NS = 6 * 3600 * SECOND_NS
# Of the file's impedance, and of what is usual: many files have an ideal source.
FILE_SHARE, USUAL_SHARE = 0.3, 0.25


def source_prior(
    sites: Sites, window: Window, steps_ns: tuple[int, ...], running: RunningSummary
) -> Reals:
    """(2, 2): the resistance and reactance to add to the file's, and their standard errors."""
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
    return np.asarray(sites.phases * np.array([mean - stated, np.sqrt(np.diag(covariance))]))
