"""The mean voltage offsets by phase, split among loads, taps and the transformers' errors.

It follows `voltage_offset`, with an unmetered total for each phase, and taps that differ by phase.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import expit, logit

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.by_phase.blocks import Blocks
from dlmp.estimators.phasor.by_phase.impedance import PhaseImpedance
from dlmp.estimators.phasor.by_phase.referral import even_shares, totals
from dlmp.estimators.phasor.impedance_basis import to_parts
from dlmp.estimators.phasor.noise import normal
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.voltage_offset import SHARE_PASSES, Belief, likeliest_error

# The taps' posterior is sampled in so many sweeps over the edges.
SWEEPS = 24
# Of `Z` between two phases: what no number of samples removes, such as the answer of loads whose
# connection is unknown. This makes the bands hold in simulation.
SHARED_ERROR = 0.012


@dataclass(frozen=True, eq=False)
class PhaseOffset:
    """One explanation of the offsets. Arrays are referred, and start with the substation."""

    impedance: Complexes
    unmetered: Complexes
    """The current that stands for the unmetered load at each node."""
    shunts: Complexes
    """The part of that which follows its voltage, as a load's does not."""
    shares: Reals
    """Each node's share of a change in its phase's."""
    voltage: Complexes
    current: Complexes
    """Metered and unmetered."""
    ratio: Reals
    """Of the taps on the way to each node."""

    def answer(self, drops: Complexes) -> Complexes:
        """How the unmetered currents follow (rows, nodes) of drops. A load's only turns."""
        own = slice(-drops.shape[1], None)
        relative, shunts = drops / self.voltage[own], self.shunts[own]
        return np.asarray(shunts * relative + 1j * (self.unmetered[own] - shunts) * relative.imag)


class Taps:
    """Which edges have taps, by Gibbs sampling. A tap scales all that it feeds on one phase."""

    def __init__(self, blocks: Blocks, white: Reals, covariance: Reals, miss: Reals) -> None:
        """`miss` has that covariance with no taps, and `white` gives it from the offsets."""
        self._device, self._below = blocks.device, blocks.below**2 / _fed(blocks)
        effects = white @ self._below * prior.TAP_RANGE
        weighed = np.linalg.solve(covariance, effects)
        self._normal, self._right = effects.T @ weighed, miss @ weighed
        self._tapped = np.zeros(self._device.max() + 1, bool)
        self._odds = self._log_odds()
        while (gains := np.where(self._tapped, -self._odds, self._odds)).max() > 1e-6:
            self._flip(int(gains.argmax()))
        self.likeliest = self._offsets(self._tapped, None)

    def sampled(self, random: np.random.Generator) -> tuple[Reals, Reals]:
        """The mean of each node's offset, and (sweeps, nodes) draws of it."""
        states = []
        for _ in range(SWEEPS):
            for edge, chance in enumerate(random.random(len(self._tapped))):
                if (chance < expit(self._odds[edge])) != self._tapped[edge]:
                    self._flip(edge)
            states.append(self._tapped.copy())
        mean = np.mean([self._offsets(state, None) for state in states], axis=0)
        return mean, np.array([self._offsets(state, random) for state in states])

    def _flip(self, edge: int) -> None:
        self._tapped[edge] ^= True
        self._odds = self._log_odds()

    def _factor(self, on: Mask) -> Reals:
        return np.asarray(np.linalg.cholesky(self._normal[np.ix_(on, on)] + np.eye(on.sum())))

    def _evidence(self, tapped: Mask) -> float:
        on = tapped[self._device]
        lower = self._factor(on)
        seen = np.linalg.solve(lower, self._right[on])
        own = seen @ seen / 2 - np.log(lower.diagonal()).sum()
        return float(own + tapped.sum() * logit(prior.TAP_CHANCE))

    def _log_odds(self) -> Reals:
        """That each edge has a tap, given the others."""
        now = self._evidence(self._tapped)
        others = self._tapped ^ np.eye(len(self._tapped), dtype=bool)
        gains = np.array([self._evidence(each) - now for each in others])
        return np.where(self._tapped, -gains, gains)

    def _offsets(self, tapped: Mask, random: np.random.Generator | None) -> Reals:
        on = tapped[self._device]
        lower = self._factor(on)
        seen = np.linalg.solve(lower, self._right[on])
        seen += random.standard_normal(len(seen)) if random else 0
        return np.asarray(prior.TAP_RANGE * self._below[:, on] @ np.linalg.solve(lower.T, seen))


def _fed(blocks: Blocks) -> Reals:
    """(nodes, nodes): what makes an edge's phases count for one in all at each node."""
    same = np.equal.outer(blocks.device, blocks.device)
    return np.asarray(np.maximum(blocks.below**2 @ same, 1e-9))


