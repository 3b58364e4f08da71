"""The real Takenaka-Malmquist basis of a shift sequence, and its exponentials.

A shift with positive imaginary part stands for a conjugate pair, and gives two basis functions.
The functions are the entries of ``L exp(-t K)``, and ``K + K^T = L^T L``.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtrsyl

from .._linalg.matrices import EPS, Array, one_norm

#: |t K| at which the Taylor series below are exact to rounding.
_TAYLOR_RADIUS = 1 / 16
_TAYLOR_TERMS = 9
#: On such an interval, four Gauss points are exact to rounding too.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
#: Entries below this are flushed to zero: arithmetic on subnormal numbers is very slow.
_UNDERFLOW = 1e-140
_SYLVESTER_BLOCK = 48


def block_starts(shifts: Array) -> Array:
    """Return the first basis index of each shift, and the size of the basis last."""
    return np.append(0, np.cumsum(1 + (shifts.imag > 0)))


def with_conjugates(shifts: Array) -> Array:
    """Return the scalar shifts: each complex one followed by its conjugate."""
    pairs = np.column_stack([shifts, shifts.conjugate()])
    return pairs[np.column_stack([np.ones(len(shifts), dtype=bool), shifts.imag > 0])]


def basis_matrices(shifts: Array) -> tuple[Array, Array]:
    """Return K and the vector L."""
    starts, pair = block_starts(shifts), shifts.imag > 0
    L = np.zeros(starts[-1])
    L[starts[:-1]] = np.sqrt(2 * (1 + pair) * shifts.real)
    K = np.triu(np.outer(L, L), 1) + np.diag(L**2 / 2)
    first, modulus = starts[:-1][pair], np.abs(shifts[pair])
    K[first, first + 1], K[first + 1, first] = modulus, -modulus
    return K, L


def matrix_function(K: Array, L: Array, row: Array) -> Array:
    """Return the function F of K for which ``L F = row``.

    F commutes with K, and K + K^T = L^T L, so it solves ``K^T F + F K = L^T row``.
    """
    return _sylvester(K, K, np.outer(L, row))


def _sylvester(A: Array, B: Array, C: Array) -> Array:
    """Solve A^T X + X B = C for quasi-triangular A and B, in halves: LAPACK alone is slow."""
    if len(A) > len(B):
        return _sylvester(B, A, C.T).T
    if len(B) <= _SYLVESTER_BLOCK:
        solution, scale, _ = dtrsyl(A, B, C, trana="T")
        return solution / scale
    k = len(B) // 2
    k += bool(B[k, k - 1])  # never through the block of a pair
    first = _sylvester(A, B[:k, :k], C[:, :k])
    return np.hstack([first, _sylvester(A, B[k:, k:], C[:, k:] - first @ B[:k, k:])])


def basis_values(shifts: Array, points: Array) -> Array:
    """Return the Laplace transforms ``L (s I + K)^-1`` at k points, with shape (k, basis size)."""
    s, starts, pair = points[:, None], block_starts(shifts), shifts.imag > 0
    # Relative to each shift, so that no time scale can overflow the squares.
    x, damping = s / np.abs(shifts), shifts.real / np.abs(shifts)
    denominator = np.where(pair, x * (x + 2 * damping) + 1, x + 1)
    allpass = np.where(pair, x * (x - 2 * damping) + 1, x - 1) / denominator
    earlier = np.cumprod(np.column_stack([np.ones(len(points)), allpass[:, :-1]]), axis=1)
    common = earlier * (np.sqrt(2 * (1 + pair) * shifts.real) / np.abs(shifts)) / denominator
    values = np.empty((len(points), starts[-1]), dtype=complex)
    values[:, starts[:-1]] = np.where(pair, common * x, common)
    values[:, starts[:-1][pair] + 1] = -common[:, pair]
    return values


def blaschke(shifts: Array, points: Array) -> Array:
    """Return the modulus, right of the axis, of the all-pass that vanishes at the shifts."""
    scalar = with_conjugates(shifts)
    return np.abs((points[:, None] - scalar) / (points[:, None] + scalar.conjugate())).prod(axis=1)


class Exponential:
    """exp(-h K), with the squarings that led to it, which also give integrals against it.

    It squares ``exp(-t K) - I``: squaring the exponential itself would let stiff shifts wipe
    out the slow ones.
    """

    def __init__(self, K: Array, delay: float) -> None:
        doublings = max(0, int(np.ceil(np.log2(delay * one_norm(K) / _TAYLOR_RADIUS))))
        self._time = delay / 2**doublings
        self._step = -self._time * K
        eye = np.eye(len(K))
        change = self._step / _TAYLOR_TERMS
        for k in range(_TAYLOR_TERMS - 1, 0, -1):
            change = self._step @ (eye + change) / k
        self._stages = [change + eye]
        for _ in range(doublings):
            change = _flushed(change @ change + 2 * change)
            self._stages.append(change + eye)

    @property
    def matrix(self) -> Array:
        return self._stages[-1]

    def convolution(self, left: Array, right: Array) -> Array:
        """Return the integral of exp(-t K^T) `left` `right` exp(-(h - t) K) over [0, h].

        The factors are stacks, of shapes (k, q, rank) and (k, rank, q). Over the first short
        interval the integral is a Gauss sum. Each doubling of the interval then doubles the
        rank, so the factors are kept apart for as long as that is cheaper than their product.
        """
        nodes = (_NODES + 1) / 2
        series = np.power.outer(nodes, np.arange(_TAYLOR_TERMS + 1))

        def at_nodes(factor: Array, series: Array) -> Array:
            terms = [factor]
            for k in range(1, _TAYLOR_TERMS + 1):
                terms.append(on_right(terms[-1], self._step / k))
            return np.concatenate(np.tensordot(series, terms, 1), axis=1)

        size = np.abs(left).max(), np.abs(right).max()
        # Both are held as rows, on which the exponentials act from the right.
        left = at_nodes(left.swapaxes(1, 2) / size[0], series * _WEIGHTS[:, None] / 2)
        right = at_nodes(right / size[1], series[::-1])
        stages = self._stages[:-1]
        while stages and 2 * left.shape[1] <= len(self._step):
            stage, *stages = stages
            left = _flushed(np.concatenate([left, on_right(left, stage)], axis=1))
            right = _flushed(np.concatenate([on_right(right, stage), right], axis=1))
        total = _flushed(left.swapaxes(1, 2) @ right)
        for stage in stages:
            total = _flushed(stage.T @ total + on_right(total, stage))
        return total * (size[0] * self._time * size[1])


def _flushed(array: Array) -> Array:
    array += _UNDERFLOW / EPS
    array -= _UNDERFLOW / EPS
    return array


def on_left(matrix: Array, array: Array) -> Array:
    """Apply the transpose of `matrix` to the first axis."""
    return (matrix.T @ array.reshape(len(matrix), -1)).reshape(array.shape)


def on_right(array: Array, matrix: Array) -> Array:
    """Multiply the last axis by `matrix`."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])
