"""A sum of delayed matrices, M(s) = sum_h M_h exp(-s h): the one type behind A, B, C and D."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import EPS, Array, Matrix, count_nonzero, norm_bound, to_dense

#: Delays this close, relatively, differ by the rounding of a few sums (0.1 + 0.2 and 0.3).
SAME_DELAY = 1e-13
#: A sum this small beside its summands is what rounding leaves of an exact zero.
CANCELLED = 64 * EPS
#: Below this |s h|, exp(-s h) is taken as 1 + expm1(-s h), so that 1 - exp(-s h) keeps its digits.
_NEAR_ONE = 0.25


class DelayedMatrix:
    """An immutable sum of delayed matrices, all dense or all sparse (CSC).

    `terms` maps delays, ascending, to nonzero matrices. Equal delays are merged.
    """

    __array_ufunc__ = None  # makes ``array @ self`` reach __rmatmul__

    def __init__(
        self,
        terms: Iterable[tuple[float, Matrix]],
        shape: tuple[int, int],
        sparse: bool = False,
    ) -> None:
        self.shape, self.sparse = (int(shape[0]), int(shape[1])), sparse
        groups: dict[float, list[Matrix]] = {}
        last = -np.inf
        for delay, matrix in sorted(terms, key=lambda term: term[0]):
            if delay - last > SAME_DELAY * abs(delay):
                last = float(delay)
            groups.setdefault(last, []).append(sp.csc_array(matrix) if sparse else to_dense(matrix))
        sums = ((delay, _sum(group)) for delay, group in groups.items())
        self.terms: dict[float, Matrix] = {h: m for h, m in sums if count_nonzero(m)}

    @classmethod
    def constant(cls, matrix: Matrix) -> DelayedMatrix:
        """Return `matrix` with no delay."""
        return cls([(0.0, matrix)], matrix.shape, sp.issparse(matrix))

    @classmethod
    def zeros(cls, rows: int, columns: int, sparse: bool = False) -> DelayedMatrix:
        """Return the zero matrix."""
        return cls([], (rows, columns), sparse)

    @classmethod
    def block(cls, blocks: Sequence[Sequence[DelayedMatrix | None]]) -> DelayedMatrix:
        """Assemble a block matrix, sparse if any block is. None is a zero block."""
        placed = [(i, j, b) for i, row in enumerate(blocks) for j, b in enumerate(row) if b]
        heights, widths = np.zeros(len(blocks) + 1, int), np.zeros(len(blocks[0]) + 1, int)
        for i, j, part in placed:
            heights[i + 1], widths[j + 1] = part.shape
        tops, lefts = heights.cumsum(), widths.cumsum()
        shape = (tops[-1], lefts[-1])
        sparse = any(part.sparse for _, _, part in placed)
        terms = [
            (delay, _embed(matrix, tops[i], lefts[j], shape, sparse))
            for i, j, part in placed
            for delay, matrix in part.terms.items()
        ]
        return cls(terms, shape, sparse)

    @property
    def delays(self) -> list[float]:
        """The positive delays, ascending."""
        return [delay for delay in self.terms if delay > 0]

    @property
    def delayed_terms(self) -> dict[float, Matrix]:
        """The terms with a positive delay."""
        return {delay: matrix for delay, matrix in self.terms.items() if delay > 0}

    @property
    def instantaneous(self) -> Matrix:
        """The term with no delay, zero if there is none."""
        return self.terms[0.0] if 0.0 in self.terms else self._zero()

    @property
    def T(self) -> DelayedMatrix:
        """The transpose."""
        return DelayedMatrix(
            ((h, m.T) for h, m in self.terms.items()), (self.shape[1], self.shape[0]), self.sparse
        )

    def as_mapping(self) -> dict[float, Matrix]:
        """Return the terms with the delay 0 always among them, so that the shape is kept."""
        return {0.0: self.instantaneous, **self.terms}

    def magnitude(self) -> Matrix:
        """Return sum_h |M_h|, which bounds the entries of M(s) for Re s >= 0."""
        return sum((abs(matrix) for matrix in self.terms.values()), self._zero())

    def __call__(self, s: complex) -> Matrix:
        """Return M(s), real if `s` is."""
        factors = ((m if h == 0 else m * np.exp(-s * h)) for h, m in self.terms.items())
        return sum(factors, self._zero())

    def at(self, points: Array) -> Array:
        """Return M(s) at k points as a dense array of shape (k, rows, columns)."""
        if not self.delays:
            return np.broadcast_to(to_dense(self.instantaneous), (len(points), *self.shape))
        stack = np.array([to_dense(matrix).ravel() for matrix in self.terms.values()])
        delays = np.array(list(self.terms))
        exponents = -np.multiply.outer(points, delays)
        near = np.multiply.outer(np.abs(points), delays) < _NEAR_ONE
        factors = np.exp(exponents, np.zeros_like(exponents), where=~near)
        np.expm1(exponents, factors, where=near & (delays > 0))
        # The ones go in apart, so that they cancel exactly before the small terms are added.
        values = (near.astype(float) @ stack).astype(factors.dtype)
        values += factors @ stack
        return values.reshape(len(points), *self.shape)

    def with_factors(self, factors: dict[float, Array]) -> Array:
        """Return the dense sum_h M_h z_h for k free values z_h in place of each exp(-s h)."""
        known = np.array(list(factors))
        total = np.zeros((len(next(iter(factors.values()))), *self.shape), dtype=complex)
        for delay, matrix in self.terms.items():
            factor = factors[known[np.argmin(np.abs(known - delay))]] if delay else np.ones(1)
            total += np.multiply.outer(factor, to_dense(matrix))
        return total

    def norm_bound(self, real_part: float = 0.0) -> float:
        """Bound the 2-norm of M(s) where Re s >= `real_part`."""
        return float(sum(norm_bound(m) * np.exp(-real_part * h) for h, m in self.terms.items()))

    def derivative(self, order: int = 1) -> DelayedMatrix:
        """Return the derivative with respect to s."""
        return self._like((h, (-h) ** order * m) for h, m in self.terms.items())

    def delayed(self, delay: float) -> DelayedMatrix:
        """Return M(s) exp(-s delay). A negative `delay` takes back that much of every term's."""
        return self._like((add_delays(h, delay), m) for h, m in self.terms.items())

    def stored(self, sparse: bool) -> DelayedMatrix:
        """Return the same matrix in sparse or dense storage."""
        if sparse == self.sparse:
            return self
        return DelayedMatrix(self.terms.items(), self.shape, sparse)

    def map(self, function: Callable[[Matrix], Matrix]) -> DelayedMatrix:
        """Apply a linear `function` to every term."""
        terms = [(h, function(m)) for h, m in (self.terms or {0.0: self._zero()}).items()]
        return DelayedMatrix(terms, terms[0][1].shape, sp.issparse(terms[0][1]))

    def __getitem__(self, key: tuple[Any, Any]) -> DelayedMatrix:
        """Select rows and columns, each by a slice or an index array."""
        return self.map(lambda matrix: matrix[:, key[1]][key[0], :])

    def __neg__(self) -> DelayedMatrix:
        return self * -1.0

    def __mul__(self, factor: float) -> DelayedMatrix:
        return self._like((h, m * factor) for h, m in self.terms.items())

    def __add__(self, other: DelayedMatrix) -> DelayedMatrix:
        terms = [*self.terms.items(), *other.terms.items()]
        return DelayedMatrix(terms, self.shape, self.sparse or other.sparse)

    def __sub__(self, other: DelayedMatrix) -> DelayedMatrix:
        return self + -other

    def __matmul__(self, other: DelayedMatrix | Matrix) -> DelayedMatrix:
        """Return the product, sparse if both factors are."""
        right = other if isinstance(other, DelayedMatrix) else DelayedMatrix.constant(other)
        terms = [
            (g + h, _without_residue(first @ second, abs(first) @ abs(second)))
            for g, first in self.terms.items()
            for h, second in right.terms.items()
        ]
        return DelayedMatrix(terms, (self.shape[0], right.shape[1]), self.sparse and right.sparse)

    def __rmatmul__(self, other: Matrix) -> DelayedMatrix:
        return DelayedMatrix.constant(other) @ self

    def equals(self, other: DelayedMatrix) -> bool:
        """Tell whether the two agree to rounding."""
        return self.shape == other.shape and not (self - other).terms

    def _like(self, terms: Iterable[tuple[float, Matrix]]) -> DelayedMatrix:
        return DelayedMatrix(terms, self.shape, self.sparse)

    def _zero(self) -> Matrix:
        return sp.csc_array(self.shape) if self.sparse else np.zeros(self.shape)


