"""scikit-learn's partial least squares, for every number of components at once."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.cross_decomposition import PLSRegression

from dlmp.estimators.arrays import Integers, Reals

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


def validated_slopes(rows: Reals, folds: Integers, kept: Reals, regressors: int) -> Reals:
    """With no intercept, and as many components as best predict each held-out fold of the rows.

    A row has its regressors and then its outputs. Those of `kept` are never held out.
    """
    roots = [np.linalg.qr(rows[folds == fold], mode="r") for fold in range(FOLDS)]
    misses = np.zeros(regressors)
    for fold, held in enumerate(roots):
        fit = _through_zero(np.vstack([*roots[:fold], *roots[fold + 1 :], kept]), regressors)
        misses += fit.misses(*np.hsplit(held, [regressors])).sum(axis=1)
    return _through_zero(np.vstack([*roots, kept]), regressors).slopes(int(misses.argmin()) + 1)


def _through_zero(rows: Reals, regressors: int) -> Components:
    """On as few rows as have the same products, mirrored so that their means are zero."""
    x, y = np.hsplit(np.linalg.qr(rows, mode="r")[:regressors], [regressors])
    # scikit-learn's tests for zero are absolute.
    x_unit, y_unit = (float(np.linalg.norm(part)) / 1e6 or 1 for part in (x, y))
    x, y = np.vstack([x, -x]) / x_unit, np.vstack([y, -y]) / y_unit
    fit = Components.of(x, y, regressors, ITERATIONS)
    return Components(fit.rotations / x_unit, fit.loadings * y_unit)
