"""The matrices of a delay system, without names: what the numerical code works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, Matrix, identity, to_dense
from .delayed_matrix import DelayedMatrix, distinct_delays

#: Above this many states, algorithms that cost n^3 per frequency give way to projection.
LARGE_STATES = 200
#: Entries of Delta held at once: the batch stays in the processor's cache.
_BATCH_ENTRIES = 50_000
#: Up to this size, adding sparse matrices can cost more than factorising their sum.
_PATTERN_STATES = 60_000

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Realization:
    """G(s) = C(s) Delta(s)^-1 B(s) + D(s), with Delta(s) = s E - A(s).

    A and E are both dense or both sparse; B, C and D are dense. E defaults to the identity.
    Nothing may write to the matrices: realizations share them.
    """

    A: DelayedMatrix
    B: DelayedMatrix
    C: DelayedMatrix
    D: DelayedMatrix
    E: Matrix = None
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        sparse = self.A.sparse or sp.issparse(self.E)
        E = identity(self.nstates, sparse) if self.E is None else self.E
        object.__setattr__(self, "E", sp.csc_array(E) if sparse else E)
        for name in "ABCD":
            object.__setattr__(self, name, getattr(self, name).stored(sparse and name == "A"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Realization, (self.A, self.B, self.C, self.D, self.E)

    @classmethod
    def delay_free(cls, A: Matrix, B: Array, C: Array, D: Array) -> Realization:
        """Return the ordinary state-space system (A, B, C, D)."""
        return cls(*(DelayedMatrix.constant(matrix) for matrix in (A, B, C, D)))

    @classmethod
    def static(cls, D: DelayedMatrix) -> Realization:
        """Return the system y = D u, which has no states."""
        zeros = DelayedMatrix.zeros
        return cls(zeros(0, 0), zeros(0, D.shape[1]), zeros(D.shape[0], 0), D)

    @classmethod
    def from_system_matrix(cls, matrix: DelayedMatrix, E: Matrix) -> Realization:
        """Return the system whose [[A, B], [C, D]] is `matrix`."""
        x, rest = slice(E.shape[0]), slice(E.shape[0], None)
        return cls(matrix[x, x], matrix[x, rest], matrix[rest, x], matrix[rest, rest], E)

    @classmethod
    def autonomous(cls, A: DelayedMatrix, E: Matrix = None) -> Realization:
        """Return the system E x' = A x, with no inputs or outputs."""
        n, zeros = A.shape[0], DelayedMatrix.zeros
        return cls(A, zeros(n, 0), zeros(0, n), zeros(0, 0), E)

    def system_matrix(self) -> DelayedMatrix:
        """Return [[A, B], [C, D]]."""
        return DelayedMatrix.block([[self.A, self.B], [self.C, self.D]])

    @property
    def nstates(self) -> int:
        return self.A.shape[0]

    @property
    def ninputs(self) -> int:
        return self.D.shape[1]

    @property
    def noutputs(self) -> int:
        return self.D.shape[0]

    @property
    def sparse(self) -> bool:
        return self.A.sparse

    @property
    def is_large(self) -> bool:
        return self.nstates > LARGE_STATES

    @property
    def delays(self) -> list[float]:
        """The distinct positive delays of A, B, C and D, ascending."""
        return distinct_delays(h for part in (self.A, self.B, self.C, self.D) for h in part.delays)

    @property
    def T(self) -> Realization:
        """The dual system, whose transfer function is the transpose."""
        return Realization(self.A.T, self.C.T, self.B.T, self.D.T, self.E.T)

    def dense(self) -> Realization:
        """Return the same system in dense storage."""
        if not self.sparse:
            return self
        return Realization(self.A.stored(False), self.B, self.C, self.D, to_dense(self.E))

    def transformed(self, left: Matrix, right: Matrix) -> Realization:
        """Return the system with x = right z, and its equations multiplied by `left`."""
        return Realization(
            self.A.map(lambda matrix: left @ (matrix @ right)),
            self.B.map(lambda matrix: left @ matrix),
            self.C.map(lambda matrix: matrix @ right),
            self.D,
            left @ (self.E @ right),
        )

    def characteristic(self, s: complex) -> Matrix:
        """Return Delta(s), dense or sparse like A, and real if `s` is."""
        if not self.sparse or self.nstates > _PATTERN_STATES:
            return s * self.E - self.A(s)
        pattern, entries = self.cached(_common_pattern)
        data = self.weights(np.array([s]))[0] @ entries
        return sp.csc_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)

    @property
    def batch_size(self) -> int:
        """At how many points a dense Delta is held at once."""
        return max(1, _BATCH_ENTRIES // max(self.nstates, 1) ** 2)

    def characteristic_at(self, points: Array) -> Array:
        """Return Delta at k points as a dense array of shape (k, n, n)."""
        stack = np.array([to_dense(matrix).ravel() for matrix in (self.E, *self.A.terms.values())])
        return (self.weights(points) @ stack).reshape(len(points), *self.A.shape)

    def weights(self, points: Array) -> Array:
        """Return, for k points, the factors of E and of each A_h in Delta."""
        factors = [-np.exp(-h * points) if h else np.full(len(points), -1.0) for h in self.A.terms]
        return np.column_stack([points, *factors])

    def cached(self, function: Callable[[Realization], _Result]) -> _Result:
        """Return ``function(self)``, computed once."""
        if function not in self._cache:
            self._cache[function] = function(self)
        return self._cache[function]


def _common_pattern(system: Realization) -> tuple[sp.csc_array, Array]:
    """Return the pattern of Delta, and E and each A_h on it."""
    pattern = sp.csc_array((abs(system.E) + system.A.magnitude()).astype(bool))
    pattern.sort_indices()
    places = pattern.tocoo()
    matrices = (system.E, *system.A.terms.values())
    return pattern, np.array([matrix[places.row, places.col] for matrix in matrices])
