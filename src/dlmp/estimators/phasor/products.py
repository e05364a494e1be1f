"""Products of complex rows, as real ones where that halves the arithmetic."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from dlmp.common.arrays import Complexes, Reals


def side_by_side(rows: NDArray[Any]) -> Reals:
    """(rows, reals): each complex column as its two parts, mostly with no copy."""
    flat = np.ascontiguousarray(rows).reshape(len(rows), math.prod(rows.shape[1:]))
    return flat.view(float) if np.iscomplexobj(flat) else flat


def mixed(weights: Reals, rows: Complexes) -> Complexes:
    """`weights @ rows`, for which numpy would make the weights complex."""
    return np.asarray(weights @ side_by_side(rows)).view(complex)


def products(rows: Complexes) -> tuple[Complexes, Complexes]:
    """`rows^H @ rows` and `rows.T @ rows`, from one symmetric real product."""
    parts = side_by_side(rows)
    both = (parts.T @ parts).view(complex)
    real, imaginary = both[::2], 1j * both[1::2]
    return real - imaginary, real + imaginary


def gram(rows: Complexes) -> Complexes:
    """`rows^H @ rows`, with half the arithmetic."""
    return products(rows)[0]


def lower_inverse(lower: NDArray[Any]) -> Reals:
    """The inverse of a Cholesky factor."""
    return np.asarray(linalg.lapack.dtrtri(lower.T)[0].T) if len(lower) else lower