def add_delays(first: float, second: float) -> float:
    """Return the sum, exactly zero where a delay and an advance cancel to rounding."""
    total = first + second
    return 0.0 if abs(total) <= SAME_DELAY * max(abs(first), abs(second)) else total


def delay_rate(*delays: float) -> float:
    """Return one over the longest delay: how fast exp(-s h) varies with s. It is inf for none."""
    longest = max(delays, default=0.0)
    return 1 / longest if longest else np.inf


def distinct_delays(delays: Iterable[float]) -> list[float]:
    """Return the delays ascending, those that differ by rounding taken once."""
    return list(DelayedMatrix(((delay, np.ones((1, 1))) for delay in delays), (1, 1)).terms)


def _sum(matrices: list[Matrix]) -> Matrix:
    first, *rest = matrices
    if not rest:
        return first
    return _without_residue(sum(rest, first), sum(map(abs, rest), abs(first)))


def _without_residue(value: Matrix, size: Matrix) -> Matrix:
    """Zero the entries of `value` that are mere rounding beside `size`, so structure survives."""
    if not sp.issparse(value):
        return np.where(np.abs(value) < CANCELLED * size, 0.0, value)
    kept = sp.csc_array(value.multiply(abs(value) > CANCELLED * size))
    kept.eliminate_zeros()
    return kept


def _embed(matrix: Matrix, top: int, left: int, shape: tuple[int, int], sparse: bool) -> Matrix:
    if sparse:
        entries = sp.coo_array(matrix)
        return sp.csc_array((entries.data, (entries.row + top, entries.col + left)), shape=shape)
    whole = np.zeros(shape)
    whole[top : top + matrix.shape[0], left : left + matrix.shape[1]] = matrix
    return whole
