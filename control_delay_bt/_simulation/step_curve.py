"""A step response as a piecewise polynomial, whose extremes and crossings can be solved for."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

from .._linalg.matrices import Array
from .._model.descriptor import semi_explicit
from .._model.realization import Realization
from .breakpoints import breakpoints, merged
from .history import chebyshev_rows
from .integrator import Drive, follow_outputs

#: The slope is sampled at this many points of each piece, which holds about one period at most.
_SAMPLES = 25
#: So many halvings take the gap between two samples down to rounding.
_HALVINGS = 48


class StepCurve:
    """One entry of a step response. It is monotone between `times`, where it has `values`.

    Each piece contributes both its ends, so the time of a jump comes twice.
    """

    def __init__(self, edges: Array, series: Array, corners: Array, size: float) -> None:
        self._edges, self._series, self._corners = edges, series, corners
        #: The size of the terms that the response sums, which sets its rounding.
        self.size = size
        grid = np.linspace(-1, 1, _SAMPLES)
        slopes = chebyshev.chebder(series)
        rising = chebyshev.chebval(grid, slopes) > 0
        piece, gap = np.nonzero(rising[:, :-1] != rising[:, 1:])
        low, width = grid[gap], grid[1] - grid[0]
        for _ in range(_HALVINGS):
            width /= 2
            same = chebyshev.chebval(low + width, slopes[:, piece], False) > 0
            low = low + width * (same == rising[piece, gap])
        every = np.arange(len(edges) - 1)
        pieces, places = (
            np.append(np.repeat(every, 2), piece),
            np.append(np.tile([-1, 1], len(every)), low),
        )
        order = np.lexsort((places, pieces))
        self._pieces, self._places = pieces[order], places[order]
        self.times = self._time(self._pieces, self._places)
        self.values = chebyshev.chebval(self._places, series[:, self._pieces], False)

    def crossing(self, index: int, level: float) -> tuple[float, float]:
        """Return the time and the value at which `level` is passed on the way to point `index`."""
        piece = self._pieces[index]
        jumped = index == 0 or self._pieces[index - 1] != piece
        if jumped or (self.values[index - 1] > level) == (self.values[index] > level):
            return float(self.times[index]), float(self.values[index])
        place = brentq(
            lambda x: chebyshev.chebval(x, self._series[:, piece]) - level,
            *self._places[index - 1 : index + 1],
            xtol=1e-15,
        )
        return float(self._time(piece, place)), level

    def has_corner(self, index: int) -> bool:
        """Tell whether point `index` is one where a delay lets the curve jump or bend."""
        return bool(np.isclose(self._corners, self.times[index], rtol=1e-11, atol=0).any())

    def _time(self, piece: Array | int, place: Array | float) -> Array:
        return (self._edges[piece] * (1 - place) + self._edges[piece + 1] * (1 + place)) / 2


def step_curves(system: Realization, horizon: float) -> list[list[StepCurve]]:
    """Return the response of each output to a step on each input, up to `horizon`."""
    form, (p, m) = semi_explicit(system), system.D.shape
    record, size = follow_outputs(form, Drive(np.zeros(1), np.eye(m)[None]), horizon)
    C, D, degree = form.system.C, form.system.D, record.degree
    edges = merged(np.concatenate([[0], *(record.edges + h for h in C.terms), list(D.terms)]))
    # A jump at the horizon itself gets a piece of its own, so that the last value follows it.
    edges = np.append(edges[edges <= horizon * (1 + 1e-13)], horizon * (1 + 1e-12))
    nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
    times = edges[:-1] + np.multiply.outer(nodes, np.diff(edges))
    middles = np.broadcast_to((edges[:-1] + edges[1:]) / 2, times.shape)
    values = np.zeros((*times.shape, p, m))
    for k, delay in enumerate(C.terms):
        for row, (at, middle) in enumerate(zip(times, middles, strict=True)):
            # The middle picks the piece, which rounding could not do right beside a jump.
            read = record.at(at - delay, middle - at)[:, k * p : (k + 1) * p]
            values[row] += read * (middle > delay)[:, None, None]
    for delay, matrix in D.terms.items():
        values[middles > delay] += matrix
    series = np.tensordot(np.linalg.inv(chebyshev_rows(nodes, degree)), values, 1)
    stops = breakpoints(form.system, np.array([0.0, *form.system.B.terms]), horizon)
    corners = np.concatenate([[0], *(stops + h for h in C.terms), list(D.terms)])
    return [
        [StepCurve(edges, series[..., i, j], corners, size[i, j]) for j in range(m)]
        for i in range(p)
    ]
