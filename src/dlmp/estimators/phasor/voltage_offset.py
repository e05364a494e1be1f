"""The mean voltage offsets from the substation, split among their causes.

`drop = Z (current + unmetered) + taps + transformers' errors`. The losses depend on where the
unmetered load is. Its moves hint at that, and the offsets tell it as far as they stand out from the
voltage transformers' fixed errors. Those errors outlast a switching.
"""

from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.impedance_basis import from_parts, to_parts
from dlmp.estimators.phasor.products import mixed
from dlmp.estimators.phasor.samples import Samples

SHARE_PASSES, MOST_TAPS = 3, 12
# The posterior takes the tree and the noise as known. This makes its bands hold in simulation.
WIDENING = 1.5
# After a switching, the errors are expected to have changed by this many times less.
SAME_TRANSFORMERS = 30
_ERRORS = np.logspace(-7, -1, 49)


@dataclass(frozen=True, eq=False)
class VoltageOffset:
    """One explanation of the mean voltage offsets, free of the transformers' errors."""

    impedance: Complexes
    unmetered: Complexes
    """The current that stands for the unmetered load at each node."""
    shares: Reals
    """Each node's share of a change in that load."""
    source: float
    taps: Reals
    """What taps add to each node's voltage."""


@dataclass(frozen=True, eq=False)
class TransformerErrors:
    """The posterior of the voltage transformers' errors in the drops."""

    mean: Complexes
    root: Complexes
    size: float


class Belief:
    """A Gaussian over causes that start as independent and of unit variance.

    The causes far outnumber what is seen, so the covariance's root is kept as `1 - left @ right`.
    """

    def __init__(self, count: int) -> None:
        self.mean = np.zeros(count)
        self._left, self._right = np.zeros((count, 0)), np.zeros((0, count))

    def deviation(self, normal: Reals) -> Reals:
        """`root @ normal`"""
        return normal - self._left @ (self._right @ normal)

    def effects(self, causes: Reals) -> Reals:
        """`causes @ root`"""
        return causes - causes @ self._left @ self._right

    def squares(self, own: slice) -> Reals:
        """The expected squares of some of the causes."""
        rows = self._left[own] @ self._right
        rows[:, own] -= np.eye(len(rows))
        return np.asarray(self.mean[own] ** 2 + np.sum(rows**2, axis=1))

    def weigh(self, causes: Reals, seen: Reals) -> tuple[Reals, Reals, Reals]:
        """The directions in which these causes act independently, their variances, and the miss."""
        self._effects = self.effects(causes)
        self._values, self._vectors = np.linalg.eigh(self._effects @ self._effects.T)
        self._values = self._values.clip(0)
        return self._vectors, self._values, seen - causes @ self.mean

    def settle(self, miss: Reals, noise: float) -> None:
        """Condition on what was last weighed."""
        effects, total = self._vectors.T @ self._effects, self._values + noise**2
        reach = self.deviation(effects.T)
        self.mean = self.mean + reach @ (self._vectors.T @ miss / total)
        self._left = np.hstack([self._left, reach / (total + noise * np.sqrt(total))])
        self._right = np.vstack([self._right, effects])


