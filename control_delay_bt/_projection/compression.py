"""A small delay system that matches a large one on the imaginary axis, checked against it."""

from __future__ import annotations

import logging

import numpy as np

from .._frequency.sampling import base_grid, log_grid, with_ripple
from .._linalg.matrices import EPS, Array, largest_gain, norm_bound
from .._linalg.progress import progress_bar
from .._model.dead_time import longest_delay
from .._model.descriptor import ImproperSystemError, count_algebraic, normal_form
from .._model.evaluation import evaluate
from .._model.realization import Realization
from .._roots.argument_principle import TooManyRootsError
from .._roots.blocks import blocks_of
from .._roots.large.return_difference import carries_waves
from .galerkin import MAX_ALGEBRAIC, Enrichment, Preconditioners, Projection, to_watch

logger = logging.getLogger(__name__)

#: Most frequencies at which the residuals are watched.
_MAX_POINTS = 3000
_EIGHT_DIGITS = 1e-9


class Compression:
    """Grows a projection of a large normal form to whatever accuracy is asked next.

    Only frequencies up to `top` count.
    """

    def __init__(
        self, normal: Realization, preconditioners: Preconditioners, top: float = np.inf
    ) -> None:
        self._system, self._top = normal, top
        self._projection = None
        #: The estimated peak misfit of the last model.
        self.misfit = np.inf
        if count_algebraic(normal) > MAX_ALGEBRAIC or not (normal.B.terms and normal.C.terms):
            return
        if any(map(carries_waves, blocks_of(normal).searched)):
            return
        self._projection = Projection(normal, preconditioners)
        self._projection.improve(1j * preconditioners.slow)
        slow, fast = preconditioners.slow, preconditioners.fast
        top = min(top, 30 * max(fast, slow))
        self._omega = log_grid(min(slow, top) / 30, top, 4)
        self._norms = normal.B.norm_bound(), normal.C.norm_bound(), norm_bound(normal.E)

    def interpolate(self, points: Array) -> None:
        """Make the projection exact at these points, at one factorisation each."""
        if self._projection is not None:
            for point in points:
                self._projection.improve(complex(point), exactly=True)

    def model(self, rtol: float, atol: float = np.inf) -> Realization | None:
        """Return a normal form within both tolerances of G, or None if it needs too many states.

        The misfit is the dual residual times Delta^-1 times the primal one. It is estimated
        from those, on frequencies that follow the resonances of the projection.
        """
        projection = self._projection
        if projection is None:
            return None
        self._refresh(projection, np.ones(len(self._omega), dtype=bool))
        size = _typical_peak(self._gains)
        enrichment = Enrichment(projection)
        watching = False
        with progress_bar("Compressing", "vectors") as advance:
            while True:
                # Near an integrator the gain is huge, and the accuracy is relative to that.
                allowed = min(rtol, atol / size) * np.maximum(size, 1e-3 * self._gains)
                excess = self._misfits / np.maximum(allowed, self._noise)
                logger.debug(
                    "compression: %d vectors, misfit %.1e", projection.size, self._misfits.max()
                )
                if excess.max() > 1 and not self._fresh[np.argmax(excess)]:
                    self._refresh(projection, to_watch(excess))
                elif excess.max() > 1:
                    before, watching = projection.size, False
                    if not enrichment.step(1j * self._omega[np.argmax(excess)], excess.max()):
                        break
                    advance(projection.size - before)
                    # The points that were fine get their next look at the end.
                    self._refresh(projection, to_watch(excess))
                elif watching:
                    self.misfit = float((self._misfits * np.minimum(1, size / self._gains)).max())
                    return normal_form(projection.model)
                elif watching := self._watch_resonances(projection):
                    self._refresh(projection, np.ones(len(self._omega), dtype=bool))
                    size = _typical_peak(self._gains)
                    enrichment.restart()
                else:
                    break
        logger.info("the system does not compress to %d states", projection.capacity)
        self._projection = None
        return None

    def confirms(self, model: Realization, omega: float, atol: float) -> bool:
        """Check `model` against a full-size solve at `omega`; if it is off, learn from that."""
        if self._projection is None or not np.isfinite(omega):
            return True
        point = np.array([1j * omega])
        exact = evaluate(self._system, point)
        if not np.isfinite(exact).all():
            return True  # an integrator: the residuals beside it have been checked
        noise = EPS * self._projection.preconditioners.fast / self._projection.preconditioners.slow
        gap = largest_gain(exact - evaluate(model, point))[0]
        logger.info("the projection is off by %.1e at omega = %.4g", gap, omega)
        if gap <= max(atol, 10 * noise * largest_gain(exact)[0]):
            return True
        self._omega = np.union1d(self._omega, [omega])
        if not self._projection.improve(point[0], exactly=True):
            self._projection = None
        return False

    def _refresh(self, projection: Projection, where: Array) -> None:
        """Estimate the misfit, the gain, and what rounding does to the gain."""
        if where.all():
            self._misfits, self._gains, self._noise = np.empty((3, len(where)))
        self._fresh, found = where, projection.residuals(1j * self._omega[where])
        B, C, E = self._norms
        # A direction outside the basis may be amplified at least as much as those inside.
        inverse = np.maximum(found.states / B, found.costates / C)
        floor = np.hypot(self._omega[where], projection.preconditioners.slow) * E
        self._misfits[where] = found.primal * found.dual * np.maximum(inverse, 1 / floor)
        self._gains[where], self._noise[where] = found.gains + 1e-300, EPS * B * C * inverse

    def _watch_resonances(self, projection: Projection) -> bool:
        try:
            small = normal_form(projection.model)
            grid = with_ripple(base_grid(small), longest_delay(small), 200)[1:]
        except (TooManyRootsError, ImproperSystemError):
            return False
        grid = np.unique(np.minimum(grid[grid > self._omega[0]], self._top))[::-1]
        self._omega = np.append(self._omega[0], grid[:: 2 + len(grid) // _MAX_POINTS][::-1])
        return True


def _typical_peak(gains: Array) -> float:
    """Return the peak gain, leaving out the spike of an integrator at the first frequencies."""
    return float(min(gains.max(), 1e3 * gains[min(6, len(gains) - 1) :].max()))


def small_equivalent(system: Realization) -> Realization:
    """Return a normal form with the same response to eight digits, small if that can be had."""
    normal = normal_form(system)
    if not normal.is_large:
        return normal
    compression = Compression(normal, Preconditioners(normal))
    while (small := compression.model(_EIGHT_DIGITS)) is not None:
        omega = base_grid(small)[1:]
        gains = largest_gain(evaluate(small, 1j * omega))
        if compression.confirms(
            small, omega[np.argmax(gains * omega**0.5)], 20 * compression.misfit
        ):
            return small
    return normal
