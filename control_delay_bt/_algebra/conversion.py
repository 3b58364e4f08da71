"""Realizations of transfer matrices, and of the dead times on their entries."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._model.delayed_matrix import DelayedMatrix
from .._model.parsing import parse_matrix
from .._model.realization import Realization
from .connections import block_diagonal, gain, select, weighted
from .minimal import minimal_part


def with_entry_delays(system: Realization, delays: Array) -> Realization:
    """Delay each entry of the transfer matrix, with as few extra states as possible."""
    (p, m), by_output = delays.shape, delays.min(axis=1)
    if np.all(delays == delays[0]):
        return weighted(np.eye(p), system, diagonal_delay(delays[0]))
    if np.all(delays == by_output[:, None]):
        return weighted(diagonal_delay(by_output), system, np.eye(m))
    options = [_by_columns(system.T, delays.T).T, _by_columns(system, delays)]
    rest = delays - by_output[:, None]
    if np.allclose(rest, rest[0], rtol=0, atol=1e-14 * delays.max()):
        options.append(weighted(diagonal_delay(by_output), system, diagonal_delay(rest[0])))
    return min(options, key=lambda option: option.nstates)


def diagonal_delay(delays: Array) -> DelayedMatrix:
    """Return diag(exp(-s delays))."""
    terms = [(delay, np.diag(1.0 * (delays == delay))) for delay in np.unique(delays)]
    return DelayedMatrix(terms, (len(delays), len(delays)))


def _by_columns(system: Realization, delays: Array) -> Realization:
    p, m = system.D.shape
    columns = [
        weighted(diagonal_delay(delays[:, j]), select(system, range(p), [j]), np.eye(1))
        for j in range(m)
    ]
    whole = block_diagonal([minimal_part(column) for column in columns])
    return minimal_part(weighted(np.tile(np.eye(p), m), whole, np.eye(m)))


def from_polynomials(numerators: Any, denominators: Any, name: str) -> Realization:
    """Return the transfer matrix whose entries have these coefficients, highest power first."""
    p, m = len(numerators), len(numerators[0])
    entries = [
        _companion(*(parse_matrix(part[i][j], name) for part in (numerators, denominators)))
        for i in range(p)
        for j in range(m)
    ]
    if len(entries) == 1:
        return entries[0]
    gather, spread = np.kron(np.eye(p), np.ones(m)), np.tile(np.eye(m), p).T
    # Entries that share an integrator must share its state, or no loop could stabilise it.
    return minimal_part(weighted(gather, block_diagonal(entries), spread))


def _companion(numerator: Array, denominator: Array) -> Realization:
    """Realize numerator/denominator on the states (s/rate)^k w, where denominator(s) w = u."""
    num, den = (np.trim_zeros(poly, "f")[::-1] for poly in (numerator, denominator))
    if num.size == 0:
        return gain(np.zeros((1, 1)))
    rate = _typical_root(den) or _typical_root(num) or 1.0
    num, den = (poly * rate ** np.arange(len(poly)) for poly in (num, den))
    num, den = num / den[-1], den / den[-1]
    if len(num) > len(den):
        # Improper: the highest derivative is an algebraic state, and denominator(s) w = u stays.
        n = len(num)
        A, E = rate * np.eye(n, k=1), np.diag(1.0 * (np.arange(n) < n - 1))
        A[-1, : len(den)] = -den
        system = Realization.delay_free(A, np.eye(n)[:, -1:], num[None], np.zeros((1, 1)))
        return replace(system, E=E)
    n = len(den) - 1
    num = np.pad(num, (0, n + 1 - len(num)))
    A, B = rate * np.eye(n, k=1), np.zeros((n, 1))
    A[n - 1 :], B[n - 1 :] = -rate * den[:-1], rate
    return Realization.delay_free(A, B, (num[:-1] - num[-1] * den[:-1])[None], num[None, -1:])


def _typical_root(ascending: Array) -> float:
    """Return the power of two nearest the geometric mean of the nonzero roots, or 0 if none."""
    coefficients = np.trim_zeros(ascending)
    if len(coefficients) < 2:
        return 0.0
    return 2.0 ** round(np.log2(abs(coefficients[0] / coefficients[-1])) / (len(coefficients) - 1))
