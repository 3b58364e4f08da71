"""Pade models, in a realization that stays well conditioned at high order."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._linalg.matrices import Array, equilibrate
from .._model.rational import Rational
from .._model.realization import Realization
from .substitution import DelayLine, substitute


def with_pade(system: Realization, n: int) -> Rational:
    """Return the model with every delay replaced by its (n, n) approximant."""

    def lines(delays: list[float], taps: list[Array]) -> list[tuple[DelayLine, list[int], Array]]:
        return [
            (_pade(delay, n), [k], _independent_rows(taps[k])) for k, delay in enumerate(delays)
        ]

    return substitute(system, lines)


def _pade(delay: float, n: int) -> DelayLine:
    """Return the approximant as a lossless ladder, which needs no polynomial coefficients.

    exp(-x) = (1 - t)/(1 + t) with t = tanh(x/2), and cutting the continued fraction
    t = 1/(2/x + 1/(6/x + 1/(10/x + ...))) after n terms gives the approximant. That is a
    tridiagonal system in 1/x, so A is the inverse of a matrix of condition about n^2.
    """
    if n == 0:
        return DelayLine(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    terms = 4.0 * np.arange(n) + 2
    links = 1 / np.sqrt(terms[:-1] * terms[1:])
    ladder = np.diag(links, 1) - np.diag(links, -1)
    ladder[0, 0] = -0.5
    inverse = np.linalg.inv(ladder)
    B, C = inverse[:, :1] / np.sqrt(delay), inverse[:1] / np.sqrt(delay)
    return DelayLine(inverse / delay, B, C, np.full((1, 1), (-1.0) ** n))


def _independent_rows(matrix: Array) -> Array:
    """Return as few rows of `matrix` as span them all."""
    rows, columns = equilibrate(matrix)
    R, order = scipy.linalg.qr((rows[:, None] * matrix * columns).T, mode="r", pivoting=True)
    rank = np.sum(np.abs(R.diagonal()) > 1e-13 * abs(R[0, 0]))
    chosen = matrix[np.sort(order[:rank])]
    return chosen / np.abs(chosen).max(axis=1, keepdims=True)
