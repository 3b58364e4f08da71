"""Error-controlled integration of a semi-explicit system, for several traces at once."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._linalg.factorisation import Factorisation
from .._linalg.matrices import Array
from .._linalg.progress import progress_bar
from .._model.delayed_matrix import DelayedMatrix
from .._model.descriptor import SemiExplicit
from .breakpoints import MAX_STEPS, breakpoints, merged
from .collocation import Collocation
from .history import SAME_TIME, History

logger = logging.getLogger(__name__)

#: Limit on the last two coefficients of a step, beside the size of the state. They overstate
#: the error of a smooth step and understate that of a kink, which leaves about 1e-8 at worst.
_TOLERANCE = 2e-10
#: A state that is small beside the others is held to this share of them. In a large system the
#: states are samples of one field, and only their common size matters.
_SMALL_STATE, _FIELD_STATE = 1e-3, 0.3
#: A step may be this many times as long as the pieces of the past that it reads. Any longer,
#: and a short pulse there could slip between its nodes.
_COARSENING = 4.0
#: After this many steps, a run that is on course for ten times the limit is refused.
_REVIEW = 30_000


@dataclass(frozen=True)
class Drive:
    """What sets the system in motion. The last axis of each array runs over the traces."""

    #: The input is linear between `values` (k, inputs, traces) at `times`, which start at 0.
    #: It is zero before, and constant after.
    times: Array
    values: Array
    #: Impulses on the differential equations, (differential states, traces) at each delay.
    impulses: DelayedMatrix | None = None
    #: The states (states, traces) at times up to 0; zero if None.
    past: Callable[[float], Array] | None = None

    def inputs(self, times: Array, nudge: Array | float) -> Array:
        """Return the inputs; the sign of `nudge` picks the side of the jump at 0."""
        position = np.interp(times, self.times, np.arange(len(self.times)))
        index = position.astype(int)
        share = (position - index)[:, None, None]
        after = self.values[np.minimum(index + 1, len(self.times) - 1)]
        return (self.values[index] * (1 - share) + after * share) * (times + nudge > 0)[
            :, None, None
        ]


def simulate(
    form: SemiExplicit, drive: Drive, times: Array, with_states: bool
) -> tuple[Array, Array]:
    """Return the outputs and the original states, as (signals, traces, times), after any jump.

    Without `with_states`, the second result has no rows.
    """
    return _Run(form, drive, times, with_states).finish()


class _Run:
    def __init__(self, form: SemiExplicit, drive: Drive, times: Array, with_states: bool) -> None:
        self._form, self._drive, self._times = form, drive, times
        system = self._system = form.system
        traces = drive.values.shape[2]
        self._outputs = np.zeros((len(times), system.noutputs, traces))
        self._states = np.zeros((len(times), system.nstates * with_states, traces))
        self._written = 0
        self._memory = max([*system.A.delays, *system.C.delays], default=0.0)
        #: Step lengths are this times powers of two, so that their factorisations come again.
        self._unit = max(system.A.delays, default=times[-1] or 1.0)
        self._collocation = Collocation(system, form.ndifferential)
        self._delays = np.array(system.A.delays)
        shape, degree = (system.nstates, traces), self._collocation.degree
        before = self._memory or self._unit
        self._history = History(degree, shape, -before)
        self._state, self._size = np.zeros(shape), np.zeros(shape)
        if drive.past is None or not self._memory:
            self._history.append(0.0, np.zeros((degree + 1, *shape)), np.inf)
        else:
            self._history.fit(drive.past, 0.0)
        if drive.past is not None:
            self._state = np.array(drive.past(0.0))

    def finish(self) -> tuple[Array, Array]:
        if self._system.nstates:
            # A little past the end, for the value just after a jump there.
            self._integrate(self._times[-1] + 1e-9 * (self._times[-1] or self._unit))
        self._write(np.inf)
        return self._outputs.transpose(1, 2, 0), self._states.transpose(1, 2, 0)

    def _integrate(self, horizon: float) -> None:
        system, drive = self._system, self._drive
        impulses = dict(drive.impulses.terms) if drive.impulses else {}
        kinks = np.add.outer(drive.times, list(system.B.terms)).ravel()
        stops = breakpoints(system, np.concatenate([[0], kinks, list(impulses)]), horizon)
        stops = merged(np.append(stops, horizon))
        split = self._form.ndifferential
        mass = Factorisation(system.E[:, :split][:split, :]) if impulses else None
        wanted, self._steps, self._reviewed = self._unit, 0, 0.0
        with progress_bar("Simulating", "%", 100) as advance:
            for start, stop in zip(stops, stops[1:], strict=False):
                while mass and impulses and next(iter(impulses)) <= start * (1 + 8 * SAME_TIME):
                    self._state[:split] += mass.solve(impulses.pop(next(iter(impulses))))
                done = 0.0
                while done < stop - start:
                    before = start + done
                    done, wanted = self._advance(start, done, stop, wanted)
                    advance(int(100 * (start + done) / horizon) - int(100 * before / horizon))
                    self._review(start + done, horizon)
        logger.info("simulated in %d steps", self._steps)

    def _advance(
        self, start: float, done: float, stop: float, wanted: float
    ) -> tuple[float, float]:
        """Take one step from ``start + done``; return the new `done` and the next length."""
        now, left = start + done, stop - start - done
        shortest = 64 * SAME_TIME * max(now, 1e-9 * self._unit)
        length = self._unit * 2.0 ** np.floor(np.log2(max(wanted, 2 * shortest) / self._unit))
        # Lengths that divide the distance covered keep later steps on the same ladder.
        while done and (done / length) % 1 and length > wanted / 4:
            length /= 2
        while True:
            last = length >= left - 4 * shortest
            trial = left if last else length
            nudge = min(SAME_TIME * (now + trial + self._memory) * 4, trial / 4000)
            floor = length < 2 * shortest or trial < 8 * shortest
            if floor or trial <= _COARSENING * self._history.finest(
                now - self._delays, trial, nudge
            ):
                series, excess = self._attempt(now, trial, nudge)
                if excess <= 1 or floor:
                    break
                length = min(length, 2.0 ** np.ceil(np.log2(trial / self._unit)) * self._unit) / (
                    2 if excess < 1e5 else 4
                )
            else:
                length = min(length, 2.0 ** np.ceil(np.log2(trial / self._unit)) * self._unit) / 2
        growth = 0.9 * max(excess, 1e-30) ** (-1 / (self._collocation.degree - 1))
        # A step cut short by a breakpoint says nothing of the solution's own scale.
        quiet = excess < 1e-4
        if self._history.is_full:
            self._write(now)
            self._history.forget_before(now - self._memory)
        natural = (np.inf if last else 4 * trial) if quiet else trial * max(growth, 1)
        self._history.append(stop if last else now + trial, series, natural)
        self._state = series.sum(axis=0)
        wanted = max(wanted * last, 8 * trial) if quiet else trial * max(growth, 1.0)
        return (stop - start if last else done + trial), min(
            wanted, 2 * self._times[-1] + self._unit
        )

    def _attempt(self, now: float, length: float, nudge: float) -> tuple[Array, float]:
        """Return the series of a step, and its error over the tolerance."""
        system, collocation = self._system, self._collocation
        times = now + length * collocation.nodes
        forcing = np.zeros((len(times), *self._state.shape))
        for delay, matrix in system.B.terms.items():
            forcing += matrix @ self._drive.inputs(times - delay, -nudge)
        for delay, matrix in system.A.delayed_terms.items():
            known = ~collocation.inside(length, delay)
            if known.any():
                forcing[known] += _apply(matrix, self._history.at(times[known] - delay, -nudge))
        with np.errstate(all="ignore"):
            try:
                series = collocation.step(length, self._state, forcing)
            except np.linalg.LinAlgError:
                return forcing, np.inf
            size = np.abs(series).sum(axis=0)
            others = size.max(axis=0) * (_FIELD_STATE if system.is_large else _SMALL_STATE)
            scale = np.maximum(np.maximum(size, self._size), others) + 1e-290
            excess = float((np.abs(series[-2:]) / scale).max()) / _TOLERANCE
        if not np.abs(self._state).max() < 1e290:
            raise OverflowError(
                f"The response overflows near t = {now:.4g}: the system is unstable. Shorten timepts."
            )
        if excess <= 1:
            self._size = np.maximum(self._size, size)
        return series, excess if np.isfinite(excess) else np.inf

    def _review(self, now: float, horizon: float) -> None:
        self._steps += 1
        if self._steps % _REVIEW == 0:
            expected = self._steps + _REVIEW * (horizon - now) / (now - self._reviewed)
            self._reviewed = now
            if self._steps >= MAX_STEPS or expected > 3 * MAX_STEPS:
                raise ValueError(
                    f"The simulation would need about {expected:.1e} time steps, above the limit of "
                    f"{MAX_STEPS:,}. Shorten timepts, or leave out fast oscillating modes."
                )

    def _write(self, now: float) -> None:
        """Evaluate the output times that lie safely before `now`."""
        system, stop = self._system, int(np.searchsorted(self._times, now * (1 - 1e-10)))
        size = max(1, 2_000_000 // ((self._history.degree + 1) * self._state.size + 1))
        for first in range(self._written, stop, size):
            rows = slice(first, min(first + size, stop))
            times = self._times[rows]
            nudge = 4 * SAME_TIME * times + 1e-300
            for delay, matrix in system.C.terms.items():
                self._outputs[rows] += matrix @ self._history.at(times - delay, nudge)
            for delay, matrix in system.D.terms.items():
                self._outputs[rows] += matrix @ self._drive.inputs(times - delay, nudge)
            if self._states.size:
                self._states[rows] = _apply(self._form.to_original, self._history.at(times, nudge))
        self._written = max(self._written, stop)


def _apply(matrix: Array, states: Array) -> Array:
    """Multiply each (states, traces) slice by a dense or sparse matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix @ states
    count, n, traces = states.shape
    return (
        (matrix @ states.transpose(1, 0, 2).reshape(n, -1))
        .reshape(n, count, traces)
        .transpose(1, 0, 2)
    )
