"""The feeder as a linear circuit between its meters, with a posterior for all that is unknown."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from dlmp.common.errors import ModelError
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.phasor.by_phase import estimate_by_phase, referred_fit
from dlmp.estimators.phasor.by_phase.impedance import PhaseImpedance
from dlmp.estimators.phasor.circuit_builder import DRAWS, CircuitBuilder
from dlmp.estimators.phasor.doubts import doubts
from dlmp.estimators.phasor.impedance import Impedance, fit_impedance
from dlmp.estimators.phasor.samples import MEAN_NS, Samples
from dlmp.estimators.phasor.source import SourceEvidence, SourceImpedance
from dlmp.estimators.phasor.summary import RunningSummary, checksum
from dlmp.estimators.phasor.transfer import TransferFitter
from dlmp.estimators.phasor.voltage_offset import OffsetPosterior, TransformerErrors
from dlmp.estimators.window import Window

__all__ = ["PhasorEstimator"]

T = TypeVar("T")

# So much of the time before a switching is used.
EARLIER_NS = 2 * 3600 * 10**9


@dataclass(frozen=True, eq=False)
class _Earlier:
    """What outlasts a switching."""

    fit: Impedance
    transformers: TransformerErrors
    source: SourceEvidence

    @classmethod
    def of(cls, samples: Samples) -> "_Earlier":
        fit = fit_impedance(samples)
        transformers = OffsetPosterior(samples, fit, None).transformers()
        return cls(fit, transformers, SourceEvidence.of(samples))


class PhasorEstimator:
    """The `phasor` model. Its running statistics save work, and never change a result."""

    def __init__(self) -> None:
        self._running = RunningSummary()
        self._earlier: dict[object, object] = {}

    def fit(self, window: Window, steps_ns: tuple[int, ...] = ()) -> Estimate:
        """Fit a circuit to a window, in which samples may be missing."""
        return self.fit_after(window, steps_ns, None, ())

    def fit_after(
        self,
        window: Window,
        steps_ns: tuple[int, ...],
        earlier: Window | None,
        earlier_steps_ns: tuple[int, ...],
    ) -> Estimate:
        """Fit with a prior from the same devices' samples before the last switching."""
        try:
            samples = Samples.of(window, steps_ns, self._running)
            if window.phases:
                fit = self._known(earlier, earlier_steps_ns, _impedance_by_phase)
                return estimate_by_phase(window, samples, earlier=fit)
            known = self._known(earlier, earlier_steps_ns, _Earlier.of)
            return _estimate(window.since(int(window.time_ns[-1]) - MEAN_NS), samples, known)
        except np.linalg.LinAlgError as error:
            raise ModelError(f"the samples fit no circuit ({error})") from error

    def _known(
        self, window: Window | None, steps_ns: tuple[int, ...], learn: Callable[[Samples], T]
    ) -> T | None:
        if not window:
            return None
        window = window.since(int(window.time_ns[-1]) - EARLIER_NS)
        known, key = self._earlier, (checksum(window), steps_ns)
        if key not in known:
            try:
                known = {key: learn(Samples.of(window, steps_ns, RunningSummary()))}
            except (ModelError, np.linalg.LinAlgError):
                known = {key: None}
            self._earlier = known
        return cast(T | None, known[key])


def _impedance_by_phase(samples: Samples) -> PhaseImpedance:
    return referred_fit(samples)[2]


def _estimate(recent: Window, samples: Samples, earlier: _Earlier | None) -> Estimate:
    fit = fit_impedance(samples, earlier.fit if earlier else None)
    posterior = OffsetPosterior(samples, fit, earlier.transformers if earlier else None)
    evidence = SourceEvidence.of(samples)
    source = SourceImpedance.of(samples, evidence + earlier.source if earlier else evidence)
    best, transfers = posterior.best(), []
    if recent.lines:
        fitter = TransferFitter.of(samples, fit, posterior, best, source.best())
        transfers = [fitter.fit(line) for line in range(len(recent.lines))]
    builder = CircuitBuilder(recent, samples, best, posterior.meter_error)
    model = builder.circuit(best, source.best(), [each.best() for each in transfers])
    # A fixed seed: the same samples must give the same standard errors.
    random = np.random.default_rng(0)
    rows = [each.draws(random, DRAWS) for each in transfers]
    draws = [
        builder.circuit(posterior.draw(random), source.draw(random), [each[k] for each in rows])
        for k in range(DRAWS)
    ]
    return Estimate(
        model=model,
        unmetered=builder.unmetered(),
        draws=builder.drifted(model, draws, random),
        doubts=tuple(doubts(recent, posterior, best, transfers)),
    )
