"""A sum of delayed matrices, M(s) = sum_h M_h exp(-s h): the one type behind A, B, C and D.

A distributed term is a few more terms of the sum. Their keys are profiles in place of delays h.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from operator import add, itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.legendre import legder

from .._kernels.lags import (
    SAME_DELAY,
    Lag,
    Profile,
    Span,
    by_span,
    decay_bound,
    factor_bound,
    factors,
    shifted,
)
from .._kernels.legendre import convolutions, profiles, times_position
from .._linalg.matrices import EPS, Array, Matrix, count_nonzero, norm_bound, to_dense
from .._linalg.pencil import Pencil

#: A sum this small beside its summands is what rounding leaves of an exact zero.
CANCELLED = 64 * EPS
#: Below this |s h|, exp(-s h) is taken as 1 + expm1(-s h), so that 1 - exp(-s h) keeps its digits.
_NEAR_ONE = 0.25


class DelayedMatrix:
    """An immutable sum of delayed matrices, all dense or all sparse (CSC).

    `terms` maps the lumped delays, ascending, and then the profiles to nonzero matrices. Equal
    delays and equal spans are merged.
    """

    __array_ufunc__ = None  # makes ``array @ self`` reach __rmatmul__

    def __init__(
        self,
        terms: Iterable[tuple[Lag, Matrix]],
        shape: tuple[int, int],
        sparse: bool = False,
    ) -> None:
        self.shape, self.sparse = (int(shape[0]), int(shape[1])), sparse
        groups: dict[Lag, list[Matrix]] = {}
        for lag, matrix in _merged_keys(terms):
            groups.setdefault(lag, []).append(sp.csc_array(matrix) if sparse else to_dense(matrix))
        sums = ((lag, _sum(group)) for lag, group in groups.items())
        self.terms: dict[Any, Matrix] = {h: m for h, m in sums if count_nonzero(m)}
        #: Whether any term is distributed.
        self.is_distributed = isinstance(next(reversed(self.terms), None), Profile)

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
        """The positive delays and ends of spans, ascending."""
        if not self.is_distributed:
            return [delay for delay in self.terms if delay > 0]
        ends = (end for span in by_span(self.terms) for end in span if end > 0)
        return distinct_delays([*self.lumped.delays, *ends])

    @property
    def delayed_terms(self) -> dict[Any, Matrix]:
        """The terms that look into the past, lumped or distributed."""
        return {lag: matrix for lag, matrix in self.terms.items() if lag != 0}

    @property
    def lumped(self) -> DelayedMatrix:
        """The lumped terms alone, which are all that is left at infinite frequency."""
        if not self.is_distributed:
            return self
        return self._like((h, m) for h, m in self.terms.items() if not isinstance(h, Profile))

    @property
    def kernels(self) -> dict[Span, list[Matrix]]:
        """For each span, the matrices of its profiles from degree 0 up, zeros included."""
        return {
            span: [self.terms.get(Profile(*span, k), self._zero()) for k in range(degrees[-1] + 1)]
            for span, (_, degrees) in by_span(self.terms).items()
        }

    def kernel_at(self, span: Span, theta: Array) -> Array:
        """Return the dense kernel of one span at k points, with shape (k, rows, columns)."""
        stack = np.array([to_dense(matrix) for matrix in self.kernels[span]])
        return np.tensordot(profiles(span, len(stack), theta), stack, 1)

    def jumps(self) -> DelayedMatrix:
        """Return the limit of s times the distributed terms: the jumps of the kernels."""
        spread = [(x, m / x.length) for x, m in self.terms.items() if isinstance(x, Profile)]
        starts = [(x.start, (-1) ** x.degree * m) for x, m in spread]
        return self._like([*starts, *((x.end, -m) for x, m in spread)])

    def kernel_slopes(self) -> DelayedMatrix:
        """Return the distributed terms whose kernels are the derivatives of ours."""
        terms = []
        for (start, end), matrices in self.kernels.items():
            slopes = legder(np.eye(len(matrices)), scl=2 / (end - start))
            terms += _combined((start, end), slopes, matrices)
        return self._like(terms)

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

    def as_mapping(self) -> dict[Any, Matrix]:
        """Return the terms with the delay 0 always among them, so that the shape is kept."""
        return {0.0: self.instantaneous, **self.terms}

    def magnitude(self) -> Matrix:
        """Return sum_h |M_h|, which bounds the entries of M(s) for Re s >= 0."""
        return sum((abs(matrix) for matrix in self.terms.values()), self._zero())

    def __call__(self, s: complex) -> Matrix:
        """Return M(s), real if `s` is."""
        weights = factors(tuple(self.terms), np.array([s]))[0, 0]
        pairs = zip(self.terms.items(), weights, strict=True)
        return sum((m if h == 0 else m * weight for (h, m), weight in pairs), self._zero())

    def at(self, points: Array) -> Array:
        """Return M(s) at k points as a dense array of shape (k, rows, columns)."""
        if self.is_distributed:
            spread = {x: to_dense(m) for x, m in self.terms.items() if isinstance(x, Profile)}
            weights = factors(list(spread), points)[0]
            return self.lumped.at(points) + np.tensordot(weights, list(spread.values()), 1)
        if not self.delays:
            return np.broadcast_to(to_dense(self.instantaneous), (len(points), *self.shape))
        stack = np.array([to_dense(matrix).ravel() for matrix in self.terms.values()])
        delays = np.array(list(self.terms))
        exponents = -np.multiply.outer(points, delays)
        near = np.multiply.outer(np.abs(points), delays) < _NEAR_ONE
        weights = np.exp(exponents, np.zeros_like(exponents), where=~near)
        np.expm1(exponents, weights, where=near & (delays > 0))
        # The ones go in apart, so that they cancel exactly before the small terms are added.
        values = (near.astype(float) @ stack).astype(weights.dtype)
        values += weights @ stack
        return values.reshape(len(points), *self.shape)

    def with_factors(self, values: dict[float, Array]) -> Array:
        """Return the dense sum_h M_h z_h for k free values z_h in place of each exp(-s h)."""
        known = np.array(list(values))
        total = np.zeros((len(next(iter(values.values()))), *self.shape), dtype=complex)
        for delay, matrix in self.terms.items():
            factor = values[known[np.argmin(np.abs(known - delay))]] if delay else np.ones(1)
            total += np.multiply.outer(factor, to_dense(matrix))
        return total

    def at_most(self, real_part: float) -> DelayedMatrix:
        """Return each term times the most that its factor can be where Re s >= `real_part`."""
        if not real_part:
            return self
        return self._like((h, m * factor_bound(h, real_part)) for h, m in self.terms.items())

    def norm_bound(self, real_part: float = 0.0) -> float:
        """Bound the 2-norm of M(s) where Re s >= `real_part`."""
        return float(sum(norm_bound(m) * factor_bound(h, real_part) for h, m in self.terms.items()))

    def decay_bound(self, real_part: float = 0.0) -> float:
        """Bound the 2-norm of s times the distributed terms, where Re s >= `real_part`."""
        spread = ((x, m) for x, m in self.terms.items() if isinstance(x, Profile))
        return float(sum(norm_bound(m) * decay_bound(x, real_part) for x, m in spread))

    def derivative(self) -> DelayedMatrix:
        """Return the derivative with respect to s."""
        terms: list[tuple[Lag, Matrix]] = [(h, -h * m) for h, m in self.lumped.terms.items()]
        for span, matrices in self.kernels.items():
            terms += _combined(span, -times_position(span, len(matrices)), matrices)
        return self._like(terms)

    def delayed(self, delay: float) -> DelayedMatrix:
        """Return M(s) exp(-s delay). A negative `delay` takes back that much of every term's."""
        return self._like((shifted(h, delay), m) for h, m in self.terms.items())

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
            (lag, _without_residue(first @ second, abs(first) @ abs(second)))
            for g, first in self.terms.items()
            for h, second in right.terms.items()
            if (lag := _in_series(g, h)) is not None
        ]
        if self.is_distributed and right.is_distributed:
            terms += _convolved(self, right)
        return DelayedMatrix(terms, (self.shape[0], right.shape[1]), self.sparse and right.sparse)

    def __rmatmul__(self, other: Matrix) -> DelayedMatrix:
        return DelayedMatrix.constant(other) @ self

    def equals(self, other: DelayedMatrix) -> bool:
        """Tell whether the two agree to rounding."""
        return self.shape == other.shape and not (self - other).terms

    def _like(self, terms: Iterable[tuple[Lag, Matrix]]) -> DelayedMatrix:
        return DelayedMatrix(terms, self.shape, self.sparse)

    def _zero(self) -> Matrix:
        return sp.csc_array(self.shape) if self.sparse else np.zeros(self.shape)