class PhaseOffsets:
    """The joint posterior of impedances, unmetered load, taps and transformers' errors."""

    def __init__(self, samples: Samples, fit: PhaseImpedance, ratio: Reals) -> None:
        """The `samples` have been referred by `ratio`."""
        self._samples, self._fit, self._ratio = samples, fit, ratio
        layout = samples.layout
        self._fed, self._heads, self._even = layout.fed, layout.heads, even_shares(layout)
        self._total = totals(layout, samples.mean.columns)
        swing = prior.GROSS_LOAD * totals(layout, samples.recent.columns).std(axis=0)
        self.sizes: Reals = np.hypot(abs(self._total), swing)
        """The gross size of each phase's unmetered current."""
        self.spread = float(prior.SHARE * self.sizes.mean() * self._even.mean())
        # The substation's own errors are in every drop. This makes the errors independent.
        follows = self._fed[self._heads :].real
        self._white = np.linalg.inv(np.linalg.cholesky(np.eye(len(follows)) + follows @ follows.T))
        self._slopes = _unmetered_slopes(samples, fit) if samples.partly_metered else None
        shares, widths = self._even, np.ones((2, len(self._even)))
        for _ in range(SHARE_PASSES + 1):
            error = self._condition(shares, widths)
            belief = self._belief
            shares = self._even + self._on_shares @ belief.mean
            # One large customer, or a capacitor, may be most of the unmetered current.
            *loads, shunts = belief.squares(slice(-4 * len(shares), None)).reshape(4, -1)
            widths = np.sqrt(
                (widths**2 * np.array([sum(loads), shunts]) + [[2], [0.5]]) / [[5], [2]]
            )
        self.meter_error = error
        """The standard deviation of the voltage transformers' errors."""
        self._mean_taps, self._drawn_taps = self._taps.sampled(np.random.default_rng(0))
        effects = belief.effects(self._white @ self._causes.real)
        self._gain = belief.deviation(effects.T) @ self._white / error**2

    def best(self) -> PhaseOffset:
        return self._offset(0 * self._belief.mean, self._mean_taps, 0j, 0)

    def draw(self, random: np.random.Generator, index: int) -> PhaseOffset:
        away = self._belief.deviation(random.standard_normal(len(self._belief.mean)))
        own = random.standard_normal(2 * self._heads).view(complex)
        offset = self._offset(away, self._drawn_taps[index % SWEEPS], own, random.normal())
        errors = normal(random, 9).reshape(3, 3)
        phase = self._samples.layout.clock // 4
        factors = 1 + SHARED_ERROR * (errors + errors.T)[np.ix_(phase, phase)] / 2**0.5
        error = offset.impedance * (factors - 1)
        voltage = offset.voltage + error @ offset.current
        return replace(offset, impedance=offset.impedance + error, voltage=voltage)

    def angle_errors(self) -> Reals:
        """Each node's fixed error in radians, the substation's first."""
        errors = np.pad((self._miss - self._causes @ self._belief.mean).imag, (self._heads, 0))
        return np.asarray(errors - np.median(errors))

    def lone_taps(self) -> dict[int, float]:
        """Nodes whose device's voltage alone stands far from what the currents explain."""
        blocks, taps = self._fit.blocks, self._mean_taps
        steps = np.linalg.solve(blocks.below**2 / _fed(blocks), taps)
        lone = ~np.isin(blocks.device, blocks.tree.parent) & (abs(steps) > prior.LONE_TAP)
        return {int(k): float(taps[k]) for k in np.flatnonzero(lone & (abs(taps) > prior.LONE_TAP))}

    def _condition(self, shares: Reals, widths: Reals) -> float:
        samples, fit, heads, fed = self._samples, self._fit, self._heads, self._fed
        width, mean = prior.SHARE * self._even * widths[0], samples.mean
        at_nodes, matrix = fed @ self._total, np.pad(fit.matrix, ((0, 0), (heads, 0)))
        on_errors = fit.errors.slopes(mean.current + (at_nodes * shares)[heads:])
        self._errors, count = on_errors.shape[1], len(width)

        def placed(first: int, block: Complexes) -> Complexes:
            """After `Z`: the moving shares' two parts, the shares, the mean's two, and shunts."""
            before = self._errors + first * count
            return np.pad(block, ((0, 0), (before, (6 - first) * count - block.shape[1])))

        spread = _centred(fed * fed.conj(), np.diag(width).astype(complex)) * samples.partly_metered
        self._on_shares = placed(2, spread).real
        size = prior.STEADY_SHARE if samples.partly_metered else 1
        steady = np.diag(size * width * (abs(fed) ** 2 @ self.sizes) / 2**0.5)
        # A bank of capacitors is alike on its phases, and may be at any one device.
        banks = np.eye(count)[np.pad(fit.blocks.device + 1, (heads, 0))] * widths[1]
        banks *= prior.CAPACITOR * self.sizes.mean() * self._even.mean() ** 0.5
        self._on_load = at_nodes[:, None] * self._on_shares
        self._on_load += placed(3, _centred(fed, np.hstack([steady, 1j * steady, 1j * banks])))
        self._belief = belief = Belief(self._errors + 6 * count)
        if self._slopes is not None:
            seen, errors = self._slopes
            apart = prior.MOVING_SHARE * np.hstack([spread, 1j * prior.EDGE_ANGLE * spread])
            same = matrix * (fed[heads:].conj() @ fed.T)
            causes = same @ (self._on_shares + placed(0, apart))
            for phase in fed[heads:].T:
                on_phase = fit.errors.slopes(shares[heads:] * phase)
                causes[:, : self._errors] += phase.conj()[:, None] * on_phase
            away = to_parts(seen - same @ self._even) / errors
            belief.settle(belief.weigh(to_parts(causes) / errors[:, None], away)[2], 1)
        self._causes = matrix @ self._on_load
        self._causes[:, : self._errors] += on_errors
        self._miss = mean.drop - fit.matrix @ mean.current - matrix @ (at_nodes * self._even)
        self._miss += np.log(self._ratio)
        causes, miss = self._white @ self._causes, self._white @ self._miss
        vectors, values, rest = belief.weigh(causes.imag, miss.imag)
        in_angle = likeliest_error(values, rest @ vectors, prior.TRANSFORMER_ERROR)
        belief.settle(rest, in_angle)
        vectors, values, rest = belief.weigh(causes.real, miss.real)
        # Taps are real, so the angles tell the transformers' errors whatever the taps are.
        error = min(in_angle, prior.LONE_TAP / 8)
        for _ in range(2):
            covariance = (vectors * (values + error**2)) @ vectors.T
            self._taps = Taps(fit.blocks, self._white, covariance, rest)
            left = rest - self._white @ self._taps.likeliest
            error = likeliest_error(values, left @ vectors, in_angle)
            error = float(np.clip(error, min(in_angle, prior.TRANSFORMER_ERROR) / 2, 2 * in_angle))
        belief.settle(left, error)
        return error

    def _offset(
        self, away: Reals, taps: Reals, own_error: Complexes | complex, reactive: float
    ) -> PhaseOffset:
        fit, heads, fed = self._fit, self._heads, self._fed
        causes = self._belief.mean + away + self._gain @ (self._taps.likeliest - taps)
        # The transformers' errors average zero, which tells the substation's own.
        errors, counts = self._miss - self._causes @ causes - taps, np.sum(abs(fed) ** 2, axis=0)
        error = (own_error * self.meter_error * counts**0.5 - errors @ fed[heads:].conj()) / counts
        unmetered = (fed @ self._total) * self._even + self._on_load @ causes
        unmetered[:heads] += self._total - unmetered @ fed.conj()
        matrix = np.pad(fit.matrix + fit.errors.matrix(causes[: self._errors]), (heads, 0))
        mean, partly = self._samples.mean, self._samples.partly_metered
        current = np.pad(mean.current * np.exp(taps) / self._ratio, (heads, 0)) + unmetered
        voltage = fed @ (mean.columns[:heads] - error) + matrix @ current
        return PhaseOffset(
            impedance=matrix,
            unmetered=unmetered,
            shunts=_shunts(unmetered, voltage, reactive) if partly else unmetered,
            shares=self._even + self._on_shares @ causes,
            voltage=voltage,
            current=current,
            ratio=np.pad(np.exp(taps), (heads, 0), constant_values=1),
        )


