"""A large system projected on one real basis that grows where its residuals are largest.

E and every A_h are projected, so the delays stay exact. The basis grows from residuals that are
preconditioned by a few real factorisations, which are reused throughout.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._linalg.factorisation import Factorisation
from .._linalg.matrices import Array, count_nonzero, largest_gain, norm_bound
from .._model.delayed_matrix import DelayedMatrix, delay_rate
from .._model.descriptor import count_algebraic
from .._model.realization import LARGE_STATES, Realization

logger = logging.getLogger(__name__)

#: A real factorisation preconditions the points within this factor of its own frequency.
_REACH = 60.0
#: A direction is new if this share of it lies outside the basis.
_NEW_DIRECTION = 1e-9
#: Rows whose Gram matrix is this well conditioned are orthonormalised by it, all at once.
_CLEARLY_INDEPENDENT = 1e-10
#: Rows of the random sketch that measures residuals to about ten per cent.
_SKETCH_ROWS = 128
#: Algebraic states are all kept, so only a few are allowed.
MAX_ALGEBRAIC = 50
#: Steps in which the residual must fall tenfold, before exact solves replace the cheap ones.
_PATIENCE = 10
#: Points at which the residual is measured after each step.
_WATCHED = 40


class Preconditioners:
    """Real factorisations of Delta, made when a frequency has none near it."""

    def __init__(self, system: Realization) -> None:
        self._system = system
        self._factors: dict[float, Factorisation] = {}
        self._offered: Factorisation | None = None
        #: A bound on the fastest rate of the system, roughly.
        self.fast = system.A.norm_bound() / norm_bound(system.E)

    def offer(self, factors: Factorisation) -> None:
        """Take those of Delta(0) with its delayed terms at their worst, to spare the first ones."""
        self._offered = factors

    @cached_property
    def slow(self) -> float:
        """About the modulus of the smallest root, or less, but not zero."""
        system = self._system
        # Rounding alone moves a root at zero by eps * fast, so no shift can be much nearer.
        floor = 1e-12 * self.fast
        factors = self._offered or factorise_near(system, floor, floor)
        vector = np.random.default_rng(0).standard_normal(system.nstates)
        for _ in range(2):
            vector = factors.solve(system.E @ vector / np.linalg.norm(vector))
        rate = slow = 1 / float(np.linalg.norm(vector))
        if slow < 100 * floor:  # an integrator would drown every other direction
            rate = slow = min(1e-7 * self.fast, delay_rate(*system.delays))
            factors = factorise_near(system, slow, slow)
        elif self._offered:  # they serve as far up as those of Delta(0) itself would
            images = system.A(0.0) @ vector, system.E @ vector
            rate = max(slow, abs(float(vector @ images[0] / (vector @ images[1]))))
        self._factors[rate] = factors
        return slow

    def near(self, s: complex) -> Factorisation:
        """Return a factorisation that approximates that of Delta(s)."""
        rate = max(abs(s), self.slow, min(self._factors))
        nearest = min(self._factors, key=lambda other: abs(np.log(other / rate)))
        if not 1 / _REACH < nearest / rate < _REACH:
            nearest = rate
            self._factors[rate] = factorise_near(self._system, rate, rate)
        return self._factors[nearest]


def factorise_near(system: Realization, s: complex, scale: float) -> Factorisation:
    """Factorise Delta(s), or Delta right beside `s` if that is a root."""
    s = s if s.imag else s.real
    if system.is_large:
        logger.debug("factorising %d states at s = %s", system.nstates, s)
    try:
        return system.factorised(s)
    except np.linalg.LinAlgError:
        return system.factorised(s + 1e-6 * scale)


@dataclass(frozen=True)
class Residuals:
    """Frobenius norms at k points: of the two residuals and the two solutions."""

    primal: Array
    dual: Array
    states: Array
    costates: Array
    #: The largest singular value of the projected G.
    gains: Array


class Projection:
    """The Galerkin projection of a large normal form."""

    def __init__(self, system: Realization, preconditioners: Preconditioners) -> None:
        self.system, self.preconditioners = system, preconditioners
        n = system.nstates
        self.capacity = min(LARGE_STATES, n // 2)
        self.size = 0
        self._rows = np.empty((self.capacity, n))  # pages that are never written cost nothing
        self._matrices = [system.E, *system.A.terms.values()]
        self._symmetric = [not count_nonzero(matrix - matrix.T) for matrix in self._matrices]
        self._small = np.zeros((len(self._matrices), self.capacity, self.capacity))
        random = np.random.default_rng(1)
        entries = random.choice([-1.0, 1.0], n), random.integers(_SKETCH_ROWS, size=n)
        self._sketch = sp.csc_array((*entries, np.arange(n + 1)), shape=(_SKETCH_ROWS, n))
        #: The sketches of M V and of M^T V, for each matrix M.
        self._sketched = np.zeros((2, len(self._matrices), _SKETCH_ROWS, self.capacity))
        self._ports = [system.B, system.C.T]
        self._sketched_ports = [port.map(self._sketch.__matmul__) for port in self._ports]
        self._small_ports = [
            {h: np.zeros((self.capacity, port.shape[1])) for h in port.terms}
            for port in self._ports
        ]
        self._model: Realization | None = None
        kept = _kept_states(system)
        self.extend(sp.eye_array(n, format="csc")[:, kept].toarray())

    @property
    def is_full(self) -> bool:
        return self.size >= self.capacity

    @property
    def model(self) -> Realization:
        """The projected system."""
        if self._model is None:
            k = self.size
            E, *terms = self._small[:, :k, :k].copy()
            B, C = (
                DelayedMatrix(((h, m[:k].copy()) for h, m in small.items()), (k, port.shape[1]))
                for small, port in zip(self._small_ports, self._ports, strict=True)
            )
            A = DelayedMatrix(zip(self.system.A.terms, terms, strict=True), (k, k))
            self._model = Realization(A, B, C.T, self.system.D, E)
        return self._model

    def extend(self, vectors: Array) -> int:
        """Add the real and imaginary parts of the columns; return how many were new."""
        if np.iscomplexobj(vectors):
            vectors = np.hstack([vectors.real, vectors.imag])
        new = np.array(vectors.T, order="C")
        sizes = np.sqrt(np.einsum("ij,ij->i", new, new))
        new /= np.where(sizes > 0, sizes, 1.0)[:, None]
        old = self._rows[: self.size]
        for threshold in (_NEW_DIRECTION, 0.1):  # twice is enough
            new -= (new @ old.T) @ old
            new = _orthonormal_rows(new, threshold)
        new = new[: self.capacity - self.size]
        start, stop = self.size, self.size + len(new)
        self._rows[start:stop], self.size, self._model = new, stop, None
        sides = [(i, side) for i, same in enumerate(self._symmetric) for side in range(2 - same)]
        images = np.empty((len(sides), *new.shape))
        for (i, side), block in zip(sides, images, strict=True):
            for row, image in zip(new, block, strict=True):
                image[:] = (self._matrices[i].T if side else self._matrices[i]) @ row
        # One product for all the matrices: reading the basis is what takes the time.
        images = images.reshape(-1, self.system.nstates)
        smalls = np.hsplit(self._rows[:stop] @ images.T, len(sides))
        sketched = np.reshape([self._sketch @ x for x in images], (-1, _SKETCH_ROWS)).T
        sketches = np.hsplit(sketched, len(sides))
        for (i, side), small, sketch in zip(sides, smalls, sketches, strict=True):
            for k in (0, 1) if self._symmetric[i] else (side,):
                (self._small[i].T if k else self._small[i])[:stop, start:stop] = small
                self._sketched[k, i, :, start:stop] = sketch
        for port, small_port in zip(self._ports, self._small_ports, strict=True):
            for delay, matrix in port.terms.items():
                small_port[delay][start:stop] = new @ matrix
        return len(new)

    def residuals(self, points: Array) -> Residuals:
        """Measure the full-size residuals at many points, at a cost independent of n."""
        model, norms = self.model, []
        weights, solutions = model.weights(points), self._solve(points)
        for side, solution in enumerate(solutions):
            residual = self._sketched_ports[side].at(points)
            for weight, sketched in zip(weights.T, self._sketched[side], strict=True):
                image = np.tensordot(sketched[:, : self.size], solution, (1, 1)).transpose(1, 0, 2)
                residual = residual - weight[:, None, None] * image
            norms += [np.linalg.norm(part, axis=(1, 2)) for part in (residual, solution)]
        gains = largest_gain(model.C.at(points) @ solutions[0] + model.D.at(points))
        return Residuals(norms[0], norms[2], norms[1], norms[3], gains)

    def improve(self, s: complex, exactly: bool = False) -> int:
        """Add what the solutions at `s` lack: all of it if `exactly`, at one factorisation."""
        point = np.array([s if s.imag else s.real])
        slow = self.preconditioners.slow
        factors = factorise_near(self.system, s, slow) if exactly else self.preconditioners.near(s)
        residuals = []
        for side, port in enumerate(self._ports):
            residual = port.at(point)[0]
            if self.size and residual.size and not exactly:
                residual = residual - self.apply(point[0], self._solve(point)[side][0], side)
                residual = _leading_columns(residual)
            residuals.append(residual)
        if all(self._symmetric):  # one solve is quicker than two, and than one with the transpose
            return self.extend(factors.solve(np.hstack(residuals)))
        primal, dual = residuals
        return self.extend(np.hstack([factors.solve(primal), factors.solve(dual, transpose=True)]))

    def lift(self, coordinates: Array) -> Array:
        """Return the full-size vectors with these coordinates."""
        if np.iscomplexobj(coordinates):
            parts = self.lift(np.ascontiguousarray(coordinates).view(float))
            return np.ascontiguousarray(parts).view(complex)
        return (coordinates.T @ self._rows[: self.size]).T

    def apply(self, s: complex, coordinates: Array, side: int = 0) -> Array:
        """Return Delta(s), or its transpose, times the lifted `coordinates`."""
        vectors = np.ascontiguousarray(self.lift(coordinates + 0j))
        total = np.zeros(vectors.shape, dtype=complex)
        for weight, matrix in zip(
            self.system.weights(np.array([s]))[0], self._matrices, strict=True
        ):
            total += weight * ((matrix.T if side else matrix) @ vectors.view(float)).view(complex)
        return total if s.imag or np.iscomplexobj(coordinates) else total.real

    def _solve(self, points: Array) -> list[Array]:
        """Return the primal and the dual solutions of the projection."""
        model = self.model
        solutions = [np.array(port.at(points), dtype=points.dtype) for port in (model.B, model.C.T)]
        for k, s in enumerate(points):
            factors = factorise_near(model, s, abs(s) + self.preconditioners.slow)
            for side, solution in enumerate(solutions):
                solution[k] = factors.solve(solution[k], transpose=bool(side))
        return solutions


class Enrichment:
    """Improves a projection cheaply while that pays, and by exact solves after that."""

    def __init__(self, projection: Projection) -> None:
        self._projection, self._exactly = projection, False
        self._record: list[float] = []

    def step(self, s: complex, excess: float) -> bool:
        """Improve at `s`, where the residual is `excess` times too large; tell if that worked."""
        self._record.append(excess)
        self._exactly |= (
            len(self._record) > _PATIENCE and excess > self._record[-1 - _PATIENCE] / 10
        )
        added = self._projection.improve(s, self._exactly)
        stuck, self._exactly = self._exactly and not added, self._exactly or not added
        return not (stuck or self._projection.is_full)

    def restart(self) -> None:
        """Forget the progress so far, because the measure of it has changed."""
        self._record.clear()


def to_watch(excess: Array) -> Array:
    """Mark the points whose residuals to measure again: the worst of those that were not fine."""
    return excess >= max(0.5, np.sort(excess)[-_WATCHED:][0])


def _kept_states(system: Realization) -> Array:
    """Return the states that go into the basis as they are.

    Those are the algebraic ones, and those of a small controller or filter in series, whose
    integrators then stay exact.
    """
    algebraic = np.arange(system.nstates) >= system.nstates - count_algebraic(system)
    links = sp.csr_array(system.A.magnitude() + abs(system.E))
    label = connected_components(links, connection="strong")[1]
    apart = np.bincount(label)[label] <= MAX_ALGEBRAIC
    return np.flatnonzero(
        algebraic | apart if np.sum(algebraic | apart) <= MAX_ALGEBRAIC else algebraic
    )


def _orthonormal_rows(rows: Array, threshold: float) -> Array:
    """Orthonormalise a few long rows, dropping what is shorter than `threshold`."""
    squares, directions = np.linalg.eigh(rows @ rows.T)
    if np.all(squares > max(threshold**2, _CLEARLY_INDEPENDENT * squares.max(initial=0.0))):
        return (directions / np.sqrt(squares)).T @ rows
    kept = 0
    for row in rows:
        for _ in range(2):
            row = row - (rows[:kept] @ row) @ rows[:kept]
        if (size := np.linalg.norm(row)) > threshold:
            rows[kept], kept = row / size, kept + 1
    return rows[:kept]


def _leading_columns(residual: Array) -> Array:
    """Return real columns that span the larger part of a residual; the rest can wait."""
    if np.iscomplexobj(residual):
        residual = np.hstack([residual.real, residual.imag])
    squares, directions = np.linalg.eigh(residual.T @ residual)
    return residual @ directions[:, squares > 1e-3 * squares[-1]]
