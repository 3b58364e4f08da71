"""The cross product M of the two Gramian factors, histories included.

    M = Y^T E X + sum_h Xi_h,      Xi_h = integral of exp(-t K^T) Z_h exp(-(h - t) K) over [0, h],
    Z_h = Y^T A_h X + Y^T B_h L + L^T C_h X + L^T D_h L.

In the paper, where only states are delayed, Z_h is called D.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array, Matrix, nonzeros_along
from .._model.realization import Realization
from .basis import Exponential


def cross_product(
    system: Realization, X: Array, Y: Array, L: Array, exponentials: dict[float, Exponential]
) -> Array:
    """Return M with shape (q, p, m, q), given exp(-h K) for each delay."""
    M = _between(Y, system.E, X)
    for delay, exponential in exponentials.items():
        rows, columns, left, right = _coupling(system, X, Y, L, delay)
        if len(left):
            M[:, rows, columns] += exponential.convolution(left, right).swapaxes(0, 1)
    return M


def _coupling(
    system: Realization, X: Array, Y: Array, L: Array, delay: float
) -> tuple[Array, Array, Array, Array]:
    """Return Z_h, which the histories of one delay contribute to the cross product.

    It comes as the outputs and inputs of the entries of G that the delay touches, and for
    each entry two factors of its q x q block.
    """
    (p, m), q = system.D.shape, len(L)
    # Pairs of factors, of shapes that broadcast to (p, m, rank, q).
    pairs, ones = [], L[None, None, None]
    if delay in system.A.terms:
        A = system.A.terms[delay]
        used = np.flatnonzero(nonzeros_along(A, 1))
        if len(used) < q:
            image = (A @ X.reshape(len(X), m * q))[used].reshape(-1, m, q)
            pairs.append((Y[used].swapaxes(0, 1)[:, None], image.swapaxes(0, 1)[None]))
        else:
            pairs.append((np.eye(q)[None, None], _between(Y, A, X).transpose(1, 2, 0, 3)))
    if delay in system.B.terms:
        pairs.append((np.tensordot(system.B.terms[delay].T, Y, 1).swapaxes(0, 1)[:, :, None], ones))
    if delay in system.C.terms:
        pairs.append((ones, np.tensordot(system.C.terms[delay], X, 1)[:, :, None]))
    if delay in system.D.terms:
        pairs.append((ones, np.multiply.outer(system.D.terms[delay], L)[:, :, None]))
    left, right = (
        np.concatenate([np.broadcast_to(f, (p, m, *f.shape[2:])) for f in side], axis=2)
        for side in zip(*pairs, strict=True)
    )
    rows, columns = np.nonzero(np.sum(left.any(axis=3) & right.any(axis=3), axis=2))
    return rows, columns, left[rows, columns].swapaxes(1, 2), right[rows, columns]


def _between(Y: Array, matrix: Matrix, X: Array) -> Array:
    """Return Y^T matrix X with shape (q, p, m, q)."""
    return np.tensordot(
        Y.T, (matrix @ X.reshape(len(X), X.shape[1] * X.shape[2])).reshape(X.shape), 1
    )
