"""The posterior of `Z`, from the moves. It is linear in its parameters, so a pass is one solve."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import softmax

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.currents import Currents, unmetered_moves
from dlmp.estimators.phasor.edge_prior import EdgePrior
from dlmp.estimators.phasor.impedance_basis import ImpedanceBasis
from dlmp.estimators.phasor.initial_estimate import InitialEstimate
from dlmp.estimators.phasor.noise import PRECISION, VoltageNoise
from dlmp.estimators.phasor.products import gram, lower_inverse, side_by_side
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.tree import Tree

PASSES = 3
# The departure's rank is the first, and one more for so many nodes, up to the last.
LEAST_RANK, NODES_A_RANK, MOST_RANK = 16, 16, 32
# Transformers' errors are allowed for on this many of the currents that move most.
LARGE_MOVERS = 20
_WIDTHS = np.geomspace(*prior.DEPARTURES, 15) ** 2 / 2
# Of the largest eigenvalue of the departure's normal equations: less is rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Impedance:
    """The fitted bus impedance matrix `Z`, its covariance, and the noise found with it."""

    basis: ImpedanceBasis
    matrix: Complexes
    root: Reals
    """`root @ root.T` is the covariance of the parameters' errors."""
    lengths: Reals
    """The magnitude of each edge's impedance."""
    noise: VoltageNoise
    currents: Currents


def fit_impedance(samples: Samples, earlier: Impedance | None = None) -> Impedance:
    """The posterior of `Z`. `earlier` is the fit before a switching."""
    moves = samples.moves
    floor = PRECISION * float(np.sqrt(np.mean(samples.bands.power(moves.drop)[0]))) + 1e-12
    noise = VoltageNoise.of(moves.drop, samples.bands, floor, None)
    initial = InitialEstimate(samples, noise)
    tree = initial.tree(earlier.basis.tree if earlier else None)
    edges = _edges(initial, tree, earlier)
    matrix = tree.shared(edges.mean)
    beyond = 0 * matrix
    for index in range(PASSES):
        effects = nuisances(samples, matrix, noise, unmetered_moves(samples))
        bands = samples.bands.without(effects)
        missed = bands.of(moves.drop - moves.current @ matrix)
        noise = VoltageNoise.of(missed, bands, floor, noise)
        if samples.partly_metered or index < 2:
            currents = Currents.of(samples, missed, bands, noise)
        if samples.partly_metered:
            bands = samples.bands.without(
                np.hstack([effects, currents.voltage_response]), turned=True
            )
        current = bands.of(currents.clean)
        drop = bands.of(moves.drop)
        if index:
            mended = tree.fitted_to(matrix)
            if not np.array_equal(mended.parent, tree.parent):
                tree, edges = mended, _edges(initial, mended, earlier)
            beyond = matrix - tree.shared(tree.across(tree.across(matrix).T).diagonal())
        start = tree.shared(edges.mean)
        basis = _basis(tree, np.abs(edges.rough), beyond, noise)
        normal, right = basis.normal_equations(current, drop - current @ start, bands, noise)
        change, root = _posterior(normal, right, edges, last=index == PASSES - 1)
        found = start + basis.matrix(change)
        matrix = found + remainder(
            current, drop - current @ found, bands, noise.angle_weight, start
        )
        lengths, edges = edges.refined(change, root)
    lengths = np.maximum(abs(lengths), 0.1 * abs(edges.rough))
    return Impedance(basis, matrix, root, lengths, noise, currents)


def _edges(initial: InitialEstimate, tree: Tree, earlier: Impedance | None) -> EdgePrior:
    edges = EdgePrior.of(initial.impedances(tree))
    return edges.after(tree, earlier.basis, earlier.matrix, earlier.root) if earlier else edges


