"""A network file as the prior, corrected by a few devices and by smart meters.

`feeder.py` has what may be wrong with the file, and `unknowns.py` how far. `fit.py` is one
Gauss-Newton round on the `intervals.py` of measurements, `rounds.py` repeats it, and `search.py`
tries other switches and phases. `models.py` gives the market what they leave. The model `ac` is the
same with the network's own parts held fixed.
"""

from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from typing import ClassVar

import numpy as np

from dlmp.common.errors import ModelError
from dlmp.common.flags import Cause, doubt_flag
from dlmp.estimators.calibrated.discrepancies import contradictions, discrepancies, imbalance
from dlmp.estimators.calibrated.fit import Problem
from dlmp.estimators.calibrated.intervals import Intervals
from dlmp.estimators.calibrated.models import Outlook
from dlmp.estimators.calibrated.search import Calibration, calibrate
from dlmp.estimators.calibrated.sites import Sites
from dlmp.estimators.calibrated.source import source_of
from dlmp.estimators.calibrated.unknowns import first_spreads
from dlmp.estimators.estimate import Estimate, Surroundings
from dlmp.estimators.phasor.summary import RunningSummary
from dlmp.estimators.window import Window
from dlmp.grid.nodes import Node

DRAWS = 24


class Calibrated:
    """The model `calibrated`, as a configuration names it."""

    needs_network: ClassVar[bool] = True
    by_phase: ClassVar[bool] = True
    calibrates: ClassVar[bool] = True


@dataclass(frozen=True, eq=False)
class Calibrator:
    """Estimates every node's load, and the network too if it `calibrates`."""

    sites: Sites
    calibrates: bool
    tolerance_pu: float
    """How far a known network's voltages may be from the measured ones."""
    running: RunningSummary

    @property
    def nodes(self) -> tuple[Node, ...]:
        sites = self.sites
        return tuple(n for n, priced in zip(sites.nodes, sites.model.priced, strict=True) if priced)

    def fit_among(
        self, window: Window, steps_ns: tuple[int, ...], around: Surroundings
    ) -> Estimate:
        calibration = self.calibrate(window, steps_ns, around)
        outlook = Outlook(calibration, window)
        doubts = contradictions(calibration, np.inf if self.calibrates else self.tolerance_pu)
        recent = window.since(min(around.recent_ns, int(window.time_ns[-1])))
        found = tuple(map(astuple, discrepancies(calibration))) if self.calibrates else None
        return Estimate(
            model=outlook.model,
            unmetered=outlook.unmetered(recent, around.believed(doubts)),
            draws=outlook.draws(DRAWS),
            doubts=doubts,
            validated=not any(Cause.FILE_CONTRADICTED.raised(doubt_flag(each)) for each in doubts),
            injection=outlook.injection,
            discrepancies=found,
        )

    def calibrate(
        self, window: Window, steps_ns: tuple[int, ...], around: Surroundings
    ) -> Calibration:
        """Raises `ModelError` if no state of the network comes near the measurements."""
        if not self.sites.model.phases:
            around = replace(around, readings=around.readings.totals(around.phases))
        source = source_of(self.sites, window, steps_ns, around.period_ns, self.running)

        def since(start_ns: int) -> Calibration:
            try:
                intervals = Intervals.of(window, steps_ns, around, start_ns)
                problem = Problem(self.sites, window, intervals, source)
                if left_out := imbalance(problem, window.heads):
                    intervals = Intervals.of(window, steps_ns, around.believed(left_out), start_ns)
                    problem = Problem(self.sites, window, intervals, source)
                found = calibrate(problem, first_spreads(self.calibrates))
                return replace(found, left_out=left_out)
            except (np.linalg.LinAlgError, ModelError) as error:
                raise ModelError(f"the network file fits no measurements: {error}") from None

        # What the monitor took for a switching is often one phase's regulator, which the fit
        # knows. So the samples before it go only if one network cannot explain them too.
        if around.switched_ns > window.time_ns[0]:
            with suppress(ModelError):
                if not contradictions(whole := since(0), np.inf):
                    return whole
        return since(around.switched_ns)
