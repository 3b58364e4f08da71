"""The exact recurrence of a system that has only lumped delays, and none inside a loop.

A state that is read with the delay L gets a copy x(t - L). Without a loop there are finitely many
copies, and together they obey an ordinary differential equation, which a matrix exponential
solves. A copy is no state of the recurrence: its value at a sample follows in turn from an
earlier sample of the states upstream.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np
import scipy.linalg

from .._kernels.lags import SAME_DELAY
from .._linalg.matrices import Array
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization
from .holds import Hold, held, sampled_input
from .mesh import looking_back

#: Most distinct delays with which states are read, and most copies of states.
_MAX_LAGS, _MAX_COPIES = 200, 2000
#: Above this norm, the squarings of SciPy's exponential would cost the slow modes three digits.
_STIFF = 1e3
#: Below this norm, so many terms of the exponential series reach rounding.
_SERIES_NORM, _SERIES_TERMS = 0.25, 12

TOO_MANY_PATHS = (
    "The system has too many paths with different delays to be sampled exactly. "
    "Reduce it with balred_delay, and sample that."
)
OVERFLOW = "The response overflows within one sample: the system is unstable. Shorten Ts."


class TooManyPathsError(ValueError):
    """The delays in series, or the signals that they carry, are more than can be followed."""


def exact_recurrence(system: Realization, hold: Hold) -> Realization:
    """Return the recurrence for x[k] = x(k).

    The system has E = I and its time in samples. Only D may have distributed terms.
    """
    n, feedthrough = system.nstates, sampled_input(hold, system.D)
    if n == 0:
        return Realization.static(feedthrough)
    copies = _Copies(system, hold)
    start, eye = copies.at_sample(), np.eye(n + system.ninputs)

    def states(time: float) -> DelayedMatrix:
        free, forced = copies.advanced(time)
        return free @ start + forced @ eye[n:]

    step, outputs = states(1.0), feedthrough @ eye[n:]
    for delay, term in system.C.terms.items():
        back, fraction = looking_back(delay)
        outputs += (term @ states(fraction)).delayed(back)
    return Realization(step[:, :n], step[:, n:], outputs[:, :n], outputs[:, n:])


class _Copies:
    """The equation z' = F z + sum_h G_h u(t - h) of the states, which come first, and copies."""

    def __init__(self, system: Realization, hold: Hold) -> None:
        self._n, self._m, self._hold = system.nstates, system.ninputs, hold
        lags, links, self._depth = _states_read(system)
        self._copies = lags[1:]
        blocks = [[np.zeros((len(rows), len(columns))) for _, columns in lags] for _, rows in lags]
        for (i, delay), j in links.items():
            blocks[i][j] += system.A.terms[delay][np.ix_(lags[i][1], lags[j][1])]
        self._F = np.block(blocks)
        self._G = DelayedMatrix.block([[system.B[rows, :].delayed(lag)] for lag, rows in lags])
        self._paths = reachability(self._F)
        self._integrals = cache(self._compute_integrals)
        self._flow = cache(self._compute_flow)

    def at_sample(self) -> DelayedMatrix:
        """Return z(k) in terms of the samples of x and u."""
        n, eye = self._n, np.eye(self._n + self._m)
        links = [[DelayedMatrix.zeros(n, len(self._F))]]
        known = [[DelayedMatrix.constant(eye[:n])]]
        for lag, rows in self._copies:
            back, fraction = looking_back(lag)
            free, forced = self.advanced(fraction)
            links.append([DelayedMatrix([(back, free[rows])], free[rows].shape)])
            known.append([forced[rows, :].delayed(back) @ eye[n:]])
        link, given = DelayedMatrix.block(links), DelayedMatrix.block(known)
        # Each pass settles the copies that lie one more delay downstream.
        start = given
        for _ in range(self._depth):
            start = given + link @ start
        return start

    def advanced(self, time: float) -> tuple[Array, DelayedMatrix]:
        """Return the factors of z(k) and of the samples of u in x(k + `time`), up to k + 1."""
        forced = DelayedMatrix.zeros(self._n, self._m)
        for delay in self._G.terms:
            back, fraction = looking_back(delay)
            # At `switch` the delayed input passes its next sample.
            switch = time if 1 - fraction > time - SAME_DELAY * delay else 1 - fraction
            for sample, phase, length, rest in [
                (back, fraction, switch, time - switch),
                (back - 1, 0.0, time - switch, 0.0),
            ]:
                if length > 0:
                    value, moment = (self._flow(rest) @ x for x in self._integrals(delay, length))
                    forced += held(self._hold, sample, value, moment + phase * value)
        return self._flow(time), forced

    def _compute_flow(self, time: float) -> Array:
        """Return the rows of exp(F time) for the states, with its structural zeros exact."""
        return (_exponential(self._F * time) * self._paths)[: self._n]

    def _compute_integrals(self, delay: float, length: float) -> tuple[Array, Array]:
        """Return z(length) from rest, for the inputs 1 and t through one term of G (Van Loan)."""
        G, size, m = self._G.terms[delay], len(self._F), self._m
        scale = np.abs(G).max(axis=0)
        scale[scale == 0] = 1
        whole = np.eye(size + 2 * m, k=m)
        whole[:size] = length * np.hstack([self._F, G / scale, np.zeros((size, m))])
        scale = scale * (self._paths @ np.abs(G) > 0)
        result = _exponential(whole)[:size, size:]
        return result[:, :m] * scale, result[:, m:] * scale * length


