"""Exact elimination of algebraic states, by Gaussian steps on pivots that carry no delay."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, count_nonzero, nonzeros_along
from .delayed_matrix import DelayedMatrix
from .realization import Realization

#: A sparse system may always gain this many entries from one step.
_FREE_FILL = 10_000
#: A sparse system with more algebraic states than this keeps them: each step copies the matrix.
_MAX_SPARSE_STEPS = 100


def eliminate(system: Realization, algebraic: Array, diagonal_only: bool = False) -> Realization:
    """Eliminate as many of the `algebraic` states as possible, keeping the order of the others.

    The rows and columns of E with these indices must be zero. The transfer function and the
    roots do not change. A state stays if every pivot holds a delay, or if its removal would
    fill a sparse system in.
    """
    if system.sparse and len(algebraic) > _MAX_SPARSE_STEPS:
        return system
    matrix, E = system.system_matrix(), system.E
    algebraic = np.array(algebraic, dtype=int)
    while (pivot := _pivot(matrix, algebraic, E.shape[0], diagonal_only)) is not None:
        row, column = pivot
        rows, columns = (np.delete(np.arange(size), column) for size in matrix.shape)
        rows[rows == row] = column  # equation `column` takes the place that `row` leaves
        value = float(matrix.instantaneous[row, column])
        update = matrix[rows, [column]] @ (matrix[[row], columns] * (1 / value))
        matrix = matrix[rows, columns] - update
        kept = columns[: E.shape[0] - 1]
        E = E[:, kept][kept, :]
        algebraic = algebraic[algebraic != column]
        algebraic -= algebraic > column
    return Realization.from_system_matrix(matrix, E)


def _pivot(
    matrix: DelayedMatrix, algebraic: Array, nstates: int, diagonal_only: bool
) -> tuple[int, int] | None:
    """Return the largest admissible entry of the algebraic block."""
    if len(algebraic) == 0:
        return None
    block = matrix[algebraic, algebraic].stored(False)
    size = np.abs(block.instantaneous)
    for delayed in block.delayed_terms.values():
        size[delayed != 0] = 0
    if diagonal_only:
        size = np.diag(size.diagonal())
    if matrix.sparse:
        pattern = sp.csc_array(matrix.magnitude())[:nstates, :nstates]
        fill = np.outer(*(nonzeros_along(pattern, axis)[algebraic] for axis in (1, 0)))
        size[fill > max(_FREE_FILL, count_nonzero(pattern))] = 0
    if not size.any():
        return None
    row, column = np.unravel_index(np.argmax(size), size.shape)
    return int(algebraic[row]), int(algebraic[column])
