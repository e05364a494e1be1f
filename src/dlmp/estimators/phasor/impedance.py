"""`Z` from the movements: a tree's impedances, and as much departure from a tree as the data asks.

`Z = tree.shared(edges) + U B U'`. The second term is symmetric and of low rank, as the effect of
a few loops is. It is linear in its parameters, so with Gaussian priors the fit is one solve.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.model import ModelError
from dlmp.estimators.phasor.bands import Bands, spectrum, squares
from dlmp.estimators.phasor.noise import PRECISION, Noise, denoised, gram
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.tree import Tree

PASSES = 2
# The departure's rank, and a dearer one for where that leaves misfit of this many times the noise.
RANK, WIDER_RANK, WIDER_RATIO = 20, 34, 1.3
# An edge's impedance is known to within this share of its rough length, and their sum twice over.
EDGE_SPREAD = 0.7
COMMON_SPREAD = 2.0
DEPARTURES = np.logspace(-4, -0.5, 15)
# Devices read currents with up to ten times the relative noise of their voltages.
CURRENT_NOISE_RATIO = 10.0
# Their gains err by about this much, unless they are so quiet that they must be better.
GAIN_ERROR, GAIN_ERROR_RATIO = 2e-3, 200.0
LARGE_MOVERS = 40
# Misfit this many times the noise is worth a parameter for every entry of `Z`.
MISFIT_RATIO = 3.0


@dataclass(frozen=True, eq=False)
class Shape:
    """How parameters make a `Z`: one for each edge, then one for each pair of directions."""

    tree: Tree
    directions: Reals
    sizes: Reals
    """For each pair, what a departure of 100 % would be."""

    @classmethod
    def of(cls, tree: Tree, lengths: Reals, smooth: Reals, noise: Noise) -> "Shape":
        """Misfit shows among the noise's patterns. The tree's smoothest directions fill up."""
        rank = smooth.shape[1]
        basis = np.linalg.qr(np.hstack([noise.patterns[:, :rank], smooth]))[0][:, :rank]
        flows = tree.below(basis.T)
        values, turn = np.linalg.eigh((flows * lengths) @ flows.T)
        i, j = np.triu_indices(rank)
        return cls(tree, basis @ turn, np.sqrt(abs(values[i] * values[j]) / (1 + (i == j))))

    def matrix(self, parameters: Complexes) -> Complexes:
        nodes, rank = self.directions.shape
        half = np.zeros((rank, rank), complex)
        half[np.triu_indices(rank)] = parameters[nodes:] * self.sizes
        departure = self.directions @ (half + half.T) @ self.directions.T
        return np.asarray(self.tree.shared(parameters[:nodes]) + departure)

    def slopes(self, current: Complexes) -> Complexes:
        """(nodes, parameters): how `Z @ current` depends on the parameters."""
        basis, along = self.directions, current @ self.directions
        i, j = np.triu_indices(len(along))
        pairs = (basis[:, i] * along[j] + basis[:, j] * along[i]) * self.sizes
        return np.hstack([self.tree.paths * self.tree.below(current), pairs])

    def normal_equations(
        self, current: Complexes, residual: Complexes, bands: Bands, noise: Noise
    ) -> tuple[Complexes, Complexes]:
        """Each parameter's effect is an outer product, so its inner products factor."""
        nodes, rank = self.directions.shape
        i, j = np.triu_indices(rank)
        edges = np.zeros((nodes, nodes), complex)
        mixed, pairs = np.zeros((nodes, len(i)), complex), np.zeros((rank,) * 4, complex)
        on_edges, on_pairs = np.zeros(nodes, complex), np.zeros((rank, rank), complex)
        for index, band in enumerate(bands.slices):
            paths, basis = (noise.weigh(index, part) for part in (self.tree.paths, self.directions))
            products = gram(current[band])
            flows = self.tree.below(products.T).T
            edges += self.tree.below(paths.T) * self.tree.below(flows)
            space, time = self.tree.below(basis.T).T, flows @ self.directions
            mixed += space[:, i] * time[:, j] + space[:, j] * time[:, i]
            pairs += np.multiply.outer(
                self.directions.T @ basis, self.directions.T @ products @ self.directions
            )
            crossed = current[band].conj().T @ residual[band]
            on_edges += np.einsum("ne,ne->e", self.tree.below(crossed.T), paths)
            on_pairs += (self.directions.T @ crossed @ basis).T
        turned = pairs.transpose(0, 2, 1, 3)
        half = turned[i, j] + turned[j, i]
        square = (half[:, i, j] + half[:, j, i]) * np.outer(self.sizes, self.sizes)
        mixed *= self.sizes
        return (
            np.block([[edges, mixed], [mixed.conj().T, square]]),
            np.append(on_edges, (on_pairs[i, j] + on_pairs[j, i]) * self.sizes),
        )


