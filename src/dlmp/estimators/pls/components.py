"""scikit-learn's partial least squares, for every number of components at once."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.cross_decomposition import PLSRegression

from dlmp.estimators.arrays import Reals

FOLDS = 4
# A component's direction need not converge: the slopes are least squares on whichever are found.
ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class Components:
    rotations: Reals
    """(regressors, components)"""
    loadings: Reals
    """(components, outputs)"""

    @classmethod
    def of(cls, x: Reals, y: Reals, count: int, iterations: int = 500) -> "Components":
        """Of the columns less their means."""
        with warnings.catch_warnings():
            # Components that add nothing draw warnings, and validation discards them.
            warnings.simplefilter("ignore")
            fit = PLSRegression(count, scale=False, max_iter=iterations).fit(x, y)
        return cls(fit.x_rotations_, fit.y_loadings_.T)

    def slopes(self, count: int) -> Reals:
        """(regressors, outputs), with the first so many components."""
        return self.rotations[:, :count] @ self.loadings[:count]

    def misses(self, x: Reals, y: Reals) -> Reals:
        """(components, outputs): sums of squares with one component, with two, and so on."""
        left, squares = y.copy(), []
        for scores, loadings in zip((x @ self.rotations).T, self.loadings, strict=True):
            left -= np.outer(scores, loadings)
            squares.append(np.sum(left**2, axis=0))
        return np.array(squares)


def validated_slopes(x: Reals, y: Reals, kept: Reals) -> Reals:
    """With no intercept, and as many components as best predict each held-out fold of rows.

    `kept` has more rows of `x` beside `y`, which are never held out.
    """
    folds = np.arange(len(x)) % FOLDS
    rows = np.hstack([x, y])
    roots = [np.linalg.qr(rows[folds == fold], mode="r") for fold in range(FOLDS)]
    misses = []
    for fold, held in enumerate(roots):
        fit = _through_zero(np.vstack([*roots[:fold], *roots[fold + 1 :], kept]), x.shape[1])
        misses.append(fit.misses(*np.hsplit(held, [x.shape[1]])).sum(axis=1))
    most = min(map(len, misses))
    best = int(np.argmin(np.sum([each[:most] for each in misses], axis=0))) + 1
    fit = _through_zero(np.vstack([*roots, kept]), x.shape[1])
    # If the folds have use for all that they can tell, so has the whole.
    return fit.slopes(best if best < most else len(fit.loadings))


def _through_zero(rows: Reals, regressors: int) -> Components:
    """On as few rows as have the same products, mirrored so that their means are zero."""
    x, y = np.hsplit(np.linalg.qr(rows, mode="r")[:regressors], [regressors])
    size = np.linalg.norm(x)
    rank = int(np.linalg.matrix_rank(x, tol=1e-7 * size))
    if not rank or not y.any():
        return Components(np.zeros((regressors, 1)), np.zeros((1, y.shape[1])))
    # scikit-learn's tests for zero are absolute.
    x_unit, y_unit = size / 1e6, np.linalg.norm(y) / 1e6
    fit = Components.of(np.vstack([x, -x]) / x_unit, np.vstack([y, -y]) / y_unit, rank, ITERATIONS)
    return Components(fit.rotations / x_unit, fit.loadings * y_unit)
