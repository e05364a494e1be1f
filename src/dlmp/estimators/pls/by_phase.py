"""The regressions by phase. All else is as the `phasor` model has it."""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.estimators.phasing import STEP
from dlmp.estimators.phasor.bands import Bands, unbounded
from dlmp.estimators.phasor.by_phase.impedance import PhaseImpedance
from dlmp.estimators.phasor.by_phase.lines import PhaseLine
from dlmp.estimators.phasor.by_phase.referral import unmetered_moves
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.pls.circuit import STRAY, LineRegression, regressed_impedance


def refit(samples: Samples, first: PhaseImpedance) -> PhaseImpedance:
    """`first` gives the currents without their noise, and the likely layout."""
    bands, blocks = samples.bands, first.blocks
    if samples.partly_metered:
        unmetered = unbounded(unmetered_moves(samples, np.eye(samples.layout.heads, dtype=complex)))
        bands = bands.without(np.hstack([unmetered, first.currents.voltage_response]))
    below = blocks.below**2
    root = np.asarray(np.linalg.cholesky(below @ below.T + STRAY * np.eye(samples.nodes)), float)
    # `Z` is symmetric in the phasors as they are read.
    turn = np.exp(1j * STEP * (blocks.clock[:, None] - blocks.clock))
    rows = bands.of(np.hstack([first.currents.clean, samples.moves.drop]))
    random = np.random.default_rng(0)
    matrix, errors = regressed_impedance(samples, rows, bands, root, blocks.tree, random, turn)
    return replace(first, matrix=matrix, errors=errors)


def fit_line(line: PhaseLine, bands: Bands, rows: Complexes, means: Complexes) -> LineRegression:
    posterior = line.posterior
    stacked = rows, bands, bands.freedom
    return LineRegression.of(line.tree, *stacked, means, posterior.spread, posterior.meter_error)