class OffsetPosterior:
    """The joint posterior of impedances, unmetered load, taps and transformers' errors."""

    def __init__(self, samples: Samples, fit: Impedance, earlier: TransformerErrors | None) -> None:
        self._samples, self._fit, self._earlier = samples, fit, earlier
        nodes, size = samples.nodes, samples.unmetered_size
        self._even = 1 / (nodes + 1)
        self.spread = prior.SHARE * size * self._even
        """How far each node's unmetered current may be from an even share."""
        # The substation's own error is in every drop. This makes the errors independent.
        self._white = np.eye(nodes) + (np.sqrt(self._even) - 1) / nodes
        self._taps, widths = np.zeros(nodes), np.ones(nodes)
        self._slopes = _unmetered_slopes(samples, fit) if samples.partly_metered else None
        shares = np.full(nodes, self._even)
        for _ in range(SHARE_PASSES if samples.partly_metered else 1):
            self._condition(shares, widths)
            shares = self._even + self._on_shares @ self._belief.mean
            if samples.partly_metered:
                # Shares have heavy tails: one large customer may be most of the unmetered load.
                squares = self._belief.squares(slice(len(fit.root), len(fit.root) + nodes))
                widths = np.sqrt((2 + widths**2 * squares) / 3)

    def best(self) -> VoltageOffset:
        """The mean, made passive: no currents draw power from its resistances."""
        offset = self._offset(self._belief.mean, 0)
        values, vectors = np.linalg.eigh(offset.impedance.real)
        active = (vectors * values.clip(max=0)) @ vectors.T
        return replace(offset, impedance=offset.impedance - active)

    def draw(self, random: np.random.Generator) -> VoltageOffset:
        belief = self._belief
        causes = belief.mean + WIDENING * belief.deviation(random.standard_normal(len(belief.mean)))
        return self._offset(causes, random.standard_normal())

    def transformers(self) -> TransformerErrors:
        errors = self._miss - self._taps - self._causes @ self._belief.mean
        root = WIDENING * self._belief.effects(to_parts(self._causes))
        parts = np.asarray(np.linalg.qr(root.T, mode="r")).T
        return TransformerErrors(errors, from_parts(parts), self.meter_error)

    def angle_errors(self) -> Reals:
        """Each device's fixed error in radians, the substation's first."""
        errors = np.append(0, (self._miss - self._causes @ self._belief.mean).imag)
        return np.asarray(errors - np.median(errors))

    def lone_taps(self) -> dict[int, float]:
        """Nodes whose voltage alone stands far above or below what the currents explain."""
        tree, least = self._fit.basis.tree, prior.LONE_TAP
        steps, shared = tree.across(self._taps), np.zeros(len(self._taps), bool)
        shared[tree.parent[(tree.parent >= 0) & (abs(steps) < least / 2)]] = True
        lone = (abs(steps) > least) & (abs(self._taps) > least) & ~shared
        return {int(node): float(self._taps[node]) for node in np.flatnonzero(lone)}

    def _condition(self, shares: Reals, widths: Reals) -> None:
        """Condition on the slopes, angles and magnitudes in turn, near these shares."""
        samples, fit, earlier = self._samples, self._fit, self._earlier
        mean, nodes, partly_metered = samples.mean, samples.nodes, samples.partly_metered
        spread = prior.SHARE * self._even * _less_mean(np.eye(nodes)) * widths
        sizes = [len(fit.root), nodes * partly_metered, 2 * nodes * partly_metered, 2 * nodes]
        sizes.append(0 if earlier is None else earlier.root.shape[1])
        edges = np.cumsum([0, *sizes])

        on_errors, on_shares, on_moving, on_steady, on_earlier = map(slice, edges, edges[1:])
        self._belief = belief = Belief(edges[-1])
        self._on_shares = np.zeros((nodes, edges[-1]))
        self._on_shares[:, on_shares] = spread[:, : sizes[1]]
        steady = samples.unmetered_size * (prior.STEADY_SHARE if partly_metered else 1) / 2**0.5
        self._on_load = mean.unmetered * self._on_shares
        self._on_load[:, on_steady] = np.hstack([steady * spread, 1j * steady * spread])
        moved = mixed(spread.T, fit.matrix.T).T

        def through_errors(current: Complexes) -> Complexes:
            """(nodes, causes): the drops that errors in `Z` give with these currents."""
            found = np.zeros((nodes, edges[-1]), complex)
            parts = to_parts(fit.basis.slopes(current)) @ fit.root
            found.real[:, on_errors], found.imag[:, on_errors] = parts[:nodes], parts[nodes:]
            return found

        if self._slopes is not None:
            seen, errors = self._slopes
            on_slopes = through_errors(shares.astype(complex))
            on_slopes[:, on_shares] = moved
            apart = prior.MOVING_SHARE * moved
            on_slopes[:, on_moving] = np.hstack([apart, 1j * prior.EDGE_ANGLE * apart])
            seen = seen - fit.matrix.sum(axis=1) * self._even
            rest = belief.weigh(to_parts(on_slopes) / errors[:, None], to_parts(seen) / errors)[2]
            belief.settle(rest, 1)
        self._causes = through_errors(mean.current + mean.unmetered * shares)
        self._causes[:, on_shares] = mean.unmetered * moved[:, : sizes[1]]
        self._causes[:, on_steady] = np.hstack([steady * moved, 1j * steady * moved])
        self._miss = mean.drop - fit.matrix @ (mean.current + mean.unmetered * self._even)
        causes, miss, usual = self._causes, self._miss, prior.TRANSFORMER_ERROR
        if earlier is not None:
            causes, miss, usual = causes.copy(), miss - earlier.mean, usual / SAME_TRANSFORMERS
            causes[:, on_earlier] = earlier.root
        vectors, values, rest = belief.weigh(self._white @ causes.imag, self._white @ miss.imag)
        in_angle = likeliest_error(values, rest @ vectors, usual)
        belief.settle(rest, in_angle)
        vectors, values, rest = belief.weigh(self._white @ causes.real, self._white @ miss.real)
        self._taps = self._find_taps(vectors, values, rest, in_angle, usual)
        rest = rest - self._white @ self._taps
        error = likeliest_error(values, rest @ vectors, np.sqrt(usual * in_angle))
        belief.settle(rest, error)
        self.meter_error: float = error if earlier is None else float(np.hypot(error, earlier.size))
        """The standard deviation of the voltage transformers' errors."""

    def _offset(self, causes: Reals, own_error: float) -> VoltageOffset:
        fit, mean = self._fit, self._samples.mean
        # The transformers' errors average zero, which tells the substation's own.
        errors = (self._miss - self._causes @ causes).real - self._taps
        error = -errors.sum() * self._even + own_error * self.meter_error * np.sqrt(self._even)
        return VoltageOffset(
            impedance=fit.matrix + fit.basis.matrix(fit.root @ causes[: len(fit.root)]),
            unmetered=mean.unmetered * self._even + self._on_load @ causes,
            shares=self._even + self._on_shares @ causes,
            source=float(mean.source.real - error),
            taps=self._taps,
        )

    def _find_taps(
        self, vectors: Reals, values: Reals, rest: Reals, in_angle: float, usual: float
    ) -> Reals:
        """Each node's tap offset. A tap adds one real amount to all that an edge feeds."""
        tree, found = self._fit.basis.tree, list[int]()
        edges, miss = tree.below(vectors.T @ self._white), rest @ vectors
        sizes = np.zeros(0)
        for _ in range(min(MOST_TAPS, len(miss) // 2)):
            # Taps are real, so the angles tell the transformers' errors whatever the taps are.
            error = likeliest_error(values, miss - edges[:, found] @ sizes, usual)
            weight = 1 / np.sqrt(values + min(error, 2 * in_angle, prior.LONE_TAP / 8) ** 2)
            steps = edges * weight[:, None]
            known = np.linalg.qr(steps[:, found])[0]
            left = steps - known @ (known.T @ steps)
            length = np.linalg.norm(left, axis=0) + 1e-6 * np.linalg.norm(steps, axis=0)
            score = abs((miss * weight) @ left) / length
            score[score / length < prior.SMALLEST_TAP] = 0
            if score.max() < prior.TAP_SIGNIFICANCE:
                break
            found.append(int(score.argmax()))
            sizes = np.linalg.lstsq(steps[:, found], miss * weight)[0]
        return np.asarray(tree.paths[:, found] @ sizes)


def likeliest_error(values: Reals, miss: Reals, usual: float) -> float:
    variance = values + _ERRORS[:, None] ** 2
    misfit = np.sum(np.log(variance) + miss**2 / variance, axis=1)
    unusual = (np.log(_ERRORS / usual) / prior.TRANSFORMER_RANGE) ** 2
    return float(_ERRORS[np.argmin(misfit + unusual)])


def _unmetered_slopes(samples: Samples, fit: Impedance) -> tuple[Complexes, Reals]:
    """How each drop follows the unmetered current, and the standard errors of its two parts."""
    moves, variance = samples.moves, fit.noise.variance()
    residual, unmetered = moves.drop - moves.current @ fit.matrix, moves.unmetered
    ways = np.array([[unmetered.real, -unmetered.imag], [unmetered.imag, unmetered.real]])
    parts = np.array([residual.real, residual.imag])
    normal, right = np.zeros((samples.nodes, 2, 2)), np.zeros((samples.nodes, 2))
    for band, noise in zip(samples.bands.slices, variance, strict=True):
        own = ways[:, :, band]
        normal += np.einsum("pn,pij->nij", 1 / noise, own @ own.transpose(0, 2, 1))
        right += np.einsum("pn,pin->ni", 1 / noise, own @ parts[:, band])
    covariance = np.linalg.inv(normal + 1e-6 * np.eye(2))
    slopes = np.einsum("nij,nj->ni", covariance, right)
    error = 2 * np.sqrt(covariance.diagonal(axis1=1, axis2=2).T.ravel())
    return slopes[:, 0] + 1j * slopes[:, 1], error


def _less_mean(values: Reals) -> Reals:
    """The values centred, since shares add up to the total with the substation as a node."""
    count = values.shape[-1]
    total = values.sum(axis=-1, keepdims=True)
    return np.asarray(values + (1 / np.sqrt(count + 1) - 1) / count * total)
