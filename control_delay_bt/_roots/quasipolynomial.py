"""det Delta of a very small system, written out, which decides its stability in a few operations.

Every step is a proof. Where one fails, as for a root within rounding of the axis, there is no
verdict, and the general methods take over.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.matrices import EPS, Array, subdivided
from .._model.realization import Realization

#: Most states, and most products in one row of the expansion.
_MAX_STATES, _MAX_PRODUCTS = 8, 1000
#: The first frequencies, as shares of the highest that matters, and the most that there may be.
_FIRST_GRID, _MAX_POINTS, _MAX_ROUNDS = np.linspace(0, 1, 100) ** 1.5, 4000, 6
#: The function must keep this many roundings of its terms away from zero.
_ROUNDINGS = 1e5
#: The delayed terms of the highest degree may have this share of the undelayed one.
_MAX_ECHO = 0.99
#: Newton's method starts at these multiples of the bound on the roots, and takes this many steps.
_STARTS = np.outer(np.geomspace(0.8, 0.01, 9), [1, 0.6 + 0.8j, 0.05 + 1j]).ravel()
_NEWTON_STEPS = 20


@dataclass(frozen=True)
class Quasipolynomial:
    """f(s) = sum of ``coefficients[k, j] s^k exp(-s delays[j])``, with ``delays[0] = 0``.

    The undelayed coefficient of the highest degree is 1, and outweighs the others of that degree.
    """

    coefficients: Array
    #: What each coefficient would be if no terms had cancelled.
    sizes: Array
    delays: Array

    @classmethod
    def of(cls, system: Realization) -> Quasipolynomial | None:
        """Expand det Delta of a small, proper, lumped system with no chain near the axis."""
        if system.sparse or system.A.is_distributed or not 0 < system.nstates <= _MAX_STATES:
            return None
        if (terms := _expanded(system)) is None:
            return None
        # Index 1 shows as a degree for each differential equation.
        degree = np.count_nonzero(system.E.any(axis=1))
        paths = sorted({(), *(path for _, path in terms)})
        table = np.zeros((2, degree + 1, len(paths)))
        for (power, path), pair in terms.items():
            table[:, power, paths.index(path)] = pair
        leading = table[0, -1, 0]
        echo = np.abs(table[0, -1, 1:]).sum() + _ROUNDINGS * EPS * table[1, -1].sum()
        if not (degree and echo < _MAX_ECHO * abs(leading) < np.inf):
            return None
        return cls(table[0] / leading, table[1] / abs(leading), np.array([*map(sum, paths)], float))

    @cached_property
    def _radius(self) -> float:
        """From this modulus on, the leading term outweighs all others right of the axis."""
        *lower, highest = (np.abs(self.coefficients) + _ROUNDINGS * EPS * self.sizes).sum(axis=1)
        return 2 * max((c / (2 - highest)) ** (1 / k) for k, c in enumerate(lower[::-1], 1))

    def count_unstable(self) -> int | None:
        """Return the number of roots right of the axis, if it is proven that none lies on it.

        Between two frequencies, f stays within step^2 max|f''| / 8 of its chord. If that keeps it
        from zero, its argument changes as the chord's does.
        """
        omega, degree = self._radius * _FIRST_GRID, len(self.sizes) - 1
        magnitudes = np.abs(self.coefficients)
        bounds = [
            self._derivative(self._derivative(magnitudes, 1), 1).sum(axis=1),
            self.sizes.sum(axis=1),
        ]
        for _ in range(_MAX_ROUNDS):
            values = self._values(self.coefficients, 1j * omega)
            curvature, size = bounds @ np.vander(omega[1:], degree + 1, increasing=True).T
            start, chord = values[:-1], values[1:] - values[:-1]
            nearest = start + chord * np.clip(-(start / chord).real, 0, 1)
            room = np.abs(nearest) - _ROUNDINGS * EPS * size * (1 + self.delays.max() * omega[1:])
            excess = (omega[1:] - omega[:-1]) * np.sqrt(curvature / (8 * np.maximum(room, 0)))
            if (worst := excess.max()) < 1:
                turned = np.angle(values[1:] / start).sum() - np.angle(values[-1] / 1j**degree)
                return round(degree / 2 - turned / np.pi)
            pieces = np.where(excess < 1, 1, np.ceil(np.fmin(2 * excess, 100))).astype(int)
            if np.isnan(worst) or pieces.sum() > _MAX_POINTS:
                break
            omega = subdivided(omega, pieces)
        return None

    def some_unstable_roots(self) -> Array:
        """Return a root right of the axis, if Newton's method soon finds one."""
        s = self._radius * _STARTS
        both = np.array([self.coefficients, self._derivative(self.coefficients, -1)])
        for _ in range(_NEWTON_STEPS):
            step = np.divide(*self._values(both, s))
            s = s - step
            if (found := s[np.abs(step) < np.sqrt(EPS) * s.real]).size:
                return found[:1].real + 1j * np.abs(found[:1].imag)
        return s[:0]

    def _values(self, coefficients: Array, points: Array) -> Array:
        powers = np.vander(points, len(self.sizes), increasing=True)
        return (powers @ coefficients * np.exp(points[:, None] * -self.delays)).sum(axis=-1)

    def _derivative(self, coefficients: Array, sign: int) -> Array:
        """Return the coefficients of the derivative; with `sign` +1, those of a bound on it."""
        result = sign * self.delays * coefficients
        result[:-1] += coefficients[1:] * np.arange(1, len(coefficients))[:, None]
        return result


#: The power of s, and the delays whose sum is that of a term.
_Monomial = tuple[int, tuple[float, ...]]


def _expanded(system: Realization) -> dict[_Monomial, tuple[float, float]] | None:
    """Expand det Delta row by row, into each monomial's coefficient and the size of its parts."""
    matrices: list[tuple[int, tuple[float, ...], list[list[float]]]] = [(1, (), system.E.tolist())]
    matrices += [(0, (h,) if h else (), (-m).tolist()) for h, m in system.A.terms.items()]
    # The minors of the rows so far, by the columns that they use.
    minors: dict[tuple[int, int, tuple[float, ...]], tuple[float, float]] = {(0, 0, ()): (1.0, 1.0)}
    for row in range(system.nstates):
        entries = [(j, x, k, h) for k, h, m in matrices for j, x in enumerate(m[row]) if x]
        if len(minors) * len(entries) > _MAX_PRODUCTS:
            return None
        earlier, minors = minors, {}
        for (used, power, path), (value, size) in earlier.items():
            for column, entry, degree, delay in entries:
                if not used >> column & 1:
                    key = used | 1 << column, power + degree, tuple(sorted(path + delay))
                    sign = -1 if (used >> column).bit_count() % 2 else 1
                    total, whole = minors.get(key, (0.0, 0.0))
                    minors[key] = total + sign * value * entry, whole + size * abs(entry)
    return {(power, path): pair for (_, power, path), pair in minors.items()}
