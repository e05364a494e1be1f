"""The `phasor` model by phase: the same samples, noise and lines, on a tree of 3 by 3 blocks."""

import numpy as np

from dlmp.estimators.estimate import Estimate
from dlmp.estimators.phasor.by_phase.builder import PhaseCircuits
from dlmp.estimators.phasor.by_phase.impedance import fit_blocks
from dlmp.estimators.phasor.by_phase.lines import PhaseLine
from dlmp.estimators.phasor.by_phase.offsets import PhaseOffsets
from dlmp.estimators.phasor.by_phase.referral import referred
from dlmp.estimators.phasor.by_phase.source import PhaseSource
from dlmp.estimators.phasor.circuit_builder import DRAWS
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.window import Window

# Passes over `Z` before the taps are known, and after.
PASSES = (2, 3)


def estimate_by_phase(window: Window, read: Samples) -> Estimate:
    heads = read.layout.heads
    fit = fit_blocks(read, PASSES[0])
    ratio = PhaseOffsets(read, fit, np.ones(read.nodes)).best().ratio[heads:]
    samples = referred(read, ratio)
    fit = fit_blocks(samples, PASSES[1], fit)
    posterior, source = PhaseOffsets(samples, fit, ratio), PhaseSource(samples)
    best, builder = posterior.best(), PhaseCircuits(window, samples, ratio, posterior)
    lines = [
        PhaseLine(samples, fit, np.flatnonzero(np.equal(window.lines, name)))
        for name in dict.fromkeys(window.lines)
    ]
    transfers = [line.transfer(posterior, best, source.whole.best()) for line in lines]

    def rows(shares):
        found = [line.rows(own) for line, own in zip(lines, shares, strict=True)]
        return np.vstack([np.zeros((0, samples.nodes), complex), *found])

    model = builder.circuit(best, source.matrix(), rows([each.best() for each in transfers]))
    # A fixed seed: the same samples must give the same standard errors.
    random = np.random.default_rng(0)
    shares = [each.draws(random, DRAWS) for each in transfers]
    draws = [
        builder.circuit(
            posterior.draw(random, k), source.matrix(random), rows([each[k] for each in shares])
        )
        for k in range(DRAWS)
    ]
    import os
    if os.environ.get("DBG"):
        np.set_printoptions(linewidth=200,precision=3,suppress=True)
        names=list(dict.fromkeys(n.bus for n in samples.layout.names))
        print("tree",{n:names[p+1] for n,p in zip(names[1:],fit.blocks.tree.parent)})
        print("ratio",{n.label:round(float(r),4) for n,r in zip(samples.layout.names,best.ratio)})
        print("err",posterior.meter_error,samples.partly_metered,np.median(fit.noise.channels,axis=1),source.matrix()[0])
        for t in transfers: print("K",t.best().real,t.chances)
    return builder.estimate(model, draws, random)
