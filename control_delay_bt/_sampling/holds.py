"""The input between the samples, and delays as whole samples and a fraction."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from .._kernels.lags import SAME_DELAY
from .._linalg.matrices import Array
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization

Hold: TypeAlias = Literal["zoh", "foh"]


def in_samples(normal: Realization, period: float) -> Realization:
    """Return a dense normal form with the sampling period as its unit of time."""
    rates = np.where(normal.E.diagonal() != 0, period, 1.0)[:, None]

    def converted(matrix: DelayedMatrix, factor: Array | float) -> DelayedMatrix:
        terms = ((rounded(h / period), factor * term) for h, term in matrix.terms.items())
        return DelayedMatrix(terms, matrix.shape)

    A, B = converted(normal.A, rates), converted(normal.B, rates)
    return Realization(A, B, converted(normal.C, 1.0), converted(normal.D, 1.0), normal.E)


def rounded(delay: float) -> float:
    """Return a delay that is whole but for rounding, as 0.3 / 0.1 is, as that whole number."""
    whole = float(round(delay))
    return whole if abs(delay - whole) <= SAME_DELAY * delay else delay


def looking_back(delay: float) -> tuple[int, float]:
    """Return j and 0 <= f <= 1 such that the time k - `delay` is k - j + f."""
    delay = rounded(delay)
    return math.ceil(delay), math.ceil(delay) - delay


def held(hold: Hold, back: int, value: Array, moment: Array) -> DelayedMatrix:
    """Return a linear function of the input between u[k - back] and the next sample.

    `value` is what the function makes of a constant input, and `moment` what it makes of one
    that rises from 0 to 1 over that interval.
    """
    if hold == "zoh":
        return DelayedMatrix([(back, value)], value.shape)
    return DelayedMatrix([(back, value - moment), (back - 1, moment)], value.shape)


def sampled_input(hold: Hold, matrix: DelayedMatrix) -> DelayedMatrix:
    """Return sum_h M_h u(k - h) in terms of the samples. At a jump, u has its new value."""
    total = DelayedMatrix.zeros(*matrix.shape)
    for delay, term in matrix.terms.items():
        back, fraction = looking_back(delay)
        total += held(hold, back, term, fraction * term)
    return total


def causal(recurrence: Realization) -> Realization:
    """Remove the term F u[k+1] that a first-order hold leaves, by taking x - F u as the state."""
    if -1 not in recurrence.B.terms:
        return recurrence
    ahead = recurrence.B.terms[-1]
    rest = DelayedMatrix([t for t in recurrence.B.terms.items() if t[0] >= 0], ahead.shape)
    return replace(recurrence, B=rest + recurrence.A @ ahead, D=recurrence.D + recurrence.C @ ahead)