@dataclass(frozen=True, eq=False)
class Impedance:
    shape: Shape
    matrix: Complexes
    root: Complexes
    """`root @ root^H` is the covariance of the parameters' errors."""
    lengths: Reals
    """The magnitude of each edge's impedance."""
    current: Complexes
    """The spectrum of the currents, less their response to what the fit leaves unexplained."""
    current_noise: Reals


def fit_impedance(samples: Samples) -> Impedance:
    tree, edges = _first_guess(samples)
    bands, nodes, lengths = samples.bands(*samples.unmetered()), samples.nodes, np.abs(edges)
    drop, guess = bands.of_spectrum(samples.drop_spectrum), tree.shared(edges)
    floor = PRECISION * float(np.sqrt(np.mean(abs(drop) ** 2))) + 1e-12
    smooth = linalg.eigh(
        tree.shared(lengths), subset_by_index=(max(nodes - WIDER_RANK, 0), nodes - 1)
    )[1]
    matrix = guess
    spread: Reals = EDGE_SPREAD * lengths
    raw = bands.of_spectrum(samples.current_spectrum)
    rank, freedom = RANK, int(bands.freedom.sum())
    for index in range(PASSES + 1):
        residual = drop - raw @ matrix
        noise = Noise.of(residual, bands, floor)
        if samples.partial or not index:
            series = _exogenous(samples, matrix) if samples.partial else samples.current
            whole = spectrum(series) if samples.partial else samples.current_spectrum
            current, blur = _clean(series, whole, bands, bands.evening(residual), noise)
            missed = drop - current @ guess
        shape = Shape.of(tree, lengths, smooth[:, ::-1][:, :rank], noise)
        rows = _discounted(current, missed, matrix, bands, noise)
        normal = shape.normal_equations(*rows, bands, noise)
        change, root = _posterior(*normal, lengths, spread)
        matrix = guess + shape.matrix(change)
        # Edges that the data moves far get wider priors: the rough lengths have heavy tails.
        moved = abs(change[:nodes]) ** 2 + np.sum(abs(root[:nodes]) ** 2, axis=1)
        spread = np.sqrt(0.6 * (EDGE_SPREAD * lengths) ** 2 + 0.4 * moved)
        if index == PASSES - 1:
            # Unmetered load leaves misfit that no rank removes.
            if nodes <= RANK or samples.partial:
                break
            if _misfit(rows[0], rows[1] - rows[0] @ (matrix - guess), freedom) < WIDER_RATIO:
                break
            rank = WIDER_RANK
    found = np.maximum(abs(edges + change[:nodes]), 0.1 * lengths)
    fit = Impedance(shape, matrix, root, found, whole, blur)
    return _polished(fit, current, drop - current @ matrix, freedom)


def _first_guess(samples: Samples) -> tuple[Tree, Complexes]:
    """A tree with one angle for all edges, and the unmetered load spread evenly."""
    bands, nodes = samples.bands(), samples.nodes
    drop = bands.of_spectrum(samples.drop_spectrum)
    weight = bands.evening(drop)
    drop *= weight
    tree = Tree.of(drop)
    hidden = bands.of(samples.hidden[:, None]) * weight * samples.partial
    flow = tree.below(bands.of_spectrum(samples.current_spectrum) * weight + hidden / (nodes + 1))
    share = tree.paths.sum(axis=0) / (nodes + 1)
    if not abs(flow).max() > 1e-9 or not abs(drop).max() > 1e-12:
        raise ModelError("too little excitation: the currents or the voltages do not move")
    lengths = tree.lengths(drop, flow, 0.3 * share * (1 - share) * np.mean(abs(hidden) ** 2))
    expected = (flow * lengths) @ tree.paths.T
    scale = np.vdot(expected, drop) / np.vdot(expected, expected)
    miss = np.linalg.norm(drop - scale * expected) / np.linalg.norm(expected) / np.sqrt(len(drop))
    if abs(scale) < 4 * miss / np.sqrt(min(nodes, 4)):
        raise ModelError("too little excitation: the voltages do not follow the currents")
    if (scale * np.exp(-0.25j * np.pi)).real < 0:
        raise ModelError("voltages rise with the load: check the currents' direction and phase")
    return tree, scale * lengths


def _exogenous(samples: Samples, matrix: Complexes) -> Complexes:
    """At constant power a current answers its voltage, which would pass for an impedance."""
    answer = samples.drop - samples.current @ matrix
    answer -= answer.mean(axis=0)
    answer *= samples.per_voltage
    np.conjugate(answer, out=answer)
    answer += 1
    answer *= samples.current
    return answer


def _clean(
    series: Complexes, whole: Complexes, bands: Bands, weight: Reals, noise: Noise
) -> tuple[Complexes, Reals]:
    """The currents in bands without their noise, and that noise. The stillest one bounds it."""
    current, size = bands.of_spectrum(whole), np.sqrt(squares(series) / len(series))
    stillest = np.min(np.sqrt(bands.power(current)[-1])[size > 0] / size[size > 0], initial=1)
    blur = size * min(CURRENT_NOISE_RATIO * np.sqrt(noise.hiss.min()), stillest)
    return denoised(current * weight, blur) * (1 / weight), blur


