"""A singular value decomposition that computes its smallest values only when they are asked for."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .matrices import Array

#: From this size on, the eigenvectors of the Gram matrix take well under half the time of an SVD.
_GRAM_SIZE = 64
#: They give a value that is this share of the largest to about six digits.
_GRAM_REACH = 1e-5


class LazySVD:
    """The SVD of a real matrix."""

    def __init__(self, matrix: Array) -> None:
        self._transposed = len(matrix) < matrix.shape[1]
        self._tall = matrix.T if self._transposed else matrix
        self._left: Array | None = None
        size = np.abs(matrix).max(initial=0.0)
        if min(matrix.shape) < _GRAM_SIZE or not size:
            self._decompose()
            return
        scaled = self._tall / size
        squares, vectors = np.linalg.eigh(scaled.T @ scaled)
        kept = np.flatnonzero(squares > _GRAM_REACH**2 * squares[-1])[::-1]
        self._values, self._right = size * np.sqrt(squares[kept]), vectors[:, kept]

    def values(self, count: float) -> Array:
        """Return the `count` largest values, or all if there are fewer."""
        count = int(min(count, self._tall.shape[1]))
        if count > len(self._values):
            self._decompose()
        return self._values[:count]

    def count_above(self, level: float) -> int:
        """Count the values above `level`."""
        unresolved = level < _GRAM_REACH * self._values[0]
        return int(np.sum((self.values(np.inf) if unresolved else self._values) > level))

    def vectors(self, count: int) -> tuple[Array, Array]:
        """Return the first `count` left and right singular vectors, as columns."""
        values, right = self.values(count), self._right[:, :count]
        left = self._tall @ right / values if self._left is None else self._left[:, :count]
        return (right, left) if self._transposed else (left, right)

    def _decompose(self) -> None:
        try:
            self._left, self._values, rows = np.linalg.svd(self._tall, full_matrices=False)
        except np.linalg.LinAlgError:
            self._left, self._values, rows = scipy.linalg.svd(
                self._tall, False, lapack_driver="gesvd"
            )
        self._right = rows.T
