"""The cross product M of the two Gramian factors, histories included.

    M = Y^T E X + sum_h Xi_h,      Xi_h = integral of exp(-t K^T) Z_h exp(-(h - t) K) over [0, h],
    Z_h = Y^T A_h X + Y^T B_h L + L^T C_h X + L^T D_h L.

In the paper, where only states are delayed, Z_h is called D.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._linalg.matrices import Array, Matrix, nonzeros_along
from .._model.realization import Realization
from .exponential import Exponential


def cross_product(
    system: Realization, X: Array, Y: Array, L: Array, exponentials: dict[float, Exponential]
) -> Array:
    """Return M with shape (q, p, m, q), given exp(-h K) for each delay."""
    M = _between(Y, system.E, X)
    entries = M.transpose(1, 2, 0, 3)
    for delay, exponential in exponentials.items():
        for touched, left, right in _couplings(system, X, Y, L, delay):
            if left.size and right.size:
                entries[touched] += exponential.convolution(left, right)
    return M


def _couplings(
    system: Realization, X: Array, Y: Array, L: Array, delay: float
) -> Iterator[tuple[tuple[Array, ...], Array, Array]]:
    """Yield the terms of Z_h, which the histories of one delay contribute to the cross product.

    Each comes as the entries of G that it touches, and the two factors of their q x q blocks.
    """
    m, q = X.shape[1:]
    if delay in system.A.terms:
        A = system.A.terms[delay]
        used = np.flatnonzero(nonzeros_along(A, 1))
        if len(used) <= q:
            left, right = Y[used], (A @ X.reshape(len(X), m * q))[used].reshape(-1, m, q)
            rows, columns = (np.flatnonzero(part.any(axis=(0, 2))) for part in (left, right))
            left, right = left.swapaxes(0, 1)[rows, None], right.swapaxes(0, 1)[columns]
            yield np.ix_(rows, columns), left, right
        else:
            Z = _between(Y, A, X).transpose(1, 2, 0, 3)
            touched = np.nonzero(Z.any(axis=(2, 3)))
            yield touched, np.eye(q), Z[touched]
    if delay in system.B.terms:
        left = system.B.terms[delay].T @ Y.swapaxes(0, 1)
        touched = np.nonzero(left.any(axis=2))
        yield touched, left[touched][:, None], L[None]
    if delay in system.C.terms:
        right = np.tensordot(system.C.terms[delay], X, 1)
        touched = np.nonzero(right.any(axis=2))
        yield touched, L[None], right[touched][:, None]
    if delay in system.D.terms:
        touched = np.nonzero(D := system.D.terms[delay])
        yield touched, L[None], D[touched][:, None, None] * L


def _between(Y: Array, matrix: Matrix, X: Array) -> Array:
    """Return Y^T matrix X with shape (q, p, m, q)."""
    return np.tensordot(
        Y.T, (matrix @ X.reshape(len(X), X.shape[1] * X.shape[2])).reshape(X.shape), 1
    )
