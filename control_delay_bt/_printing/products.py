"""A SISO system as a sum of lumped systems, each times the transforms of some scalar kernels."""

from __future__ import annotations

from collections import Counter

import numpy as np

from .._linalg.matrices import Array
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization
from .kernels import ScalarKernel

#: More kernels than this, or more products of them, are too many to read.
_MAX_PRODUCTS = 8

#: The kernels that a path goes through.
Product = tuple[ScalarKernel, ...]
#: The same by their positions in a list, ascending.
_Route = tuple[int, ...]


def by_product(system: Realization, reach: Array) -> dict[Product, Realization] | None:
    """Return the lumped system that multiplies each product, or None if there are too many.

    There is no end to them if a kernel lies on a loop. `reach` tells for each state which states
    lead to it by lumped terms.
    """
    matrix, n = system.system_matrix(), system.nstates
    gains = _scalar_kernels(matrix)
    if gains is None:
        return None
    kernels, links = list(gains), list(gains.values())
    routes = _routes(matrix.lumped, links, reach)
    if routes is None:
        return None

    def lumped_system(whole: _Route) -> Realization:
        """Copy the states for each part of the route. A kernel leads from a copy to the next."""
        parts = [part for part in routes if Counter(part) <= Counter(whole)]

        def link(later: _Route, earlier: _Route) -> DelayedMatrix:
            steps = [x for k, x in enumerate(links) if _extended(earlier, k) == later]
            nothing = DelayedMatrix.zeros(n + 1, n + 1)
            return matrix.lumped if later == earlier else next(iter(steps), nothing)

        copies = DelayedMatrix.block([[link(i, j) for j in parts] for i in parts])
        states = np.flatnonzero(np.arange(copies.shape[0]) % (n + 1) < n)
        rows = np.append(states, (n + 1) * parts.index(whole) + n)
        E = np.kron(np.eye(len(parts)), system.E)
        return Realization.from_system_matrix(copies[rows, np.append(states, n)], E)

    return {tuple(kernels[k] for k in route): lumped_system(route) for route in routes}


def _scalar_kernels(matrix: DelayedMatrix) -> dict[ScalarKernel, DelayedMatrix] | None:
    """Return the lumped matrix that each distinct kernel multiplies.

    A constant kernel is the average over a span from zero, and its start becomes a dead time.
    """
    gains: dict[ScalarKernel, DelayedMatrix] = {}
    for span, matrices in matrix.kernels.items():
        left = np.array(matrices)
        while left.any():
            row, column = np.argwhere(left.any(axis=0))[0]
            kernel, delay = ScalarKernel.of(span, left[:, row, column]), 0.0
            if kernel.degree == 0:
                kernel, delay = ScalarKernel((0.0, kernel.length), (1.0,)), span[0]
            gain, misfit = kernel.share_in(list(left))
            left[:, misfit <= 0] = 0
            term = DelayedMatrix([(delay, gain * (misfit <= 0))], matrix.shape)
            gains[kernel] = gains[kernel] + term if kernel in gains else term
            if len(gains) > _MAX_PRODUCTS:
                return None
    return gains


def _routes(lumped: DelayedMatrix, links: list[DelayedMatrix], reach: Array) -> list[_Route] | None:
    """Return the sets of kernels that the input can pass, the empty one first."""
    n, direct = len(reach), lumped.magnitude()
    signals: dict[_Route, Array] = {(): np.append(reach @ direct[:n, n] > 0, True)}
    front: list[_Route] = [()]
    while front:
        reached: dict[_Route, Array] = {}
        for route in front:
            for k, link in enumerate(links):
                if (driven := link.magnitude() @ signals[route]).any():
                    longer, states = _extended(route, k), np.append(reach @ driven[:n] > 0, False)
                    reached[longer] = reached.get(longer, states) | states
        signals, front = signals | reached, list(reached)
        if len(signals) > _MAX_PRODUCTS + 1:
            return None
    return list(signals)


def _extended(route: _Route, kernel: int) -> _Route:
    return tuple(sorted((*route, kernel)))
