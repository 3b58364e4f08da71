"""A small delay system that matches a large one on the imaginary axis, checked against it."""

from __future__ import annotations

import logging

import numpy as np

from .._linalg.matrices import EPS, Array, largest_gain, norm_bound
from .._linalg.progress import progress_bar
from .._model.dead_time import longest_delay
from .._model.descriptor import ImproperSystemError, count_algebraic, normal_form
from .._model.evaluation import evaluate
from .._model.realization import Realization
from .contour import TooManyRootsError
from .projection import MAX_ALGEBRAIC, Preconditioners, Projection
from .sampling import base_grid, log_grid, with_ripple

logger = logging.getLogger(__name__)

#: Steps in which the estimate must fall tenfold, before exact solves replace the cheap ones.
_PATIENCE = 10
#: Most frequencies at which the residuals are watched.
_MAX_POINTS = 3000
_EIGHT_DIGITS = 1e-9


class Compression:
    """Grows a projection of a large normal form to whatever accuracy is asked next."""

    def __init__(self, normal: Realization, preconditioners: Preconditioners) -> None:
        self._system = normal
        self._projection = None
        #: The estimated peak misfit of the last model.
        self.misfit = np.inf
        if count_algebraic(normal) > MAX_ALGEBRAIC or not (normal.B.terms and normal.C.terms):
            return
        self._projection = Projection(normal, preconditioners)
        self._projection.improve(1j * preconditioners.slow)
        slow, fast = preconditioners.slow, preconditioners.fast
        self._omega = log_grid(slow / 30, 30 * max(fast, slow), 4)
        self._exactly = False

    def model(self, rtol: float, atol: float = np.inf) -> Realization | None:
        """Return a normal form within both tolerances of G, or None if it needs too many states.

        The misfit is the dual residual times Delta^-1 times the primal one. It is estimated
        from those, on frequencies that follow the resonances of the projection.
        """
        projection = self._projection
        if projection is None:
            return None
        record: list[float] = []
        verified = False
        with progress_bar("Compressing", "vectors") as advance:
            while True:
                misfit, gains, noise = self._estimates(projection)
                # The median guards against the spike at an integrator.
                size = min(
                    gains.max(), 1e3 * np.median(gains[:8]), 1e3 * gains[min(6, len(gains) - 1)]
                )
                allowed = np.maximum(min(rtol, atol / size) * np.maximum(size, gains * 1e-3), noise)
                excess = misfit / allowed
                logger.debug("compression: %d vectors, misfit %.1e", projection.size, misfit.max())
                if excess.max() <= 1 and verified:
                    self.misfit = float((misfit * np.minimum(1, size / gains)).max())
                    return normal_form(projection.model)
                verified = excess.max() <= 1
                if verified:
                    if not self._watch_resonances(projection):
                        break
                    record.clear()
                    continue
                record.append(float(excess.max()))
                self._exactly |= (
                    len(record) > _PATIENCE and record[-1] > record[-1 - _PATIENCE] / 10
                )
                added = projection.improve(1j * self._omega[np.argmax(excess)], self._exactly)
                advance(added)
                if projection.is_full or (self._exactly and not added):
                    break
                self._exactly |= not added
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

    def _estimates(self, projection: Projection) -> tuple[Array, Array, Array]:
        """Return the misfit, the gain, and what rounding does to the gain."""
        points = 1j * self._omega
        found = projection.residuals(points)
        B, C = self._system.B.norm_bound(), self._system.C.norm_bound()
        # A direction outside the basis may be amplified at least as much as those inside.
        inverse = np.maximum(found.states / B, found.costates / C)
        floor = np.hypot(self._omega, projection.preconditioners.slow) * norm_bound(self._system.E)
        misfit = found.primal * found.dual * np.maximum(inverse, 1 / floor)
        gains = largest_gain(evaluate(projection.model, points)) + 1e-300
        return misfit, gains, EPS * B * C * inverse

    def _watch_resonances(self, projection: Projection) -> bool:
        try:
            small = normal_form(projection.model)
            grid = with_ripple(base_grid(small), longest_delay(small), 200)[1:]
        except (TooManyRootsError, ImproperSystemError):
            return False
        grid = grid[grid > self._omega[0]]
        self._omega = np.append(self._omega[0], grid[:: 1 + max(1, len(grid) // _MAX_POINTS)])
        return True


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
