"""Puts rational models of the delays in their place."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._linalg.matrices import Array, equilibrate, is_singular
from .._model.descriptor import semi_explicit
from .._model.rational import Rational
from .._model.realization import Realization

#: Most states of a dense reference model (3 GB).
MAX_STATES = 20_000


@dataclass(frozen=True)
class DelayLine:
    """A state-space model with one input, and one output for each delay that it stands for."""

    A: Array
    B: Array
    C: Array
    D: Array


#: From the delays and their matrices to lines: each with the positions of its delays, and the
#: rows that say which signals pass through it.
Lines = Callable[[list[float], list[Array]], list[tuple[DelayLine, list[int], Array]]]


def substitute(system: Realization, make_lines: Lines) -> Rational:
    """Return the system as a plain one, with its delayed signals fed through rational lines."""
    _check_size(system.nstates, 0)
    form = semi_explicit(system)
    matrix = form.system.system_matrix().stored(False)
    n, size = system.nstates, matrix.shape[1]
    lines = []
    if matrix.delays:
        # Only the states, or the inputs, need a history if the other is never delayed.
        delayed = np.any([term.any(axis=0) for term in matrix.delayed_terms.values()], axis=0)
        used = np.eye(size)[np.repeat([delayed[:n].any(), delayed[n:].any()], [n, size - n])]
        taps = [term @ used.T for term in matrix.delayed_terms.values()]
        lines = [(line, k, rows @ used) for line, k, rows in make_lines(matrix.delays, taps)]
    extra = sum(len(line.A) * len(rows) for line, _, rows in lines)
    _check_size(n, extra)
    # Columns: the line states, then x and u. Rows: the line states, then x and y.
    whole = scipy.linalg.block_diag(np.zeros((extra, extra)), matrix.instantaneous)
    start = 0
    for line, positions, rows in lines:
        eye, own = np.eye(len(rows)), slice(start, start + len(line.A) * len(rows))
        whole[own, own], whole[own, extra:] = np.kron(line.A, eye), np.kron(line.B, rows)
        scale = equilibrate(rows)[1]
        for output, k in enumerate(positions):
            gain = matrix.terms[matrix.delays[k]] * scale @ np.linalg.pinv(rows * scale)
            whole[extra:, own] += np.kron(line.C[output], gain)
            whole[extra:, extra:] += line.D[output] * gain @ rows
        start = own.stop
    split = form.ndifferential
    mass = form.system.dense().E[:split, :split]
    whole[extra : extra + split] = np.linalg.solve(mass, whole[extra : extra + split])
    algebraic = extra + np.arange(split, n)
    if is_singular(whole[np.ix_(algebraic, algebraic)]):
        raise ValueError("At this order the approximated loop is ill-posed; try the next order.")
    if algebraic.size:
        whole -= whole[:, algebraic] @ np.linalg.solve(
            whole[np.ix_(algebraic, algebraic)], whole[algebraic]
        )
    x = np.concatenate([extra + np.arange(split), np.arange(extra)])
    u = y = slice(extra + n, None)
    return Rational(whole[np.ix_(x, x)], whole[x, u], whole[y, x], whole[y, u])


def _check_size(own: int, extra: int) -> None:
    if own + extra > MAX_STATES:
        raise ValueError(
            f"The dense model would have at least {own + extra:,} states, above the limit of "
            f"{MAX_STATES:,}. Lower the order, or use balred_delay, which needs no dense model."
        )
