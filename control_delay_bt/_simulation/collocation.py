"""One step of Radau collocation, also where the step is longer than a delay."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev, legendre

from .._linalg.factorisation import Factorisation
from .._linalg.matrices import Array, Matrix
from .._model.realization import Realization
from .history import chebyshev_rows

#: Up to this many states the stages are solved as one dense system, and with more of them.
_SMALL_STATES = 24
_SMALL_STAGES, _LARGE_STAGES = 11, 7
#: Entries of factors, roughly, that are kept for step lengths that may come again.
_CACHE_ENTRIES = 3e8


class Collocation:
    """Solves E x' = A_0 x + (delayed terms inside the step) + forcing, at the Radau nodes.

    The method is L-stable and its last node is the end of the step, which suits stiff and
    algebraic states. Only the differential states are continuous at the start.
    """

    def __init__(self, system: Realization, ndifferential: int) -> None:
        self._system, self._split = system, ndifferential
        self._small = system.nstates <= _SMALL_STATES
        self.degree = count = _SMALL_STAGES if self._small else _LARGE_STAGES
        self.nodes = (np.sort(legendre.legroots([0] * (count - 1) + [-1, 1])) + 1) / 2
        self.nodes[-1] = 1.0
        points = np.append(0, self.nodes)
        #: From values at 0 and at the nodes to Chebyshev coefficients.
        self._to_series = np.linalg.inv(chebyshev_rows(points, count))
        self._derivative = (
            2 * chebyshev_rows(self.nodes, count - 1) @ chebyshev.chebder(self._to_series)[:, 1:]
        )
        #: The value at 0 of the polynomial through the nodes alone, as an algebraic state has.
        self._backward = chebyshev_rows(np.zeros(1), count - 1)[0] @ np.linalg.inv(
            chebyshev_rows(self.nodes, count - 1)
        )
        self._solvers: dict[float, Callable[[Array], Array]] = {}
        entries = 400 * system.nstates if system.sparse else (count * system.nstates) ** 2
        self._room = int(np.clip(_CACHE_ENTRIES / (entries + 1), 3, 200))

    def inside(self, length: float, delay: Array | float) -> Array:
        """Tell for which nodes the delayed time falls within the step."""
        return self.nodes * length > np.multiply(delay, 1 + 1e-9)

    def step(self, length: float, start: Array, forcing: Array) -> Array:
        """Return the series of the step. `forcing` holds all that is known, at the nodes."""
        start = start.copy()
        start[self._split :] = 0
        rhs = forcing + self._system.A.instantaneous @ start
        for delay, matrix in self._system.A.delayed_terms.items():
            if delay < length:
                rhs[self.inside(length, delay)] += matrix @ start
        changes = self._solver(length)(rhs)
        first = np.zeros(start.shape)
        first[self._split :] = np.tensordot(self._backward, changes[:, self._split :], 1)
        series = self._to_series @ np.concatenate([first[None], changes]).reshape(
            self.degree + 1, -1
        )
        series = series.reshape(-1, *start.shape)
        series[0] += start
        return series

    def _solver(self, length: float) -> Callable[[Array], Array]:
        key = float(f"{length:.13e}")
        solver = self._solvers.pop(key, None)
        if solver is None:
            overlaps = any(self.inside(length, delay).any() for delay in self._system.A.delays)
            solver = self._coupled(length) if self._small or overlaps else self._decoupled(length)
            if len(self._solvers) >= self._room:
                del self._solvers[next(iter(self._solvers))]
        self._solvers[key] = solver
        return solver

    def _coupled(self, length: float) -> Callable[[Array], Array]:
        system, differential = self._system, np.arange(self._system.nstates) < self._split
        terms = [
            (self._derivative / length, system.E),
            (-np.eye(self.degree), system.A.instantaneous),
        ]
        for delay, matrix in system.A.delayed_terms.items():
            if delay < length:
                rows = chebyshev_rows(self.nodes - delay / length, self.degree) @ self._to_series
                rows *= -1.0 * self.inside(length, delay)[:, None]
                terms.append((rows[:, 1:], matrix))
                if not differential.all():
                    terms.append((np.outer(rows[:, 0], self._backward), matrix * ~differential))
        if system.sparse:
            whole = sum(sp.kron(weights, matrix, format="csc") for weights, matrix in terms)
        else:
            size = self.degree * system.nstates
            whole = np.sum([w[:, None, :, None] * m[:, None] for w, m in terms], axis=0)
            whole = whole.reshape(size, size)
        solve = _row_scaled_solver(whole)
        return lambda rhs: solve(rhs.reshape(-1, rhs.shape[2])).reshape(rhs.shape)

    def _decoupled(self, length: float) -> Callable[[Array], Array]:
        """Diagonalise the stages: one factorisation of size n for each conjugate pair."""
        rates, vectors = np.linalg.eig(self._derivative / length)
        upper = rates.imag >= 0
        into, back = np.linalg.inv(vectors)[upper], (vectors * (1 + (rates.imag > 0)))[:, upper]
        E, A0 = self._system.E, self._system.A.instantaneous
        factors = [
            _row_scaled_solver((rate if rate.imag else rate.real) * E - A0) for rate in rates[upper]
        ]

        def solve(rhs: Array) -> Array:
            parts = zip(factors, np.tensordot(into, rhs, 1), strict=True)
            return np.tensordot(back, np.array([stage(part) for stage, part in parts]), 1).real

        return solve


def _row_scaled_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """Factorise with rows of equal size, or a short step would drown the algebraic equations."""
    scale = 1 / np.asarray(abs(matrix).sum(axis=1)).reshape(-1, 1)
    factors = Factorisation(
        sp.diags_array(scale[:, 0]) @ matrix if sp.issparse(matrix) else scale * matrix
    )
    return lambda rhs: factors.solve(scale * rhs)