def delay_rate(*delays: float) -> float:
    """Return one over the longest delay: how fast exp(-s h) varies with s. It is inf for none."""
    longest = max(delays, default=0.0)
    return 1 / longest if longest else np.inf


def distinct_delays(delays: Iterable[float]) -> list[float]:
    """Return the delays ascending, those that differ by rounding taken once."""
    return list(dict.fromkeys(_merged_delays(sorted(delays))))


def _merged_delays(ascending: Iterable[float]) -> Iterator[float]:
    """Yield each delay, or the one before it if they differ only by rounding."""
    last = -np.inf
    for delay in ascending:
        if delay - last > SAME_DELAY * abs(delay):
            last = float(delay)
        yield last


def _merged_keys(terms: Iterable[tuple[Lag, Matrix]]) -> list[tuple[Lag, Matrix]]:
    """Sort the terms, and give those whose delays or spans agree to rounding the same key."""
    lumped: list[tuple[Any, Matrix]] = list(terms)
    if len(lumped) < 2 and not (lumped and lumped[0][0]):
        return [(0.0, matrix) for _, matrix in lumped]  # by far the most common case
    spread = [term for term in lumped if isinstance(term[0], Profile)]
    lumped = sorted((x for x in lumped if not isinstance(x[0], Profile)), key=itemgetter(0))
    delays = _merged_delays([delay for delay, _ in lumped])
    lumped = [(delay, matrix) for delay, (_, matrix) in zip(delays, lumped, strict=True)]
    if not spread:
        return lumped
    ends = sorted({end for lag, _ in spread for end in lag.span})
    same = dict(zip(ends, _merged_delays(ends), strict=True))
    spread = [(Profile(same[x.start], same[x.end], x.degree), m) for x, m in spread]
    # A span that rounding cannot tell from a point leaves its mean there.
    if points := [(x.start, m) for x, m in spread if not x.length and not x.degree]:
        lumped = _merged_keys([*lumped, *points])
    return lumped + sorted((term for term in spread if term[0].length), key=itemgetter(0))