def _shunts(unmetered: Complexes, voltage: Complexes, reactive: float) -> Complexes:
    """Loads draw reactive power, so what they lack of it comes from capacitors and charging.

    They draw more than is usual by `reactive` standard deviations.
    """
    load = -voltage * unmetered.conj()
    lack = (prior.LOAD_REACTIVE + prior.LOAD_REACTIVE_RANGE * reactive) * load.real - load.imag
    own = lack.clip(0) * max(lack.sum(), 0) / (lack.clip(0).sum() + 1e-300)
    return np.asarray((1j * own / voltage).conj())


def _centred(fed: Complexes, root: Complexes) -> Complexes:
    """The root of the nodes' covariance, given that they add up to nothing on each phase."""
    basis = linalg.orth(to_parts(fed.conj().T @ root).T)
    return np.asarray(root - root @ basis @ basis.T)


def _unmetered_slopes(samples: Samples, fit: PhaseImpedance) -> tuple[Complexes, Reals]:
    """How each drop follows its own phase's unmetered current, and its parts' standard errors."""
    moves, layout = samples.moves, samples.layout
    residual, total = moves.drop - moves.current @ fit.matrix.T, totals(layout, moves.columns)
    both = np.hstack([total, 1j * total])
    ways, parts = np.array([both.real, both.imag]), np.array([residual.real, residual.imag])
    normal = np.tile(1e-6 * np.eye(both.shape[1]), (samples.nodes, 1, 1))
    right = np.zeros(normal.shape[:2])
    for band, noise in zip(samples.bands.slices, fit.noise.variance(), strict=True):
        own = ways[:, band].transpose(0, 2, 1)
        normal += np.einsum("pn,pij->nij", 1 / noise, own @ ways[:, band])
        right += np.einsum("pn,pin->ni", 1 / noise, own @ parts[:, band])
    covariance, fed = np.linalg.inv(normal), layout.fed[layout.heads :].conj()
    picked = np.hstack([fed, 1j * fed])
    variance = [np.einsum("ni,nij,nj->n", x, covariance, x) for x in (picked.real, picked.imag)]
    return np.einsum("ni,nij,nj->n", picked, covariance, right), 2 * np.sqrt(np.ravel(variance))
