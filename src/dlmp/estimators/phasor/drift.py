"""How far the levels that a circuit is set to may be from those of the period that it prices."""

from dataclasses import replace

import numpy as np

from dlmp.estimators.arrays import Complexes
from dlmp.estimators.circuit import Circuit
from dlmp.estimators.phasor.level import normal
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.transfer import CURRENT_ERROR_RATIO
from dlmp.estimators.window import Window

BLOCKS = 6


class Drift:
    """Measured by how much the means of recent blocks of samples differ."""

    def __init__(
        self,
        window: Window,
        samples: Samples,
        model: Circuit,
        unmetered: Complexes,
        meter_error: float,
    ) -> None:
        rows = np.arange(len(window))[samples.latest]
        blocks = np.array_split(rows, min(BLOCKS, len(rows)))

        def means(series: Complexes) -> Complexes:
            return np.array([series[block].mean(axis=0) for block in blocks])

        carried = samples.line_current - samples.current[:, : len(model.buses) - 1] @ (
            model.transfer[:, 1:].T
        )
        own = model.transfer @ model.share[: len(model.buses)]
        shares = model.share[len(model.buses) :] - own
        misses = means(carried.conj()) - np.outer(means(unmetered), shares)
        metered = CURRENT_ERROR_RATIO * meter_error * abs(window.flow[rows].mean(axis=0))
        self._flow = np.hypot(2**0.5 * misses.std(axis=0), 2**0.5 * metered)
        # Second differences leave out the ramp, which the forecast follows.
        bends = np.diff(means(unmetered), 2)
        self._total = float(np.sqrt(np.sum(abs(bends) ** 2) / max(3 * len(bends), 1) / BLOCKS))
        self._source = float(means(samples.source).std() / np.sqrt(BLOCKS / 2))

    def applied(self, circuit: Circuit, random: np.random.Generator) -> Circuit:
        fixed = circuit.fixed + circuit.share * self._total * normal(random, 1)
        fixed[len(circuit.buses) :] += self._flow * normal(random, len(self._flow))
        no_load = circuit.no_load + self._source * random.standard_normal()
        return replace(circuit, fixed=fixed, no_load=no_load)
