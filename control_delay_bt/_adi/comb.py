"""Evenly spaced shifts for the frequencies at which a delay shows in the response."""

from __future__ import annotations

import numpy as np

from .._frequency.peak import Response
from .._frequency.sampling import log_grid
from .._linalg.matrices import EPS, Array, largest_gain
from .._model.evaluation import ripple_by_delay
from .basis import phase_lag

#: The comb has this many times the group delay that it must hold.
_SPARE = 1.2
#: The real part of a shift over the spacing. Narrower teeth leave gaps, and wider ones spill over.
_WIDTH = 1.6
#: Points per decade at which the ripple is computed, and to which it is interpolated.
_COMPUTED, _INTERPOLATED = 3, 30
#: Levels of ripple that are tried, to fit a comb into a given number of shifts.
_LEVELS = 12
_TINY = np.finfo(float).tiny


class Comb:
    """The shifts that the delays of a response call for.

    The basis holds a term ``a(omega) exp(-i omega h)`` at those frequencies where the all-pass of
    the shifts has a group delay above h. Each pair of shifts adds 2 pi to its phase lag, so it
    takes one pair for each period of the ripple. No comb has more than `most` shifts.
    """

    def __init__(self, response: Response, most: int) -> None:
        system = response.system
        delays = system.delays
        self._longest = response.delay
        coarse = log_grid(1 / delays[-1], np.pi * most / delays[0], _COMPUTED)
        self._edges = np.append(0, log_grid(coarse[0], coarse[-1], _INTERPOLATED))
        #: The middles of the cells between those edges.
        self.omega = (self._edges[1:] + self._edges[:-1]) / 2
        weight = np.ones(len(self.omega))
        for given in response.weights.given:
            weight *= largest_gain(given.at(self.omega))
        # Just right of the axis, to stay clear of any root on it.
        parts = ripple_by_delay(system, 1j * coarse + 1e-6 / delays[-1])
        #: For each delayed term: its delay, and whether it is one of A, B, C or D.
        self.delays = np.array([delay for part in parts for delay in part])
        self._parts = np.repeat(range(len(parts)), list(map(len, parts)))
        logs = np.log(np.nan_to_num([a for part in parts for a in part.values()]) + _TINY)
        logs = np.array([np.interp(np.log(self.omega), np.log(coarse), row) for row in logs])
        #: The weighted amplitude of each term's ripple, in each cell.
        self.ripple = weight * np.exp(logs)

    def shifts(self, present: Array, worth: Array, least: float, most: int) -> tuple[Array, float]:
        """Return the pairs that `present` lacks to hold the ripple that is worth over `least`.

        `worth` has the shape of `ripple`. If it takes more than `most` scalar shifts, the level is
        raised until they are enough. The second result is that level.
        """
        highest = worth.max()
        lowest = max(least, EPS * highest)
        if not highest > lowest:
            return np.empty(0, dtype=complex), least
        # A narrow shift puts its group delay into a band too thin to hold anything of a delay.
        present = present[(present.real * self._longest > 1) | (present.imag == 0)]
        widths, lag = np.diff(self._edges), np.diff(phase_lag(present, self._edges))
        for _ in range(3):  # each search is between two levels of the one before
            levels = highest * (lowest / highest) ** np.linspace(0, 1, _LEVELS)
            delays = self._group_delays(worth > levels[:, None, None])
            lacking = np.maximum(delays * widths - lag, 0)
            last = max(int(np.sum(lacking.sum(axis=1) <= np.pi * most)) - 1, 0)
            if last == _LEVELS - 1:
                break
            highest, lowest = levels[last : last + 2]
        turns = np.append(0, np.cumsum(lacking[last])) / (2 * np.pi)
        wanted = np.arange(round(turns[-1])) + 0.5
        cells = np.clip(np.searchsorted(turns, wanted) - 1, 0, len(widths) - 1)
        omega = np.interp(wanted, turns, self._edges)
        return _WIDTH * 2 * np.pi / delays[last, cells] + 1j * omega, float(levels[last])

    def _group_delays(self, held: Array) -> Array:
        """Return the group delay that each cell needs, for each choice of the terms to hold."""
        delays = held * self.delays[:, None]
        A, B, C, D = (delays[:, self._parts == k].max(axis=1, initial=0.0) for k in range(4))
        # A path may pass a delay of each of B, A and C.
        return _SPARE * np.minimum(np.maximum(A + B + C, D), self._longest)
