"""The posterior of `Z`, from the moves. It is linear in its parameters, so a pass is one solve."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.model import ModelError
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.currents import Currents
from dlmp.estimators.phasor.edges import Edges
from dlmp.estimators.phasor.noise import PRECISION, Noise, gram
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.shape import Shape
from dlmp.estimators.phasor.tree import Tree, Voltages

PASSES = 3
# The departure has room for the patterns that are left unexplained, within these ranks.
RANKS = (12, 28)
# Transformers' errors are allowed for on this many of the currents that move most.
LARGE_MOVERS = 20
# Meters that are quieter than this share of the usual error have transformers to match.
QUIET = 1 / 100
# Misfit this many times the noise is worth a parameter for every entry of `Z`.
MISFIT_RATIO = 3.0
_DEPARTURES = np.geomspace(*prior.DEPARTURES, 15)


@dataclass(frozen=True, eq=False)
class Impedance:
    shape: Shape
    matrix: Complexes
    root: Reals
    """`root @ root.T` is the covariance of the parameters' errors."""
    lengths: Reals
    """The magnitude of each edge's impedance."""
    noise: Noise
    currents: Currents


def fit_impedance(samples: Samples, earlier: Impedance | None = None) -> Impedance:
    """`earlier` is the fit before a switching."""
    moves, nodes = samples.moves, samples.nodes
    floor = PRECISION * float(np.sqrt(np.mean(samples.bands.power(moves.drop)[0]))) + 1e-12
    noise = Noise.of(moves.drop, samples.bands, floor, None)
    tree, rough = _first_guess(samples, noise, earlier and earlier.shape.tree)
    edges = Edges.of(rough)
    if earlier is not None:
        edges = edges.after(tree, earlier.shape, earlier.matrix, earlier.root)
    smooth = linalg.eigh(
        tree.shared(abs(rough)), subset_by_index=(max(nodes - RANKS[1], 0), nodes - 1)
    )[1][:, ::-1]
    matrix = tree.shared(edges.mean)
    for index in range(PASSES):
        effects = _nuisances(samples, matrix, noise if index else None, noise)
        bands, residual = samples.bands.without(effects), moves.drop - moves.current @ matrix
        missed = bands.of(residual)
        noise = Noise.of(missed, bands, floor, noise)
        if samples.partial or index < 2:
            currents = Currents.of(samples, missed, bands, noise)
        if samples.partial:
            bands = samples.bands.without(np.hstack([effects, currents.answers]))
        current = bands.of(currents.clean)
        # What the cleaning took out of the currents is noise, and moved no voltage.
        missed = bands.of(residual + (currents.own - currents.clean) @ matrix)
        start = tree.shared(edges.mean)
        shape = _shape(tree, abs(rough), smooth, noise)
        normal, right = shape.normal_equations(
            current, missed + current @ (matrix - start), bands, noise
        )
        change, root = _posterior(normal, right, edges)
        matrix = start + shape.matrix(change)
        found, edges = edges.refined(change, root)
    lengths = np.maximum(abs(found), 0.1 * abs(rough))
    fit = Impedance(shape, matrix, root, lengths, noise, currents)
    residual = bands.of(moves.drop) - current @ matrix
    return _polished(fit, current, residual, float(bands.freedom.sum()))


def _first_guess(samples: Samples, noise: Noise, earlier: Tree | None) -> tuple[Tree, Complexes]:
    """A tree with one angle for all edges, and the unmetered load spread evenly."""
    bands, moves, nodes = samples.bands, samples.moves, samples.nodes
    if not abs(moves.current).max() > 1e-9 or not abs(moves.drop).max() > 1e-12:
        raise ModelError("too little excitation: the currents or the voltages do not move")
    weight, count = bands.evening(moves.drop.real)
    drop, trust = moves.drop * weight, noise.trust
    voltages = Voltages.of(noise.evened(drop), 2 * count, noise.channels[0])
    tree = Tree.of(voltages, earlier)
    hidden = moves.hidden[:, None] * weight * samples.partial
    flow = tree.below(moves.current * weight + hidden / (nodes + 1))
    share = tree.paths.sum(axis=0) / (nodes + 1)
    unseen = 0.3 * share * (1 - share) * np.sum(abs(hidden) ** 2)
    lengths = tree.lengths(voltages, (np.sum(abs(flow) ** 2, axis=0) + unseen) / count)
    expected = (flow * lengths) @ tree.paths.T
    causes = np.column_stack([_weighed(unit * expected, trust) for unit in (1, 1j)])
    seen, normal = _weighed(drop, trust), causes.T @ causes
    # With magnitudes alone, loads of one power factor leave the angle open: it is then 45 degrees.
    normal += 1e-3 * np.trace(normal) * np.array([[1, -1], [-1, 1]])
    parts = np.linalg.solve(normal + 1e-300 * np.eye(2), causes.T @ seen)
    explained = np.linalg.norm(causes @ parts) / np.linalg.norm(seen - causes @ parts)
    if not explained * np.sqrt(count * min(nodes, 4)) > 4:
        raise ModelError("too little excitation: the voltages do not follow the currents")
    if parts.sum() < 0:
        raise ModelError("voltages rise with the load: check the currents' direction and phase")
    return tree, complex(*parts) * lengths