def _states_read(
    system: Realization,
) -> tuple[list[tuple[float, Array]], dict[tuple[int, float], int], int]:
    """Return the total delays, each with the states that are read with it, from 0 on.

    Also return to which of them each one leads through each term of A, and the most delays that
    lie in series.
    """
    n, upstream = system.nstates, reachability(system.A.instantaneous)
    lags, read, links = [0.0], [np.ones(n, dtype=bool)], {}
    front, depth = {0: read[0]}, 0
    while True:
        following: dict[int, Array] = {}
        for (i, rows), (delay, term) in product(front.items(), system.A.terms.items()):
            if not delay:
                links[i, delay] = i
            elif (columns := term[rows].any(axis=0) @ upstream > 0).any():
                total = lags[i] + delay
                same = (j for j, lag in enumerate(lags) if abs(lag - total) <= SAME_DELAY * total)
                j = links[i, delay] = next(same, len(lags))
                if j == len(lags):
                    lags.append(total)
                    read.append(columns)
                read[j], following[j] = read[j] | columns, following.get(j, columns) | columns
        if not following:
            return list(zip(lags, map(np.flatnonzero, read), strict=True)), links, depth
        if len(lags) > _MAX_LAGS or np.sum(read[1:]) > _MAX_COPIES:
            raise TooManyPathsError(TOO_MANY_PATHS)
        front, depth = following, depth + 1


def reachability(matrix: Array) -> Array:
    """Return 1 where some power of `matrix` can have an entry, and 0 elsewhere."""
    paths = np.sign(np.abs(matrix) + np.eye(len(matrix)))
    while not np.array_equal(longer := np.sign(paths @ paths), paths):
        paths = longer
    return paths


def _exponential(matrix: Array) -> Array:
    with np.errstate(all="ignore"):
        stiff = np.linalg.norm(matrix, 1) > _STIFF
        result = _stiff_exponential(matrix) if stiff else scipy.linalg.expm(matrix)
    if not np.isfinite(result).all():
        raise OverflowError(OVERFLOW)
    return result


def _stiff_exponential(matrix: Array) -> Array:
    """Scale and square exp(X) - I, in which a slow mode is not lost beside the 1."""
    squarings = int(np.ceil(np.log2(np.linalg.norm(matrix, 1) / _SERIES_NORM)))
    small, change = np.ldexp(matrix, -squarings), np.zeros(matrix.shape)
    for k in range(_SERIES_TERMS, 0, -1):
        change = (small + small @ change) / k
    for _ in range(squarings):
        change = 2 * change + change @ change
    return np.eye(len(matrix)) + change
