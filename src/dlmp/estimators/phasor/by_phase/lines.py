"""`K` by phase. A device is on one side of a line for all its phases, which so teach each other."""

from collections.abc import Callable
from itertools import pairwise
from typing import Protocol, TypeAlias

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.phasing import STEP, turned_coupling
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands, unbounded
from dlmp.estimators.phasor.by_phase.impedance import PhaseImpedance
from dlmp.estimators.phasor.by_phase.offsets import PhaseOffsets
from dlmp.estimators.phasor.by_phase.referral import unmetered_moves
from dlmp.estimators.phasor.currents import following_moves
from dlmp.estimators.phasor.drop_evidence import MOST_HELD, ROWS_EACH, side_odds, weighed_slopes
from dlmp.estimators.phasor.line_likelihood import LineLikelihoods, line_bands
from dlmp.estimators.phasor.noise import patterns
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.transfer import Transfer, TransferFitter, share_error


class Shares(Protocol):
    """The posterior of how much of each device's current a line carries."""

    def best(self) -> Complexes: ...

    def draws(self, random: np.random.Generator, count: int) -> Complexes: ...


LineFit: TypeAlias = Callable[["PhaseLine", Bands, Complexes, Complexes], Shares]


class PhaseLine:
    """One metered line, whose conductors are these columns of the lines' currents."""

    def __init__(
        self, samples: Samples, fit: PhaseImpedance, posterior: PhaseOffsets, conductors: Integers
    ) -> None:
        layout, blocks = samples.layout, fit.blocks
        self._samples, self._fit, self._conductors = samples, fit, conductors
        self.tree, self.posterior = blocks.tree, posterior
        self._ends = layout.line_node[conductors]
        self._members = np.eye(len(blocks.tree.parent))[blocks.device]
        self._coupling = turned_coupling(blocks.clock, layout.clock[self._ends])
        self._end = int(np.pad(blocks.device + 1, (layout.heads, 0))[self._ends[0]]) - 1

    def rows(self, shares: Complexes) -> Complexes:
        """(conductors, nodes): the rows of `K`, from one share for each device."""
        return np.asarray(self._coupling.conj().T * (self._members @ shares))

    def shares(self, fit: LineFit, source: complex) -> Shares:
        """The posterior of each device's share. The circuit adds the shunts' currents itself."""
        found = fit(self, *self._stacked(source, np.zeros(len(self.tree.parent), complex)))
        if self._samples.partly_metered:
            return found
        return fit(self, *self._stacked(source, found.best()))

    def transfer(self, bands: Bands, rows: Complexes, means: Complexes) -> Transfer:
        """The shares as a radial line's and as a loop's."""
        ratios, ends = np.ones((1, len(self.tree.parent))), np.array([self._end])
        flows = LineLikelihoods(bands, rows, means, self.posterior.spread, ratios)
        blur = share_error(self._samples, self.posterior.meter_error)
        return TransferFitter(self.tree, self._fit.lengths, ends, self, flows, blur).fit(0)

    def _stacked(self, source: complex, shunted: Complexes) -> tuple[Bands, Complexes, Complexes]:
        """The bands, rows and means of the devices' currents and the line's, for every phase.

        The line's is without these shares of the shunts' currents.
        """
        samples, currents, layout = self._samples, self._fit.currents, self._samples.layout
        following = following_moves(samples, currents.clean, self._fit.matrix.T, source)
        unmetered = self.posterior.best().unmetered[layout.heads :]
        mean = samples.mean.current + unmetered
        shunts = currents.clean @ self._fit.matrix.T * unmetered
        flow = samples.moves.line_current[:, self._conductors] - shunts @ self.rows(shunted).T
        rows, means, freedom = [], [], []
        for k, (end, own) in enumerate(zip(self._ends, self._coupling.T, strict=True)):
            total = unmetered_moves(samples, layout.fed[end, :, None])
            bands = line_bands(samples, currents, total, following / layout.heads**0.5)
            summed = own.conj()[:, None] * self._members
            rows.append(bands.of(np.column_stack([currents.clean @ summed, flow[:, k]])))
            means.append(np.append(mean @ summed, samples.mean.line_current[self._conductors[k]]))
            freedom.append(bands.freedom)
        parts = [own[band] for band in samples.bands.slices for own in rows]
        ends = np.cumsum([len(part) for part in parts]).tolist()
        slices = tuple(slice(*pair) for pair in pairwise([0, *ends]))
        return Bands(slices, np.ravel(freedom, "F")), np.vstack(parts), np.array(means)

    def outward(self, line: int) -> bool:
        samples, layout = self._samples, self._samples.layout
        head = layout.split(samples.moves.columns)[1][:, : layout.heads] @ layout.fed[self._ends].T
        weight = samples.bands.per_row(1 / (samples.bands.power(head) + 1e-300))
        flow = samples.moves.line_current[:, self._conductors]
        return bool(np.vdot(head * weight, flow).real >= 0)

    def odds(self, line: int, sign: int, beyond: Mask) -> Reals:
        """(2, devices): as `DropEvidence.odds`, from each phase's fall below the line's end."""
        samples, fit, layout = self._samples, self._fit, self._samples.layout
        moves, heads = samples.moves, layout.heads
        movement = np.linalg.norm(fit.currents.clean, axis=0) * ~beyond[fit.blocks.device]
        most = min(MOST_HELD, int(samples.bands.freedom.sum()) // ROWS_EACH)
        held = np.argsort(-movement)[: min(most, np.count_nonzero(movement))]
        head = layout.split(moves.columns)[1][:, :heads]
        bands = samples.bands.without(unbounded(np.hstack([head, moves.current[:, held]])))
        turn = np.exp(1j * STEP * layout.clock[self._ends])
        flow = moves.line_current[:, self._conductors]
        flow = (1 - prior.MUTUAL) * flow + prior.MUTUAL * np.outer(flow @ turn, turn.conj())
        causes = bands.of(-sign * np.exp(1j * np.angle(np.trace(fit.matrix))) * flow)
        # The end's noise would be in every node's fall, so only its patterns are taken.
        noise, angle_weight = fit.noise.channels[0, 1:], fit.noise.angle_weight
        white = fit.noise.evened(moves.drop)[:, 1:] / noise
        weight, count = samples.bands.weights(moves.drop.real)
        directions = patterns(white * np.vstack([weight, weight]), 2 * count)[0]
        smooth = np.pad(white @ directions @ directions.T * noise, ((0, 0), (heads, 0)))
        falls = white * noise - smooth[:, self._ends] @ self._coupling.real.T
        fed = abs(self._coupling.sum(axis=1) - 1) < 0.01
        sums = np.zeros((2, samples.nodes))
        for cause, own in zip(causes.T, self._coupling.real.T, strict=True):
            parts = cause.real, angle_weight * cause.imag
            for part, fall in zip(parts, np.split(falls, 2), strict=True):
                sums += weighed_slopes(bands, part, bands.of(fall)) * own * fed
        weighed, precision = sums @ self._members + 1e-300
        paths = np.pad(fit.blocks.tree.paths, ((1, 0), (0, 0)))
        apart = abs(paths[1:] - paths[self._end + 1]) @ fit.lengths
        reach = np.maximum(apart, np.median(fit.lengths)) * np.sqrt(precision)
        return side_odds(weighed / np.sqrt(precision), reach)