def _weighed(drop: Complexes, trust: float) -> Reals:
    return np.append(drop.real, trust * drop.imag)


def _shape(tree: Tree, lengths: Reals, smooth: Reals, noise: Noise) -> Shape:
    """Misfit shows among the noise's patterns. The tree's smoothest directions fill up."""
    loadings = noise.loadings.reshape(*noise.channels.shape, -1) * np.sqrt(noise.along.sum(axis=0))
    both = np.hstack(list(loadings[:, 1:] - loadings[:, :1]))
    count = noise.loadings.shape[1]
    left = np.linalg.svd(both, full_matrices=False)[0][:, :count]
    rank = min(max(count + RANKS[0] // 2, RANKS[0]), RANKS[1], len(lengths))
    return Shape.of(tree, lengths, np.hstack([left, smooth]), rank)


def _nuisances(samples: Samples, matrix: Complexes, _: object, noise: Noise) -> Complexes:
    """What the unmetered load may do, and the transformers' errors, which grow with a step."""
    bands, moves = samples.bands, samples.moves
    hiss = float(np.median(noise.channels[0]))
    reach = np.sqrt(np.mean(abs(matrix) ** 2, axis=0))
    gain = min(2 * prior.TRANSFORMER_ERROR, 2 * hiss / QUIET) * np.sqrt(len(bands.slices))
    movers = np.argsort(-reach * np.linalg.norm(moves.current, axis=0))[:LARGE_MOVERS]
    unmetered = np.column_stack([3 * moves.hidden, 0.3 * samples.common_moves]) * reach.max()
    effects = np.hstack([unmetered, gain * moves.current[:, movers] * reach[movers]])
    return np.asarray(effects / np.sqrt(2) / hiss)


def _posterior(normal: Reals, right: Reals, edges: Edges) -> tuple[Reals, Reals]:
    """The parameters' mean and a root of their covariance. The evidence sizes the departure."""
    nodes, half = len(edges.mean), len(right) // 2
    own = np.append(np.arange(nodes), half + np.arange(nodes))
    rest = np.setdiff1d(np.arange(len(right)), own)
    precision = normal[np.ix_(own, own)] + edges.precision()
    precision[np.diag_indices(2 * nodes)] *= 1 + 1e-11
    upper = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=1)[0].T
    coupling = upper.T @ normal[np.ix_(own, rest)]
    values, vectors = np.linalg.eigh(normal[np.ix_(rest, rest)] - coupling.T @ coupling)
    values = np.maximum(values, 1e-13 * values[-1] if values[-1] > 0 else 0)
    root = np.zeros_like(normal)
    root[own, : 2 * nodes] = upper
    root[own, 2 * nodes :], root[rest, 2 * nodes :] = -upper @ (coupling @ vectors), vectors
    seen, widths = (right @ root[:, 2 * nodes :]) ** 2, _DEPARTURES[:, None] ** 2 / 2
    evidence = np.sum(seen / (values + 1 / widths) - np.log1p(values * widths), axis=1) / 2
    # The mean width and not the likeliest: data that is silent on loops does not rule them out.
    chances = np.exp(evidence - evidence.max())
    root[:, 2 * nodes :] /= np.sqrt(values + chances.sum() / (chances @ widths))
    return root @ (right @ root), root


def _polished(fit: Impedance, current: Complexes, residual: Complexes, rows: float) -> Impedance:
    """Where the data is finer than the shape, add the symmetric least-squares fit of the rest."""
    if rows < current.shape[1] + 10:
        return fit
    values, vectors = np.linalg.eigh(gram(current))
    moving = values > 1e-14 * values[-1]
    if not moving.any():
        return fit
    values = np.where(moving, values, 0)
    pull = vectors.conj().T @ (current.conj().T @ residual)
    left = residual - current @ (vectors[:, moving] @ (pull[moving] / values[moving, None]))
    before, after = (float(np.linalg.norm(part)) ** 2 for part in (residual, left))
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
