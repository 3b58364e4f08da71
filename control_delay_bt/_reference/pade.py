"""Pade models, in a realization that stays well conditioned at high order."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
import scipy.linalg

from .._api.models.system import as_system
from .._checks import whole_number
from .._linalg.matrices import Array, equilibrate
from .substitution import DelayLine, substitute


def pade_model(sys: Any, n: int) -> ct.StateSpace:
    """Replace every delay by its (n, n) Pade approximant.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace or TransferFunction
        The system.
    n : int
        The order, at most 1000.

    Returns
    -------
    control.StateSpace
        With the states of `sys`, and n more for each independent signal that a delay acts on.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> print(cd.pade_model(cd.delay(2), 1).poles().real.round(6))
    [-1.]
    """
    n = whole_number(n, "n", 0, 1000)

    def lines(delays: list[float], taps: list[Array]) -> list[tuple[DelayLine, list[int], Array]]:
        return [
            (_pade(delay, n), [k], _independent_rows(taps[k])) for k, delay in enumerate(delays)
        ]

    return substitute(as_system(sys), lines, "pade")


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
