"""The pieces into which every sampling interval is cut, and polynomials on them."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from .._kernels.lags import SAME_DELAY
from .._linalg.matrices import Array
from .._model.realization import Realization

#: Radau nodes in a piece. The last one is its end.
STAGES = 7
#: Instants this close, in samples, are one: the rounding of a delay adds up over many echoes.
SAME_INSTANT = 1e-9
#: With so many nodes, a piece of so many radians holds a mode to rounding.
EXACT_STAGES, EXACT_RADIANS = 16, 3.0
#: No piece is made shorter than this for the sake of a fast mode, which is over by then.
_SHORTEST = 1e-7
#: A piece is made this much longer if it then reaches the next kink.
STRETCH = 1.2
#: The coarsest mesh follows this many kinks, and gives a piece this many radians of any mode.
_KINKS, _RADIANS = 8, 2.0


def rounded(delay: float) -> float:
    """Return a delay that is whole but for rounding, as 0.3 / 0.1 is, as that whole number."""
    whole = float(round(delay))
    return whole if abs(delay - whole) <= SAME_DELAY * delay else delay


def looking_back(delay: float) -> tuple[int, float]:
    """Return j and 0 <= f <= 1 such that the time k - `delay` is k - j + f."""
    delay = rounded(delay)
    return math.ceil(delay), math.ceil(delay) - delay


@cache
def _radau(stages: int) -> tuple[Array, Array, Array]:
    """Return the nodes in (0, 1], and the maps from values to a series and to derivatives."""
    nodes = np.append(np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]))[:-1] + 1, 2) / 2
    to_series = np.linalg.inv(legendre.legvander(2 * nodes - 1, stages - 1))
    points = legendre.legvander(2 * np.append(0, nodes) - 1, stages)
    return nodes, to_series, 2 * points[1:, :-1] @ legendre.legder(np.linalg.inv(points))


class Mesh:
    """Pieces of (0, 1). A signal is known by its values at the nodes of all of them."""

    def __init__(self, edges: Array, stages: int = STAGES) -> None:
        self.edges, self.lengths, self.stages = edges, np.diff(edges), stages
        nodes, self._to_series, derivative = _radau(stages)
        #: The weights of Radau quadrature on (0, 1).
        self.weights = self._to_series[0]
        #: From the values at 0 and at the nodes of (0, 1) to the derivatives at the nodes.
        self.derivative = derivative
        self.times = (edges[:-1, None] + np.outer(self.lengths, nodes)).ravel()
        #: The same, a little earlier, so that the end of a piece lies before a jump there.
        self.inside = self.times - np.repeat(
            np.minimum(2 * SAME_INSTANT, self.lengths / max(100, 2 / nodes[0])), stages
        )

    def looking_back(self, delay: float) -> Iterator[tuple[int, Array]]:
        """Yield how many samples back the nodes read with this delay, and which nodes do."""
        backs = -np.floor(self.inside - delay).astype(int)
        for back in np.unique(backs):
            yield int(back), backs == back

    def basis(self, shares: Array) -> Array:
        """Return the weights of the nodes of a piece at these shares of it, along a new axis."""
        return legendre.legvander(2 * np.clip(shares, 0, 1) - 1, self.stages - 1) @ self._to_series

    def interpolation(self, times: Array, sides: Array) -> sp.csr_array:
        """Return the map from a signal to its values at `times`, in the pieces of `sides`."""
        piece = np.searchsorted(self.edges[1:-1], sides)
        weights = self.basis((times - self.edges[piece]) / self.lengths[piece])
        columns = self.stages * piece[:, None] + np.arange(self.stages)
        return sp.csr_array(
            (weights.ravel(), columns.ravel(), self.stages * np.arange(len(times) + 1)),
            shape=(len(times), len(self.times)),
        )


def mesh_edges(system: Realization, rates: Array, level: int, most: int) -> Array | None:
    """Return the edges of the mesh of a `level` from 0 on, or None if that has too many pieces.

    Each level follows four times the kinks, with half the lengths.
    """
    found, paces = kinks(system, _KINKS * 4**level)[0], kernel_paces(system, STAGES)
    return graded_edges(found, rates, paces, STAGES, _RADIANS, 2**level, _SHORTEST, most)


def graded_edges(
    kinks: Array,
    rates: Array,
    paces: list[tuple[float, float]],
    stages: int,
    radians: float,
    fineness: int,
    shortest: float,
    most: int,
) -> Array | None:
    """Return the edges of pieces that end on the kinks, or None if there are more than `most`.

    They span `radians` over `fineness` of each of the modes with these `rates`, and of each kernel
    with these `paces`, for as long as it lasts after a kink.
    """
    edges = [0.0]
    for start, end in pairwise([*kinks, 1.0]):
        while edges[-1] < end:
            # A mode that has decayed by exp(-d) allows a piece exp(d / stages) times as long.
            decay = np.minimum(np.maximum(-rates.real, 0) * (edges[-1] - start), 100 * stages)
            pace = (np.abs(rates) * np.exp(-decay / (stages * fineness))).max(initial=radians)
            pace = max([pace, *(rate for rate, lasts in paces if edges[-1] - start < lasts)])
            length = max(radians / pace / fineness, shortest)
            edges.append(end if edges[-1] + STRETCH * length > end else edges[-1] + length)
            if len(edges) > most:
                return None
    return np.array(edges)


def kernel_paces(system: Realization, orders: int) -> list[tuple[float, float]]:
    """Return the pace of each kernel that drives the states, and the length of its span."""
    return [
        (pace_of(np.array(matrices), orders) / (end - start), end - start)
        for (start, end), matrices in [*system.A.kernels.items(), *system.B.kernels.items()]
    ]


def pace_of(series: Array, orders: int) -> float:
    """Return how many radians a mode turns over the span, if it varies as fast as a kernel.

    Its first `orders` derivatives bound those of each entry of the Legendre `series`.
    """
    series = series[:, series.any(axis=0)]
    series, pace = series / np.abs(series).sum(axis=0), 0.0
    for order in range(1, min(orders + 1, len(series))):
        series = legendre.legder(series, scl=2)
        pace = max(pace, np.abs(series).sum(axis=0).max() ** (1 / order))
    return pace


def kinks(system: Realization, count: int) -> tuple[Array, bool]:
    """Return where in a sample the states have kinks or jumps, and whether these are all.

    They start where a delayed input passes a sample, and return after each delay of A. Of the
    returns, only the first `count` are followed.
    """
    steps = [-looking_back(delay)[1] % 1 for delay in system.A.delays]
    pending = deque([0.0, *(-looking_back(delay)[1] % 1 for delay in system.B.delays)])
    found, count = np.empty(0), count + len(pending)
    while pending:
        time = pending.popleft()
        if np.abs((found - time + 0.5) % 1 - 0.5).min(initial=1) > SAME_INSTANT:
            if len(found) == count:
                return np.sort(found), False
            found = np.append(found, time)
            pending.extend((time + step) % 1 for step in steps)
    return np.sort(found), True