def _in_series(first: Lag, second: Lag) -> Lag | None:
    """Return the key of the product of two factors, or None if both are distributed."""
    if isinstance(first, Profile):
        return None if isinstance(second, Profile) else shifted(first, second)
    return shifted(second, first) if isinstance(second, Profile) else first + second


def _convolved(left: DelayedMatrix, right: DelayedMatrix) -> Iterator[tuple[Lag, Matrix]]:
    """Yield the terms of the product of the distributed terms of two matrices."""
    for first, ours in left.kernels.items():
        for second, theirs in right.kernels.items():
            products = [a @ b for a in ours for b in theirs]
            size = reduce(add, map(abs, ours)) @ reduce(add, map(abs, theirs))
            if not count_nonzero(size):
                continue
            for span, weights in convolutions(first, second, (len(ours), len(theirs)), SAME_DELAY):
                # What is below the rounding of the piece's own size would only raise the degree.
                rounding = size * (np.abs(weights[0]).max() * 4 * EPS / CANCELLED)
                for lag, matrix in _combined(span, weights.reshape(len(weights), -1), products):
                    yield lag, _without_residue(matrix, rounding)


def _combined(span: Span, weights: Array, matrices: list[Matrix]) -> list[tuple[Lag, Matrix]]:
    """Return the terms of a span, whose k-th matrix is row k of `weights` times `matrices`."""
    if sp.issparse(matrices[0]):
        sums = list(map(Pencil([sp.csc_array(matrix) for matrix in matrices]).matrix, weights))
    else:
        sums = list(np.tensordot(weights, matrices, 1))
    return [(Profile(*span, degree), matrix) for degree, matrix in enumerate(sums)]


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
