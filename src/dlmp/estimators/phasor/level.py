"""Sharing the voltages' level among its causes.

`drop = Z (current + unmetered) + taps + transformers' errors`. Movements cannot tell where the
unmetered load is, and the losses depend on it. The level can, as far as it stands out from the
voltage transformers' fixed errors.
"""

from dataclasses import dataclass

import numpy as np

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.samples import Samples

# A node's share of the unmetered load is within this many times the even share.
SHARE_SPREAD = 1.2
SHARE_PASSES = 3
# Voltage transformers' errors are sought here, and expected within a factor of seven of 0.1 %.
METER_ERRORS = np.logspace(-7, -2, 41)
USUAL_METER_ERROR, METER_ERROR_RANGE = 1e-3, 2.0
# The posterior takes the tree as known, and loads as moving in all directions of the complex
# plane alike. On simulated feeders its errors are about twice what it expects.
WIDENING = 2.0
# A tap must move the voltage by this much, and by this many standard deviations.
LONE_TAP = 0.03
SMALLEST_TAP, TAP_SIGNIFICANCE, MOST_TAPS = 2e-3, 5.0, 12


@dataclass(frozen=True, eq=False)
class Level:
    """One account of the level, free of the transformers' errors."""

    impedance: Complexes
    unmetered: Complexes
    """The current that stands for the unmetered load at each node."""
    source: float
    taps: Reals
    """What taps add to each node's voltage."""