def _discounted(
    current: Complexes, residual: Complexes, matrix: Complexes, bands: Bands, noise: Noise
) -> tuple[Complexes, Complexes]:
    """Transformers' fixed errors grow with a step, so no step tells more than they allow."""
    nodes, current, residual = len(matrix), current.copy(), residual.copy()
    gain = min(GAIN_ERROR, GAIN_ERROR_RATIO * np.sqrt(noise.hiss.min()))
    reach = gain * np.sqrt(np.mean(abs(matrix) ** 2, axis=0) * len(bands.slices))
    movers = np.argsort(-reach * np.sqrt(bands.freedom @ bands.power(current)))[:LARGE_MOVERS]
    effect = current[:, movers] * reach[movers]
    for band, hiss, along in zip(bands.slices, noise.hiss, noise.along, strict=True):
        # The rows times `(1 + effect @ effect^H / noise) ** -0.5`, from the small Gram matrix.
        own = effect[band] * (hiss + np.sum(along - hiss) / nodes) ** -0.5
        values, turn = np.linalg.eigh(gram(own))
        grown = np.sqrt(1 + values.clip(0))
        middle, back = (turn / (grown * (1 + grown))) @ turn.conj().T, own.conj().T
        for rows in (current[band], residual[band]):
            rows -= own @ (middle @ (back @ rows))
    return current, residual


def _posterior(
    normal: Complexes, right: Complexes, lengths: Reals, spread: Reals
) -> tuple[Complexes, Complexes]:
    """The parameters' mean and a root of their covariance. The evidence sizes the departure."""
    nodes, pull = len(lengths), lengths / spread**2
    prior = np.diag(spread**-2) - np.outer(pull, pull) / (COMMON_SPREAD**-2 + pull @ lengths)
    precision = normal[:nodes, :nodes] + prior
    precision[np.diag_indices(nodes)] *= 1 + 1e-12
    edges = linalg.inv(np.linalg.cholesky(precision)).conj().T
    coupling = edges.conj().T @ normal[:nodes, nodes:]
    values, vectors = np.linalg.eigh(normal[nodes:, nodes:] - coupling.conj().T @ coupling)
    values = np.maximum(values, 1e-13 * values[-1] if values[-1] > 0 else 0)
    pairs = np.vstack([-edges @ (coupling @ vectors), vectors])
    seen = abs(pairs.conj().T @ right) ** 2
    widths = DEPARTURES[:, None] ** 2
    evidence = np.sum(seen / (values + 1 / widths) - np.log1p(values * widths), axis=1)
    pairs /= np.sqrt(values + 1 / widths[evidence.argmax()])
    root = np.hstack([np.pad(edges, ((0, len(values)), (0, 0))), pairs])
    return root @ (root.conj().T @ right), root


def _misfit(current: Complexes, residual: Complexes, rows: int) -> float:
    """How many times more of the residual the strongest currents explain than chance would."""
    count = min(current.shape[1], LARGE_MOVERS, rows // 4)
    basis = np.linalg.qr(current[:, np.argsort(-np.linalg.norm(current, axis=0))[:count]])[0]
    explained, whole = (np.sum(abs(part) ** 2) for part in (basis.conj().T @ residual, residual))
    return float(explained / count / max(whole - explained, 1e-300) * (rows - count))


def _polished(fit: Impedance, current: Complexes, residual: Complexes, rows: int) -> Impedance:
    """Where the data is finer than the shape, add the symmetric least-squares fit of the rest."""
    nodes = current.shape[1]
    if rows < nodes + 10:
        return fit
    values, vectors = np.linalg.eigh(gram(current))
    moving = values > 1e-14 * values[-1]
    if not moving.any():
        return fit
    values = np.where(moving, values, 0)
    pull = vectors.conj().T @ (current.conj().T @ residual)
    left = residual - current @ (vectors[:, moving] @ (pull[moving] / values[moving, None]))
    before, after = (float(squares(part).sum()) for part in (residual, left))
    noise = after / (rows - moving.sum())
    if before - after < MISFIT_RATIO * noise * moving.sum():
        return fit
    ridge = noise * values.sum() / (before - after) + 1e-14 * values[-1]
    # `G Z + Z conj(G) = C + C'` is diagonal in the eigenvectors of `G`.
    pull = pull @ vectors.conj()
    rest = vectors @ ((pull + pull.T) / (values[:, None] + values + 2 * ridge)) @ vectors.T
    # A small gain says little of the entries that the currents hardly reach.
    root = fit.root * min(1, 10 * np.sqrt(after / before))
    return replace(fit, matrix=fit.matrix + rest, root=root)
