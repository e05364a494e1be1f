"""The `phasor` model by phase: the same samples, noise and lines, on a tree of 3 by 3 blocks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.phasor.by_phase.builder import PhaseCircuits
from dlmp.estimators.phasor.by_phase.impedance import PhaseImpedance, fit_blocks
from dlmp.estimators.phasor.by_phase.lines import LineFit, PhaseLine
from dlmp.estimators.phasor.by_phase.offsets import PhaseOffsets
from dlmp.estimators.phasor.by_phase.referral import referred
from dlmp.estimators.phasor.by_phase.source import PhaseSource
from dlmp.estimators.phasor.circuit_builder import DRAWS
from dlmp.estimators.phasor.doubts import line_doubts, voltage_doubts
from dlmp.estimators.phasor.samples import MEAN_NS, Samples
from dlmp.estimators.phasor.transfer import Transfer
from dlmp.estimators.window import Window

# Passes over `Z` before the taps are known, and after.
PASSES = (2, 3)


def referred_fit(
    read: Samples, earlier: PhaseImpedance | None = None
) -> tuple[Samples, Reals, PhaseImpedance]:
    """The samples referred by the taps' ratios, those ratios, and `Z`."""
    fit = fit_blocks(read, PASSES[0])
    ratio = PhaseOffsets(read, fit, np.ones(read.nodes)).best().ratio[read.layout.heads :]
    samples = referred(read, ratio)
    answer = PhaseOffsets(samples, fit, ratio).best().answer
    return samples, ratio, fit_blocks(samples, PASSES[1], fit, answer, earlier)


def estimate_by_phase(
    window: Window,
    read: Samples,
    refit: Callable[[Samples, PhaseImpedance], PhaseImpedance] | None = None,
    fit_line: LineFit = PhaseLine.transfer,
    earlier: PhaseImpedance | None = None,
) -> Estimate:
    """The circuit and its draws. Another model may `refit` the impedances, and fit the lines."""
    heads = read.layout.heads
    samples, ratio, fit = referred_fit(read, earlier)
    posterior = PhaseOffsets(samples, refit(samples, fit) if refit else fit, ratio)
    source, best = PhaseSource(samples), posterior.best()
    builder = PhaseCircuits(window, samples, ratio, posterior)
    lines = [
        PhaseLine(samples, fit, posterior, np.flatnonzero(np.equal(window.lines, name)))
        for name in dict.fromkeys(window.lines)
    ]
    found = [line.shares(fit_line, source.whole.best()) for line in lines]

    def rows(shares: list[Complexes]) -> Complexes:
        each = [line.rows(own) for line, own in zip(lines, shares, strict=True)]
        return np.vstack([np.zeros((0, samples.nodes), complex), *each])

    model = builder.circuit(best, source.matrix(), rows([each.best() for each in found]))
    # A fixed seed: the same samples must give the same standard errors.
    random = np.random.default_rng(0)
    shares = [each.draws(random, DRAWS) for each in found]
    draws = [
        builder.circuit(
            posterior.draw(random, k), source.matrix(random), rows([s[k] for s in shares]), random
        )
        for k in range(DRAWS)
    ]
    recent = window.since(int(window.time_ns[-1]) - MEAN_NS).by_device()
    places = [f"bus {node}" for node in samples.layout.names]
    taps = {heads + node: tap for node, tap in posterior.lone_taps().items()}
    doubts = [*voltage_doubts(recent, places, best.impedance, taps, posterior.angle_errors())]
    if transfers := [each for each in found if isinstance(each, Transfer)]:
        doubts += line_doubts(recent, transfers)
    return replace(builder.estimate(model, draws, random), doubts=tuple(doubts))
