"""One plant on its way to reduced models: stability first, then compression, split and reducer."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import cast

import numpy as np

from .._analysis.compression import Compression
from .._analysis.contour import TooManyRootsError
from .._analysis.infinity import rolls_off
from .._analysis.sampling import rate_range
from .._analysis.spectrum import Spectrum
from .._checks import warn
from .._linalg.matrices import Array
from .._model.rational import Rational
from .._model.realization import Realization
from .balanced_reducer import BalancedReducer
from .band_reducer import BandReducer
from .candidate import Candidate, UnreachableError
from .diagnostics import Diagnostics
from .options import ORDER_LIMIT, Options
from .unstable import StableResponse, unstable_part

logger = logging.getLogger(__name__)

#: A projection may be off by this share of the error that is measured on it.
_PROJECTION_SHARE = 8e-4
#: The first projection, before the error is known, is good to this share of the peak gain.
_FIRST_PROJECTION = 1e-3
#: The relative distance from an unstable root at which a projection interpolates.
_BESIDE = 1e-6


class Problem:
    """The reduction of one normal form, which for a large plant is its projection."""

    def __init__(
        self,
        original: Realization,
        normal: Realization,
        roots: Array,
        options: Options,
        stability: str,
    ) -> None:
        self.options, self.stability = options, stability
        self.unstable = unstable_part(normal, roots)
        self.response = StableResponse(normal, self.unstable, options.band)
        #: How far the response may be from that of the plant.
        self.slack = 0.0
        self.reducer: BalancedReducer | BandReducer
        if options.band:
            self.reducer = BandReducer(self.response, options)
        else:
            diagnostics = Diagnostics.of(original, self.response.system)
            self.reducer = BalancedReducer(self.response, diagnostics, options)

    @property
    def kept(self) -> int:
        """The number of unstable states, which every model keeps."""
        return self.unstable.model.order

    def whole(self, candidate: Candidate) -> Rational:
        """Return the reduced model, unstable states first."""
        return self.unstable.model + candidate.model

    def candidates(self, orders: list[int]) -> list[Candidate]:
        """Return the stable parts of the models of these orders, or else for the tolerance."""
        if min(orders or [self.options.max_order]) < self.kept:
            raise ValueError(
                f"The plant has {self.kept} unstable states, which every model keeps and which "
                f"count in its order. Ask for an order of at least {self.kept}."
            )
        if not orders:
            return [self._for_tolerance()]
        self.reducer.prepare(max(orders) - self.kept)
        return [self.reducer.of_order(order - self.kept) for order in orders]

    def warn_of(self, orders: list[int], candidates: list[Candidate]) -> None:
        """Warn of whatever falls short of what was asked."""
        self.reducer.warn_unless_converged(max(c.model.order for c in candidates))
        for order, candidate in zip(orders, candidates, strict=False):
            reached = candidate.model.order + self.kept
            if reached < order and self.reducer.converged:
                warn(
                    f"The order {order} is above the minimal order of the system, which to working "
                    f"precision is {reached}. The model of order {reached} is returned."
                )

    def _for_tolerance(self) -> Candidate:
        options = self.options
        tolerance = options.atol
        if options.rtol:
            peak = self.response.peak(tolerance=1e-6).gain
            tolerance += max(options.rtol * peak, self.response.noise)
        try:
            return self.reducer.for_tolerance(tolerance, options.max_order - self.kept)
        except UnreachableError as error:
            best, order = error.best, error.best.model.order + self.kept
            reached = f"order {order} reaches an error of {best.peak.gain:.3e}"
            if error.bound > tolerance:
                reached += f", and no model within the limit can get below {error.bound:.3e}"
            if error.bound <= self.reducer.source.noise or not self.reducer.converged:
                remedy = "That is the limit of rounding or of the shifts; loosen atol or rtol."
            else:
                remedy = (
                    f"Loosen atol or rtol, raise max_order (to at most {ORDER_LIMIT}), or give "
                    "omega_limits for the band that matters."
                )
            raise ValueError(
                f"The tolerance {tolerance:.3e} cannot be met within max_order = "
                f"{options.max_order}: {reached}. {remedy}"
            ) from None


@dataclass(frozen=True)
class Solution:
    """A problem, and the stable parts of the models that were asked of it."""

    problem: Problem
    candidates: list[Candidate]


def solve(system: Realization, options: Options) -> Solution:
    """Reduce `system` to the orders or the tolerance of `options`."""
    solution = _solve(system, options, stable_only=False)
    solution.problem.warn_of(options.orders, solution.candidates)
    return solution


def hankel_values(system: Realization, options: Options) -> Array:
    """Return as many converged Hankel values as the one order of `options`."""
    reducer = cast(BalancedReducer, _solve(system, options, stable_only=True).problem.reducer)
    reducer.warn_unless_converged(options.orders[0])
    return reducer.hankel_values(options.orders[0])


def _solve(system: Realization, options: Options, stable_only: bool) -> Solution:
    spectrum = Spectrum(system)
    normal, stability = spectrum.normal, spectrum.stability()
    if spectrum.chain >= 0:
        raise ValueError(
            "sys is neutral, with infinitely many roots whose real parts approach "
            f"{spectrum.chain:.4g} >= 0. No finite model can keep them all; stabilise it first."
        )
    if options.band is None and not rolls_off(normal):
        raise ValueError(
            "sys does not roll off: a delay acts on its feedthrough, so its response keeps "
            "circling at high frequency, where every rational model settles. None is accurate at "
            "all frequencies. Choose the band that matters, for example balred_delay(sys, 10, "
            f"omega_limits=(0, {10 / max(normal.delays):.3g}))."
        )
    roots = np.empty(0, dtype=complex) if stability.stable else spectrum.roots(0.0)
    if not (stability.stable or roots.size):
        raise RuntimeError(
            "A root of sys lies within rounding of the imaginary axis, and it cannot be told on "
            "which side. Give a better-conditioned realization."
        )
    if stable_only and not stability.stable:
        raise ValueError(
            f"sys is not stable: it has the root {roots[0]:.6g}, and Hankel singular values exist "
            "only for stable systems. reduce_delay(sys).hsv has those of its stable part."
        )
    verdict = f"{len(roots)} unstable root{'s' * (len(roots) > 1)}" if len(roots) else "stable"
    verdict += f", by {stability.method}"
    solution = (
        _by_projection(system, spectrum, roots, options, verdict) if normal.is_large else None
    )
    if solution is None:
        try:
            problem = Problem(system, normal, roots, options, verdict)
        except TooManyRootsError as error:
            raise RuntimeError(
                "sys cannot be reduced: it does not compress, and its response is too intricate "
                f"to follow directly. {error} Use a coarser model, or damp its high modes."
            ) from error
        solution = Solution(problem, problem.candidates(options.orders))
    if (hidden := len(roots) - solution.problem.kept) > 0:
        warn(
            f"sys has {hidden} hidden unstable mode{'s' * (hidden > 1)}, among the roots "
            f"{np.array2string(roots, precision=4, threshold=8)}, which its inputs do not reach or "
            "its outputs do not see. The reduced model lacks them, and no controller can "
            "stabilise them."
        )
    return solution


def _by_projection(
    system: Realization, spectrum: Spectrum, roots: Array, options: Options, verdict: str
) -> Solution | None:
    """Reduce a projection that is far more accurate than the model; None if there is none."""
    compression = Compression(
        spectrum.normal, spectrum.preconditioners, (options.band or (0, np.inf))[1]
    )
    # Right beside each unstable root, so that the projection has it exactly.
    poles = np.unique(roots[roots.imag >= 0])
    compression.interpolate(poles + _BESIDE * (np.abs(poles) + spectrum.preconditioners.slow))
    if options.method == "matchdc" and 0 not in poles:
        compression.interpolate(np.zeros(1))
    rtol = min(_FIRST_PROJECTION, _PROJECTION_SHARE * (options.rtol or np.inf))
    atol = _PROJECTION_SHARE * options.atol if options.atol and not options.rtol else np.inf
    while (small := compression.model(rtol, atol)) is not None:
        own = _matching_roots(small, roots)
        if own is None:  # the projection has unstable roots of its own making
            if rtol < 1e-12:
                return None
            rtol /= 100
            continue
        problem = Problem(system, small, own, options, verdict)
        candidates = problem.candidates(options.orders)
        peak = min((candidate.peak for candidate in candidates), key=lambda peak: peak.gain)
        needed = max(_PROJECTION_SHARE * peak.gain, problem.reducer.source.noise)
        problem.slack = compression.misfit
        omega = peak.frequency if np.isfinite(peak.frequency) else rate_range(small)[0]
        if compression.misfit > needed and needed < atol:
            atol = 0.95 * needed
        elif compression.confirms(small, omega, needed):
            logger.info("reduced through a projection on %d states", small.nstates)
            return Solution(problem, candidates)
    return None


def _matching_roots(small: Realization, roots: Array) -> Array | None:
    """Return the unstable roots of a projection, if each is one of the plant's `roots`."""
    spectrum = Spectrum(small)
    scale = rate_range(small)[0]
    if roots.size == 0:
        return roots if spectrum.stability().stable else None
    # A root on the axis may come out of the projection just left of it.
    tolerance = 1e-6 * scale
    own = spectrum.roots(-tolerance if np.any(roots.real == 0) else 0.0)
    gaps = np.abs(own[:, None] - roots).min(axis=1)
    return own if len(own) <= len(roots) and np.all(gaps <= 1e-4 * (np.abs(own) + scale)) else None
