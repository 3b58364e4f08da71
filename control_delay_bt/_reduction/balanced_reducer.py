"""Balanced models of any order, and the least order that meets a tolerance.

Orders here count the stable states only.
"""

from __future__ import annotations

import numpy as np

from .._checks import warn
from .._linalg.matrices import Array
from .._model.rational import Rational
from .balancing import Balancing
from .basis import with_conjugates
from .candidate import Candidate, UnreachableError, with_dcgain
from .diagnostics import NESTED_STEP, Checkpoint, Diagnostics, has_settled
from .iteration import MAX_SHIFTS, Iteration
from .modal_fit import Sections
from .options import Options
from .refinement import refined
from .shifts import root_shifts
from .unstable import StableResponse

#: An unstable truncation gets more shifts, up to this many, before its poles are mirrored.
_CHEAP_SHIFTS = 200
#: The error of a truncation is about this many times its lower bound.
_FIRST_GUESS = 2.0
#: Beyond this order convergence takes minutes, so first that ratio is measured here. It grows
#: with the order, and tells in seconds if the limit on the order is too low.
_CHEAP_ORDER = 50


class BalancedReducer:
    """Operator-ADI balanced truncation over all frequencies."""

    def __init__(
        self, response: StableResponse, diagnostics: Diagnostics, options: Options
    ) -> None:
        self._response, self._diagnostics, self._options = response, diagnostics, options
        shifts = options.shifts
        if isinstance(shifts, str):
            batches = root_shifts(response.system) if shifts == "roots" else []
            self._iteration = Iteration(response, batches)
        else:
            self._iteration = Iteration(response, [shifts], fixed=True)
        self._nested_history: list[Checkpoint] = []
        self._previous: Balancing | None = None
        self.converged = True

    @property
    def source(self) -> Balancing:
        """What gives the lower bounds."""
        return self._iteration.balancing

    @property
    def shifts(self) -> Array:
        return with_conjugates(self.source.factors.shifts)

    def prepare(self, order: int) -> None:
        """Iterate until every order up to this one has converged."""
        if self._options.stopping == "nested":
            self._run_nested(order)
        else:
            self.converged = self._iteration.converge(lambda _: order)

    def hankel_values(self, count: int) -> Array:
        """Return this many prepared Hankel values, or all of a system of lower order."""
        self._iteration.polish(count)
        return self.source.values[: min(count, self.source.rank)].copy()

    def of_order(self, order: int) -> Candidate:
        """Return the model of a prepared order, or the minimal one if that is smaller."""
        model = self._stable_model(min(order, self.source.rank))
        while model is None and len(self.shifts) < _CHEAP_SHIFTS and self._iteration.step(order):
            model = self._stable_model(min(order, self.source.rank))
        if model is None:
            model = Sections.of(self.source.truncation(min(order, self.source.rank))).model
            if self._options.method == "matchdc":
                model = with_dcgain(model, self._response)
        return self._finished(Candidate(model, self._response))

    def for_tolerance(self, tolerance: float, most: int) -> Candidate:
        """Return the model of least order whose measured error meets the tolerance."""
        if self._options.stopping == "nested":
            return self.of_order(self._run_nested(None, tolerance, most))
        found = self._least_truncation(tolerance, most)
        if self._options.method != "minimax":
            return found
        best = self._finished(found)
        while best.model.order and self.source.value(best.model.order - 1) < tolerance:
            if not (lower := self.of_order(best.model.order - 1)).meets(tolerance):
                break
            best = lower
        return best

    def history(self, order: int, checkpoints: int) -> list[Checkpoint]:
        """Return the paper's indicators at the first `checkpoints` checkpoints."""
        if self._nested_history:
            return [dict(row) for row in self._nested_history]
        rows, previous = [], None
        for count in self._iteration.checkpoints[:checkpoints]:
            balancing = Balancing(self.source.factors.leading(count))
            rows.append(self._diagnostics.checkpoint(balancing, order, previous))
            previous = balancing
        return rows

    @property
    def checkpoints(self) -> int:
        return len(self._iteration.checkpoints)

    def _stable_model(self, order: int) -> Rational | None:
        if self._options.method != "matchdc":
            return self.source.stable_truncation(order)
        model = self.source.stable_residualisation(order, self._response.values[0].real)
        return model and with_dcgain(model, self._response)

    def _finished(self, candidate: Candidate) -> Candidate:
        if self._options.method != "minimax":
            return candidate
        good_enough = max(1.002 * self.source.value(candidate.model.order), 100 * self.source.noise)
        model, peak = refined(self._response, candidate.model, good_enough)
        return Candidate(model, self._response, peak)

    def _least_truncation(self, tolerance: float, most: int) -> Candidate:
        """Try every order that the lower bound leaves open: the errors need not fall steadily."""
        order, ratio = 0, None

        def first_below(level: float) -> int:
            return int(np.sum(self.source.values[: self.source.rank] > level))

        def needed(balancing: Balancing) -> int:
            # The values only rise as ADI goes on, so there is no need to wait for them.
            if first_below(tolerance / (ratio or 1.0)) > most:
                raise UnreachableError(self._rough_best(most), balancing.value(most))
            return min(
                max(order, first_below(tolerance / _FIRST_GUESS)),
                most if ratio else _CHEAP_ORDER,
                most,
            )

        while True:
            self.converged = self._iteration.converge(needed)
            order = max(order, first_below(tolerance))
            if ratio is None and max(order, first_below(tolerance / _FIRST_GUESS)) > _CHEAP_ORDER:
                ratio = self._error_ratio() if most > _CHEAP_ORDER else 1.0
                continue
            model = self._stable_model(min(order, self.source.rank))
            if model is not None and (found := Candidate(model, self._response)).meets(tolerance):
                return found
            if order >= min(most, self.source.rank):
                found = self.of_order(order)
                if found.meets(tolerance):
                    return found
                raise UnreachableError(found, self.source.value(order))
            order += 1

    def _error_ratio(self) -> float:
        """Return the least that error over bound can be expected to be at high orders."""
        orders = range(_CHEAP_ORDER - 3, _CHEAP_ORDER + 1)
        models = filter(None, map(self._stable_model, orders))
        ratios = (
            Candidate(m, self._response).peak.gain / self.source.value(m.order) for m in models
        )
        return float(np.clip(0.95 * min(ratios, default=1.0), 1.0, 3.0))

    def _rough_best(self, most: int) -> Candidate:
        """Return a good stable truncation from an iteration that has not converged."""
        orders = sorted({max(1, most * k // 8) for k in (8, 6, 4, 2, 1)}, reverse=True)
        models = [self._stable_model(min(order, self.source.rank)) for order in [*orders, 0]]
        best = min(filter(None, models), key=lambda model: self._response.misfit(model).max())
        return Candidate(best, self._response)

    def _run_nested(self, order: int | None, tolerance: float = 0.0, most: int = 0) -> int:
        """Iterate to the paper's stopping rule, for a given or else a provisional order."""
        rows = self._nested_history
        while True:
            current = self.source
            chosen = (
                self._diagnostics.provisional_order(current, tolerance, most)
                if order is None
                else min(order, current.rank)
            )
            if chosen is None and current.value(most) > tolerance:
                raise UnreachableError(self._rough_best(most), current.value(most))
            if current is not self._previous or rows[-1]["order"] != chosen:
                same = bool(rows) and rows[-1]["order"] == chosen and current is not self._previous
                rows.append(
                    self._diagnostics.checkpoint(current, chosen, self._previous if same else None)
                )
            self._previous = current
            exact = self._iteration.has_converged(len(current.values))
            if exact or (has_settled(rows) and current.truncation(chosen or 0).is_stable):
                self.converged = True
                return current.rank if chosen is None else chosen
            if not self._iteration.step((chosen or min(current.rank, most)) + 2 * NESTED_STEP):
                self.converged = False
                return min(current.rank, most) if chosen is None else chosen

    def warn_unless_converged(self, order: int) -> None:
        if self.converged:
            return
        if not isinstance(self._options.shifts, str):
            remedy = "Give more shifts, or use shifts='adaptive'."
        elif self._iteration.is_futile(order):
            remedy = (
                "It stopped because no model of this order can have an error much below the peak "
                "gain: the delay is too long for the bandwidth. Give omega_limits."
            )
        else:
            remedy = (
                f"It stopped at its limits ({MAX_SHIFTS} shifts at most); ask for a lower order."
            )
        warn(
            f"The ADI iteration has not converged after {len(self.shifts)} shifts: the Hankel "
            f"values may be too small, and the model worse than balanced truncation. {remedy}"
        )