def _basis(tree: Tree, lengths: Reals, beyond: Complexes, noise: VoltageNoise) -> ImpedanceBasis:
    """A basis for what lay `beyond` the tree, the noise's patterns, and smooth departures."""
    nodes = len(lengths)
    rank = min(LEAST_RANK + nodes // NODES_A_RANK, MOST_RANK, nodes)
    loadings = noise.loadings.reshape(*noise.channels.shape, -1) * np.sqrt(noise.along.sum(axis=0))
    shared = np.hstack(list(loadings[:, 1:] - loadings[:, :1]))
    wanted = np.zeros((nodes, nodes))
    for kind in ((beyond @ beyond.conj().T).real, shared @ shared.T, tree.shared(lengths)):
        # Each kind counts for a tenth of the one before.
        wanted = 10 * wanted + kind / (np.trace(kind) + 1e-300)
    directions = linalg.eigh(wanted, subset_by_index=(nodes - rank, nodes - 1))[1]
    return ImpedanceBasis.of(tree, lengths, directions)


def nuisances(
    samples: Samples, matrix: Complexes, noise: VoltageNoise, unmetered: Complexes
) -> Complexes:
    """Nuisance effects: of unmetered load, and transformers' errors, which grow with a step."""
    bands, moves = samples.bands, samples.moves
    meter_noise = float(np.median(noise.channels[0]))
    reach = np.sqrt(np.mean(abs(matrix) ** 2, axis=0))
    gain = min(prior.GAIN_ERROR, prior.GAIN_ERROR_RATIO * meter_noise) * np.sqrt(len(bands.slices))
    movers = np.argsort(-reach * np.linalg.norm(moves.current, axis=0))[:LARGE_MOVERS]
    unmetered = unmetered * reach.max() * samples.partly_metered
    effects = np.hstack([unmetered, gain * moves.current[:, movers] * reach[movers]])
    return np.asarray(effects / np.sqrt(2) / meter_noise)


def _posterior(normal: Reals, right: Reals, edges: EdgePrior, last: bool) -> tuple[Reals, Reals]:
    """The parameters' mean and a root of their covariance. The evidence sizes the departure."""
    nodes, half = len(edges.mean), len(right) // 2
    own = np.append(np.arange(nodes), half + np.arange(nodes))
    rest = np.setdiff1d(np.arange(len(right)), own)
    of_edges = normal[own]
    precision = of_edges.take(own, axis=1) + edges.precision()
    precision[np.diag_indices(2 * nodes)] *= 1 + 1e-11
    upper = lower_inverse(np.linalg.cholesky(precision)).T
    coupling = upper.T @ of_edges.take(rest, axis=1)
    left = normal[rest].take(rest, axis=1) - coupling.T @ coupling
    pull = right[rest] - right[own] @ upper @ coupling
    # Draws are made along the last pass's principal axes. Any root serves the other passes.
    departure = None if last else _triangular_root(left, pull)
    departure = _principal_root(left, pull) if departure is None else departure
    root = np.zeros_like(normal)
    root[own, : 2 * nodes] = upper
    root[own, 2 * nodes :], root[rest, 2 * nodes :] = -upper @ (coupling @ departure), departure
    return root @ (right @ root), root


def _principal_root(normal: Reals, right: Reals) -> Reals:
    """A root of the departure's covariance, from its own normal equations."""
    values, vectors = np.linalg.eigh(normal)
    values = np.maximum(values, _ROUNDING * max(values[-1], 0))
    seen, widths = (right @ vectors) ** 2, _WIDTHS[:, None]
    evidence = np.sum(seen / (values + 1 / widths) - np.log1p(values * widths), axis=1) / 2
    return np.asarray(vectors / np.sqrt(values + 1 / _mean_width(evidence)))


def _triangular_root(normal: Reals, right: Reals) -> Reals | None:
    """Another root, in a third of the time. None where rounding would count beside the prior."""
    size = len(right)
    if _ROUNDING * np.linalg.norm(normal) * _WIDTHS[-1] > 1e-3:
        return None
    # Bordered so, it turns tridiagonal with `right` along its first axis.
    bordered = np.zeros((size + 1, size + 1), order="F")
    bordered[1:, 0], bordered[1:, 1:] = right, normal.T
    _, along, beside, *_ = linalg.lapack.dsytrd(bordered, lower=1, lwork=32 * (size + 1))
    evidence = []
    for width in _WIDTHS:
        pivots, _, failed = linalg.lapack.dpttrf(along[:0:-1] + 1 / width, beside[:0:-1])
        if failed:
            return None
        evidence.append((beside[0] ** 2 / pivots[-1] - np.log(pivots * width).sum()) / 2)
    precision = normal + np.eye(size) / _mean_width(np.array(evidence))
    return lower_inverse(np.linalg.cholesky(precision)).T


def _mean_width(evidence: Reals) -> float:
    """The mean and not the likeliest: data that is silent on loops does not rule them out."""
    return float(softmax(evidence) @ _WIDTHS)


def remainder(
    current: Complexes, residual: Complexes, bands: Bands, angle_weight: float, start: Complexes
) -> Complexes:
    """A symmetric fit of every entry to what the basis leaves, as large as the evidence asks."""
    power = bands.power(side_by_side(residual))
    spread = np.sqrt(power[:, ::2] + angle_weight**2 * power[:, 1::2]).mean(axis=1)
    weight = bands.per_row(1 / (spread + 1e-300))[:, None]
    current, residual = current * weight, residual * weight
    residual.imag *= angle_weight**2
    values, vectors = np.linalg.eigh(gram(current))
    if not values[-1] > 0:
        return np.zeros_like(vectors)
    values = np.where(values > 1e-14 * values[-1], values, 0)
    # `G Z + Z conj(G) = C + C'` is diagonal in the eigenvectors of `G`.
    pull = vectors.conj().T @ (current.conj().T @ residual) @ vectors.conj()
    pull, both = pull + pull.T, values[:, None] + values
    seen = both > 0
    squares, sizes = abs(pull[seen]) ** 2 / both[seen], both[seen]
    widths = np.append(0, np.geomspace(0.01 / values[-1], 1e3 / np.median(sizes), 20))
    widths = widths.clip(max=(prior.DEPARTURES[1] * np.median(abs(start))) ** 2 / 2)
    evidence = [np.sum(-squares / (1 + w * sizes) - np.log1p(w * sizes)) for w in widths]
    width = widths[np.argmax(evidence)]
    return np.asarray(vectors @ (pull * width / (1 + width * both)) @ vectors.T)
