"""The posterior of `Z` by phase, from the moves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasing import STEP
from dlmp.estimators.phasor.by_phase.blocks import BlockPrior, Blocks, FormerBlocks
from dlmp.estimators.phasor.by_phase.layout import InitialBlocks
from dlmp.estimators.phasor.by_phase.referral import unmetered_moves
from dlmp.estimators.phasor.circuit_builder import DRAWS
from dlmp.estimators.phasor.currents import Currents
from dlmp.estimators.phasor.impedance import nuisances, remainder
from dlmp.estimators.phasor.noise import VoltageNoise
from dlmp.estimators.phasor.prior import ANGLE_RATIO, TAP_RANGE
from dlmp.estimators.phasor.samples import Samples

# No feeder is a tree of blocks to better than this share of its drops' moves.
EXACTNESS = 5e-3


class Errors(Protocol):
    """The errors of `Z`, as the effects of standard normal causes."""

    def matrix(self, causes: Reals) -> Complexes: ...

    def slopes(self, current: Complexes) -> Complexes:
        """(nodes, causes): of the error in `Z @ current`."""


@dataclass(frozen=True, eq=False)
class BlockErrors:
    blocks: Blocks
    root: Complexes
    rest: Complexes
    """What was fitted beyond the tree, as for a loop. It may be out by all of itself."""

    def matrix(self, causes: Reals) -> Complexes:
        return np.asarray(self.blocks.matrix(self.root @ causes[:-1]) + self.rest * causes[-1])

    def slopes(self, current: Complexes) -> Complexes:
        return np.column_stack([self.blocks.slopes(current) @ self.root, self.rest @ current])


@dataclass(frozen=True, eq=False)
class PhaseImpedance:
    """`Z` for unshifted phasors, its errors, and the noise found with it."""

    prior: BlockPrior
    matrix: Complexes
    errors: Errors
    noise: VoltageNoise
    currents: Currents

    @property
    def blocks(self) -> Blocks:
        return self.prior.blocks

    @property
    def lengths(self) -> Reals:
        return np.asarray(abs(self.prior.rough))

    def former(self, blocks: Blocks) -> FormerBlocks:
        """What this fit says of the edges of another tree."""
        count = self.errors.slopes(self.matrix[0]).shape[1]
        causes = np.random.default_rng(0).standard_normal((DRAWS, count))
        return FormerBlocks.of(blocks, self.matrix, [self.errors.matrix(each) for each in causes])


def fit_blocks(
    samples: Samples,
    passes: int,
    start: PhaseImpedance | None = None,
    answer: Callable[[Complexes], Complexes] = np.zeros_like,
    earlier: PhaseImpedance | None = None,
) -> PhaseImpedance:
    """The posterior after so many passes. With no `start`, the taps are not yet referred.

    Unmetered currents `answer` the drops. That is no part of `Z`, which is thus a tree's.
    """
    moves = samples.moves
    least = EXACTNESS * float(np.sqrt(np.mean(samples.bands.power(moves.drop)[0]))) + 1e-12
    # A clock turns a device's phases alike, so their angles count as if each were that much worse.
    floor = np.array([[least], [least + 2 * _jitter(samples)]])
    noise = VoltageNoise.of(moves.drop, samples.bands, floor, None)
    edges = InitialBlocks(samples, noise).prior()
    blocks = edges.blocks
    if earlier is not None:
        edges = replace(edges, former=earlier.former(blocks))
    matrix = blocks.matrix(edges.mean)
    if start is not None:
        matrix, noise = start.matrix, start.noise
    phases = np.eye(samples.layout.heads, dtype=complex)
    # What is left of the taps passes on that much of the substation's wandering.
    wander = moves.source[:, None] * (TAP_RANGE if start is None else TAP_RANGE / 10)
    for _ in range(passes):
        answered = answer(moves.current @ matrix.T)
        effects = nuisances(samples, matrix.T, noise, unmetered_moves(samples, phases, answered))
        effects = np.hstack([effects, wander / np.median(noise.channels[0])])
        bands = samples.bands.without(effects)
        missed = bands.of(moves.drop - (moves.current + answered) @ matrix.T)
        noise = VoltageNoise.of(missed, bands, floor, noise)
        currents = Currents.of(samples, missed, bands, noise)
        bands = samples.bands.without(np.hstack([effects, currents.voltage_response]), turned=True)
        current = bands.of(currents.clean + answer(currents.clean @ matrix.T))
        missed = bands.of(moves.drop) - current @ blocks.matrix(edges.mean).T
        values, root, edges = edges.posterior(blocks.likelihood(current, missed, bands, noise))
        matrix = blocks.matrix(values)
    rest = np.zeros_like(matrix)
    # Unmetered load would pass for a loop, and its place leaves more doubt than one does.
    if start is not None and not samples.partly_metered:
        missed, turn = bands.of(moves.drop) - current @ matrix.T, np.exp(1j * STEP * blocks.clock)
        missed = missed.real + 1j * noise.angle_weight**2 * missed.imag
        rest = remainder(current * turn, missed * turn, bands, 1, matrix) * turn / turn[:, None]
    return PhaseImpedance(edges, matrix + rest, BlockErrors(blocks, root, rest), noise, currents)


def _jitter(samples: Samples) -> float:
    """In radians: how much more neighbouring devices' angles part than their magnitudes allow."""
    layout, bands = samples.layout, samples.bands
    drop = np.pad(samples.moves.drop[bands.slices[0]], ((0, 0), (layout.heads, 0)))
    buses = np.array([node.bus for node in layout.names])
    nearest = []
    for part in (drop.real, drop.imag):
        products = part.T @ part / bands.freedom[0]
        apart = products.diagonal()[:, None] + products.diagonal() - 2 * products
        nearest.append(np.median(np.where(buses[:, None] == buses, np.inf, apart).min(axis=1)) / 2)
    return float(np.sqrt(max(nearest[1] - ANGLE_RATIO**2 * nearest[0], 0)))
