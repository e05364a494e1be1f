"""scikit-learn's partial least squares, for every number of components at once."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from sklearn.cross_decomposition import PLSRegression

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import ModelError

FOLDS = 4
# A component's direction need not converge: the slopes are least squares on whichever are found.
ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class Components:
    """A partial least squares fit, by component."""

    rotations: Reals
    """(regressors, components)"""
    loadings: Reals
    """(components, outputs)"""

    @classmethod
    def of(cls, x: Reals, y: Reals, count: int, iterations: int = 500) -> "Components":
        """The first `count` components of the columns less their means."""
        for found in range(count, 0, -1):
            # Components that add nothing draw warnings, and validation discards them. Once nothing
            # at all is left to explain, scikit-learn divides by zero: there are no more of them.
            with warnings.catch_warnings(action="ignore"), suppress(ValueError):
                fit = PLSRegression(found, scale=False, max_iter=iterations).fit(x, y)
                none = ((0, 0), (0, count - found))
                return cls(np.pad(fit.x_rotations_, none), np.pad(fit.y_loadings_, none).T)
        raise ModelError("too little excitation: the regression finds no component")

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
    """Slopes through zero, with as many components as best predict each held-out fold.

    A row has its regressors and then its outputs. Those of `kept` are never held out.
    """
    roots = [np.linalg.qr(rows[folds == fold], mode="r") for fold in range(FOLDS)]
    misses = np.zeros(regressors)
    for fold, held in enumerate(roots):
        fit = _through_zero(np.vstack([*roots[:fold], *roots[fold + 1 :], kept]), regressors)
        misses += fit.misses(*np.hsplit(held, [regressors])).sum(axis=1)
    return _through_zero(np.vstack([*roots, kept]), regressors).slopes(int(misses.argmin()) + 1)


def _through_zero(rows: Reals, regressors: int) -> Components:
    """A fit with no intercept, on the rows' QR factor mirrored so that its means are zero."""
    x, y = np.hsplit(np.linalg.qr(rows, mode="r")[:regressors], [regressors])
    # scikit-learn's tests for zero are absolute.
    x_unit, y_unit = (float(np.linalg.norm(part)) / 1e6 or 1 for part in (x, y))
    x, y = np.vstack([x, -x]) / x_unit, np.vstack([y, -y]) / y_unit
    fit = Components.of(x, y, regressors, ITERATIONS)
    return Components(fit.rotations / x_unit, fit.loadings * y_unit)