class Levels:
    """The posterior of those causes."""

    def __init__(self, samples: Samples, fit: Impedance) -> None:
        nodes, self._fit = samples.nodes, fit
        hidden = complex(samples.level(samples.hidden))
        self._even = hidden / (nodes + 1)
        self._source = float(samples.level(samples.source).real)
        self.spread = SHARE_SPREAD * unmetered_size(samples) / (nodes + 1)
        """How far each node's unmetered current may be from an even share."""
        current = samples.current_level + self._even
        self._on_parameters = fit.shape.slopes(current) @ fit.root
        self._miss = samples.level(samples.drop) - fit.matrix @ current
        self._widen(np.ones(nodes))
        # A wide enough share could pass for any tap, so the large ones are taken first.
        self._taps = self._find_taps(LONE_TAP) if samples.partial else np.zeros(nodes)
        self._miss = self._miss - self._taps
        for _ in range(SHARE_PASSES * samples.partial):
            self._widen(self._likelier_widths())
        small = self._find_taps(SMALLEST_TAP)
        self._taps, self._miss = self._taps + small, self._miss - small
        self.meter_error = self._meter_error(self._miss)
        """The standard deviation of the voltage transformers' errors."""

    def best(self) -> Level:
        none = np.zeros(len(self._miss) + 1, complex)
        return self._account(np.zeros(self._fit.root.shape[1], complex), none[1:], none)

    def draw(self, random: np.random.Generator) -> Level:
        """Draw the causes from their priors, then move them to agree with the level."""
        nodes = len(self._miss)
        sizes = (self._fit.root.shape[1], nodes, nodes + 1)
        parameters, shares, errors = (normal(random, size) for size in sizes)
        return self._account(WIDENING * parameters, WIDENING * shares, errors)

    def lone_taps(self) -> dict[int, float]:
        """Nodes whose voltage alone stands far above or below what the currents explain."""
        tree = self._fit.shape.tree
        steps, shared = tree.across(self._taps), np.zeros(len(self._taps), bool)
        shared[tree.parent[(tree.parent >= 0) & (abs(steps) < LONE_TAP / 2)]] = True
        lone = (abs(steps) > LONE_TAP) & (abs(self._taps) > LONE_TAP) & ~shared
        return {int(node): float(self._taps[node]) for node in np.flatnonzero(lone)}

    def _widen(self, widths: Reals) -> None:
        """Give each node's share its own prior width, and factor the level's covariance."""
        nodes = len(widths)
        self._widths = widths
        self._on_shares = self.spread * _less_mean(self._fit.matrix) * widths
        causes = np.hstack([self._on_parameters, self._on_shares])
        # The substation's own error is in every drop. This makes the errors independent.
        white = np.eye(nodes) + (1 / np.sqrt(nodes + 1) - 1) / nodes
        values, vectors = np.linalg.eigh(white @ (causes @ causes.conj().T) @ white)
        self._values, self._vectors = np.maximum(values, 0), white @ vectors

    def _likelier_widths(self) -> Reals:
        """Shares have heavy tails: one large customer may be most of the unmetered load."""
        weight = 1 / (self._values + USUAL_METER_ERROR**2)
        effects = self._vectors.conj().T @ self._on_shares
        shares = effects.conj().T @ (weight * (self._vectors.conj().T @ self._miss))
        squares = abs(shares) ** 2 + np.maximum(1 - weight @ abs(effects) ** 2, 0)
        return np.asarray(np.sqrt((1 + self._widths**2 * squares) / 2))

    def _account(self, parameters: Complexes, shares: Complexes, errors: Complexes) -> Level:
        fit, errors = self._fit, self.meter_error * errors
        miss = self._miss - self._on_parameters @ parameters - self._on_shares @ shares
        miss = self._vectors.conj().T @ (miss - errors[1:] + errors[0])
        pull = self._vectors @ (miss / (self._values + self.meter_error**2))
        parameters = parameters + self._on_parameters.conj().T @ pull
        shares = shares + self._on_shares.conj().T @ pull
        return Level(
            impedance=fit.matrix + fit.shape.matrix(fit.root @ parameters),
            unmetered=self._even + self.spread * _less_mean(self._widths * shares),
            source=self._source - float((errors[0] - self.meter_error**2 * pull.sum()).real),
            taps=self._taps,
        )

    def _meter_error(self, miss: Complexes) -> float:
        variance = self._values + METER_ERRORS[:, None] ** 2
        misfit = np.sum(np.log(variance) + abs(miss.conj() @ self._vectors) ** 2 / variance, axis=1)
        unusual = (np.log(METER_ERRORS / USUAL_METER_ERROR) / METER_ERROR_RANGE) ** 2 / 2
        return float(METER_ERRORS[np.argmin(misfit + unusual)])

    def _find_taps(self, smallest: float) -> Reals:
        """A tap adds one real amount to all that an edge feeds. Take the clearest, one by one."""
        tree, found = self._fit.shape.tree, list[int]()
        taps = np.zeros(len(self._miss))
        edges = tree.below(self._vectors.conj().T)
        for _ in range(min(MOST_TAPS, len(taps) // 2)):
            # Taps are real, so the angles tell the transformers' errors whatever the taps are.
            error = min(
                map(self._meter_error, np.array([self._miss - taps, 2**0.5 * 1j * self._miss.imag]))
            )
            weight = 1 / np.sqrt(self._values + error**2)
            steps, miss = edges * weight[:, None], self._vectors.conj().T @ self._miss * weight
            steps, miss = np.vstack([steps.real, steps.imag]), np.append(miss.real, miss.imag)
            known = np.linalg.qr(steps[:, found])[0]
            rest = steps - known @ (known.T @ steps)
            length = np.linalg.norm(rest, axis=0) + 1e-6 * np.linalg.norm(steps, axis=0)
            score = abs(miss @ rest) / length
            score[score / length < smallest] = 0
            if score.max() < TAP_SIGNIFICANCE:
                break
            found.append(int(score.argmax()))
            taps = tree.paths[:, found] @ np.linalg.lstsq(steps[:, found], miss)[0]
        return taps


def unmetered_size(samples: Samples) -> float:
    """The unmetered load's gross size: generation may hide it in the total, but not its moves."""
    moves = 20 * samples.hidden_move * samples.partial
    return float(np.hypot(abs(samples.level(samples.hidden)), moves))


def normal(random: np.random.Generator, size: int) -> Complexes:
    return np.asarray(random.standard_normal(2 * size).view(np.complex128) / np.sqrt(2))


def _less_mean(values: Complexes) -> Complexes:
    """Shares add up to the total, with the substation as one more node."""
    count = values.shape[-1]
    total = values.sum(axis=-1, keepdims=True)
    return np.asarray(values + (1 / np.sqrt(count + 1) - 1) / count * total)
