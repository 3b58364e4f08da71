"""The real Takenaka-Malmquist basis of a shift sequence, and its exponentials.

A shift with positive imaginary part stands for a conjugate pair, and gives two basis functions.
The functions are the entries of ``L exp(-t K)``, and ``K + K^T = L^T L``.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array, one_norm

#: |t K| at which the Taylor series below are exact to rounding.
_TAYLOR_RADIUS = 1 / 16
_TAYLOR_TERMS = 9
#: Entries below this are flushed to zero: arithmetic on subnormal numbers is very slow.
_UNDERFLOW = 1e-140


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


class Flow:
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
            change = change @ change + 2 * change
            change[np.abs(change) < _UNDERFLOW] = 0
            self._stages.append(change + eye)

    @property
    def exponential(self) -> Array:
        return self._stages[-1]

    def convolution(self, Z: Array) -> Array:
        """Return the integral of exp(-t K^T) Z exp(-(h - t) K) over [0, h], for all channels.

        K^T acts on the first axis of `Z`, and K on the last.
        """
        size = np.abs(Z).max()
        if size == 0:
            return Z
        power = term = total = Z / size
        for k in range(2, _TAYLOR_TERMS + 1):
            power = on_right(power, self._step / k)
            term = on_left(self._step / k, term) + power
            total = total + term
        for stage in self._stages[:-1]:
            total = on_left(stage, total) + on_right(total, stage)
            total[np.abs(total) < _UNDERFLOW] = 0
        return total * (size * self._time)


def on_left(matrix: Array, array: Array) -> Array:
    """Apply the transpose of `matrix` to the first axis."""
    return (matrix.T @ array.reshape(len(matrix), -1)).reshape(array.shape)


def on_right(array: Array, matrix: Array) -> Array:
    """Multiply the last axis by `matrix`."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])
