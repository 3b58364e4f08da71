"""The numerator and denominator of a small delay-free SISO system, in exact arithmetic.

Coefficients from computed roots lose their digits when the roots are far apart or repeated. A
float is a fraction, so the determinants can be expanded with no rounding at all, at any scale.
What remains is to recognise the rounding that the matrices came with.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, zip_longest

import numpy as np

from .._linalg.matrices import Array
from .._model.delayed_matrix import CANCELLED
from .._model.realization import Realization

#: A tidier formula must agree this closely with the exact one, so that no printed digit is lost.
AGREEMENT = 1e-6
#: If a few roundings move the denominator by more than this, they may swamp a true numerator.
_WELL_CONDITIONED = 1e-10
#: A coefficient is tested against this many random roundings, since one may happen to spare it.
_TRIALS = 2

#: Coefficients from the constant up.
Polynomial = list[Fraction]


@dataclass(frozen=True)
class Ratio:
    """A quotient of polynomials."""

    numerator: Polynomial
    denominator: Polynomial

    @property
    def rates(self) -> list[Fraction]:
        """The values of |s| at which neighbouring terms are equal: they span the nonzero roots."""
        rates = []
        for polynomial in (self.numerator, self.denominator):
            logs = [(k, _log2(c)) for k, c in enumerate(polynomial) if c]
            rates += [Fraction(2) ** round((a - b) / (k - j)) for (j, a), (k, b) in pairwise(logs)]
        return sorted(set(rates))

    def agrees(self, other: Ratio, rates: Sequence[Fraction], tolerance: float) -> bool:
        """Tell whether the two differ by at most the share `tolerance` wherever |s| is a rate."""
        ours = _product(self.numerator, other.denominator)
        theirs = _product(other.numerator, self.denominator)
        difference = [a - b for a, b in zip_longest(ours, theirs, fillvalue=Fraction(0))]
        return any(self.denominator) and all(
            max(_sizes(difference, rate)) <= Fraction(tolerance) * max(_sizes(ours, rate))
            for rate in rates
        )

    def without_negligible_terms(self, rates: Sequence[Fraction], tolerance: float) -> Ratio:
        """Drop the terms that are below the share `tolerance` of another at each of the rates."""

        def trimmed(polynomial: Polynomial) -> Polynomial:
            sizes = [_sizes(polynomial, rate) for rate in rates]
            floors = [Fraction(tolerance) * max(row) for row in sizes]
            return [
                c * any(row[k] > floor for row, floor in zip(sizes, floors, strict=True))
                for k, c in enumerate(polynomial)
            ]

        return Ratio(trimmed(self.numerator), trimmed(self.denominator))


def ratio_of(system: Realization, rate: Fraction) -> Ratio:
    """Return the transfer function, less the coefficients that rounding alone could have made.

    Those are the ones that change by their own size when every entry of the matrices moves by a
    few roundings. `rate` is a typical |s|, for a system such as 1/s that has none of its own.
    """
    matrix = system.system_matrix().instantaneous
    mass = np.pad(system.E, (0, 1))
    exact = _exact_ratio(mass, matrix)
    numerator, denominator = exact.numerator, exact.denominator
    random = np.random.default_rng(0)
    for _ in range(_TRIALS):
        factors = 1 + CANCELLED * random.uniform(-1, 1, (2, *matrix.shape))
        moved = _exact_ratio(mass * factors[0], matrix * factors[1])
        numerator = _unmoved(numerator, moved.numerator)
        denominator = _unmoved(denominator, moved.denominator)
    tidy, one = Ratio(numerator, denominator), [Fraction(1)]
    rates = tidy.rates or [rate]
    if any(numerator):
        return tidy if tidy.agrees(exact, rates, AGREEMENT) else exact
    poles = Ratio(one, denominator)
    return tidy if poles.agrees(Ratio(one, moved.denominator), rates, _WELL_CONDITIONED) else exact


def _unmoved(polynomial: Polynomial, moved: Polynomial) -> Polynomial:
    return [c * (abs(other - c) < abs(c)) for c, other in zip(polynomial, moved, strict=True)]


def _exact_ratio(mass: Array, matrix: Array) -> Ratio:
    """Expand G = -det [[s E - A, -B], [-C, -D]] / det(s E - A)."""
    numerator = [-c for c in _pencil_determinant(mass, matrix)]
    return Ratio(numerator, _pencil_determinant(mass[:-1, :-1], matrix[:-1, :-1]))


def _pencil_determinant(mass: Array, matrix: Array) -> Polynomial:
    """Return det(s mass - matrix), by Newton's interpolation at s = 0, 1, 2, ..."""
    n = len(matrix)
    rows = [[Fraction(float(x)) for x in row] for row in np.hstack([mass, matrix])]
    scales = [max(x.denominator for x in row) for row in rows]  # powers of two
    whole = [[int(x * scale) for x in row] for row, scale in zip(rows, scales, strict=True)]
    values = [
        _determinant([[s * row[j] - row[n + j] for j in range(n)] for row in whole])
        for s in range(n + 1)
    ]
    differences = []
    for k in range(n + 1):
        differences.append(Fraction(values[0], math.factorial(k) * math.prod(scales)))
        values = [b - a for a, b in pairwise(values)]
    result = [differences[n]]
    for k in reversed(range(n)):
        result = _product(result, [Fraction(-k), Fraction(1)])
        result[0] += differences[k]
    return result


def _determinant(rows: list[list[int]]) -> int:
    """Return the determinant by Bareiss's elimination, in which every division is exact."""
    sign, pivot = 1, 1
    while rows:
        k = next((k for k, row in enumerate(rows) if row[0]), None)
        if k is None:
            return 0
        top = rows.pop(k)
        rows = [
            [(top[0] * x - row[0] * y) // pivot for x, y in zip(row[1:], top[1:], strict=True)]
            for row in rows
        ]
        sign, pivot = sign * (-1) ** k, top[0]
    return sign * pivot


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    result = [Fraction(0)] * (len(first) + len(second) - 1)
    for j, a in enumerate(first):
        for k, b in enumerate(second):
            result[j + k] += a * b
    return result


def _sizes(polynomial: Polynomial, rate: Fraction) -> list[Fraction]:
    return [abs(c) * rate**k for k, c in enumerate(polynomial)]


def _log2(value: Fraction) -> float:
    return math.log2(abs(value.numerator)) - math.log2(value.denominator)
