"""The pieces into which every sampling interval is cut, and polynomials on them."""

from __future__ import annotations

from collections import deque
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from .._linalg.matrices import Array
from .._model.realization import Realization
from .holds import looking_back

#: Radau nodes in a piece. The last one is its end.
STAGES = 7
#: Instants this close, in samples, are one: the rounding of a delay adds up over many echoes.
SAME_INSTANT = 1e-9
#: No piece is made shorter than this for the sake of a fast mode, which is over by then.
_SHORTEST = 1e-7
#: The coarsest mesh follows this many kinks, and gives a piece this many radians of any mode.
_KINKS, _RADIANS = 8, 2.0

NODES = np.append(np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]))[:-1] + 1, 2) / 2
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
#: The weights of Radau quadrature on (0, 1).
WEIGHTS = _TO_SERIES[0]
_POINTS = legendre.legvander(2 * np.append(0, NODES) - 1, STAGES)
#: From the values at 0 and at the nodes to the derivatives at the nodes.
DERIVATIVE = 2 * _POINTS[1:, :-1] @ legendre.legder(np.linalg.inv(_POINTS))


class Mesh:
    """Pieces of (0, 1). A signal is known by its values at the nodes of all of them."""

    def __init__(self, edges: Array) -> None:
        self.edges, self.lengths = edges, np.diff(edges)
        self.times = (edges[:-1, None] + np.outer(self.lengths, NODES)).ravel()
        #: The same, a little earlier, so that the end of a piece lies before a jump there.
        self.inside = self.times - np.repeat(
            np.minimum(2 * SAME_INSTANT, self.lengths / 100), STAGES
        )

    def interpolation(self, times: Array, sides: Array) -> sp.csr_array:
        """Return the map from a signal to its values at `times`, in the pieces of `sides`."""
        piece = np.searchsorted(self.edges[1:-1], sides)
        shares = np.clip((times - self.edges[piece]) / self.lengths[piece], 0, 1)
        weights = legendre.legvander(2 * shares - 1, STAGES - 1) @ _TO_SERIES
        columns = STAGES * piece[:, None] + np.arange(STAGES)
        return sp.csr_array(
            (weights.ravel(), columns.ravel(), STAGES * np.arange(len(times) + 1)),
            shape=(len(times), len(self.times)),
        )


def mesh_edges(system: Realization, rates: Array, level: int, most: int) -> Array | None:
    """Return the edges of the mesh of a `level` from 0 on, or None if that has too many pieces.

    Pieces end on the kinks. They are short enough for each of the modes with these `rates`, for as
    long as it lasts after a kink. Each level follows four times the kinks, with half the lengths.
    """
    edges = [0.0]
    for start, end in pairwise([*kinks(system, _KINKS * 4**level)[0], 1.0]):
        while edges[-1] < end:
            # A mode that has decayed by exp(-d) allows a piece exp(d / STAGES) times as long.
            decay = np.minimum(np.maximum(-rates.real, 0) * (edges[-1] - start), 100 * STAGES)
            pace = (np.abs(rates) * np.exp(-decay / (STAGES * 2**level))).max(initial=_RADIANS)
            length = max(_RADIANS / pace / 2**level, _SHORTEST)
            edges.append(end if edges[-1] + 1.2 * length > end else edges[-1] + length)
            if len(edges) > most:
                return None
    return np.array(edges)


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
