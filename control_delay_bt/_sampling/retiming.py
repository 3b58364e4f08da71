"""Moves the delays that lie on no loop toward the inputs or toward the outputs."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._kernels.lags import SAME_DELAY, earliest, shifted
from .._linalg.matrices import Array
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization


def has_delay_in_a_loop(system: Realization) -> bool:
    """Tell whether some state depends on its own past."""
    if not system.A.delays:
        return False
    _, loop = connected_components(sp.csr_array(system.A.magnitude()), connection="strong")
    return any(term[loop[:, None] == loop].any() for term in system.A.delayed_terms.values())


def toward_outputs(system: Realization) -> tuple[Realization, Array]:
    """Return the system on the states x_i(t + c_i), and c: when the inputs first reach each."""
    links, clock = _least_delays(system.A), _least_delays(system.B).min(axis=1)
    while True:
        earlier = np.minimum(clock, (links + clock).min(axis=1, initial=np.inf))
        if np.array_equal(earlier, clock):
            break
        clock = earlier
    reached = np.isfinite(clock)
    clock = np.where(reached, clock, clock[reached].max(initial=0.0))
    A = _retimed(system.A, clock, clock)
    B = _retimed(system.B, clock, np.zeros(system.ninputs))
    C = _retimed(system.C, np.zeros(system.noutputs), clock)
    return Realization(A, B, C, system.D), clock


def toward_inputs(system: Realization) -> tuple[Realization, Array]:
    """Return the system on the states x_i(t - c_i), and c: when the outputs first show each."""
    dual, clock = toward_outputs(system.T)
    return dual.T, clock


def _least_delays(matrix: DelayedMatrix) -> Array:
    least = np.full(matrix.shape, np.inf)
    for lag in sorted(matrix.terms, key=earliest, reverse=True):
        least[matrix.terms[lag] != 0] = earliest(lag)
    return least


def _retimed(matrix: DelayedMatrix, row_clock: Array, column_clock: Array) -> DelayedMatrix:
    terms = []
    for lag, term in matrix.terms.items():
        start, at_zero = earliest(lag) + column_clock, shifted(lag, -earliest(lag))
        delays = start - row_clock[:, None]
        delays[delays <= SAME_DELAY * start] = 0
        for new in np.unique(delays[term != 0]):
            terms.append((shifted(at_zero, new), term * (delays == new)))
    return DelayedMatrix(terms, matrix.shape)
