"""Roots, abscissa and stability of a whole system, each block by the method that suits its size."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import warn
from .._linalg.matrices import EPS, Array
from .._model.descriptor import normal_form
from .._model.realization import Realization
from .blocks import blocks_of
from .bounds import root_box
from .contour import NOISE_LIMIT, RootOnPathError, TooManyRootsError, follow
from .determinant import Samples, sample
from .dissipativity import is_dissipative
from .infinity import algebraic_gain, chain_abscissa, limit_system
from .probing import Probe
from .projection import Preconditioners
from .root_search import MAX_ROOTS, Census, census_near, locate, some_roots

logger = logging.getLogger(__name__)

#: The search for the rightmost root narrows its region until it holds at most this many.
_FEW_ROOTS = 24
#: Beside a chain, the count of roots is confirmed up to this distance, times the longest delay.
_CHAIN_GAP = 1e-3
#: The default region shrinks until it holds at most this many roots of each block.
_DEFAULT_ROOTS = 200
#: A22 this ill-conditioned somewhere on the imaginary axis has a chain of roots there.
_CHAIN_ON_AXIS = 1e7


@dataclass(frozen=True)
class Stability:
    """A verdict, and the methods that established it."""

    stable: bool
    method: str


class Spectrum:
    """The roots of one system, for the length of one call: it may hold large factorisations."""

    def __init__(self, system: Realization) -> None:
        self.normal = normal_form(system)
        blocks = blocks_of(self.normal)
        self._eigenvalues = blocks.eigenvalues
        self._blocks = [
            _LargeBlock(block) if block.is_large else _Block(block) for block in blocks.searched
        ]

    @cached_property
    def preconditioners(self) -> Preconditioners:
        """Factorisations of the whole system, shared with its block if it has just one."""
        for block in self._blocks:
            if isinstance(block, _LargeBlock) and block.system.A is self.normal.A:
                return block.preconditioners
        return Preconditioners(self.normal)

    @property
    def chain(self) -> float:
        """The real part that the rightmost chain of roots approaches."""
        return max((chain_abscissa(block.system) for block in self._blocks), default=-np.inf)

    def roots(self, left: float) -> Array:
        """Return every root with real part >= `left`, rightmost first."""
        return _ordered([self._eigenvalues, *(block.roots(left) for block in self._blocks)], left)

    def default_roots(self) -> Array:
        """Return every root right of a line that shows the dominant ones."""
        if not self._blocks:
            return self.roots(-np.inf)
        left = max(block.default_line() for block in self._blocks)
        return self.roots(left)

    def abscissa(self) -> float:
        """Return the supremum of the real parts."""
        ends = [block.abscissa for block in self._blocks]
        return float(max([self._eigenvalues.real.max(initial=-np.inf), *ends]))

    def stability(self) -> Stability:
        """Decide exponential stability, and warn if it hangs on the exact delays."""
        verdicts = [Stability(bool(np.all(self._eigenvalues.real < 0)), "eigenvalues")]
        verdicts = verdicts if self._eigenvalues.size or not self._blocks else []
        for block in self._blocks:
            if all(verdict.stable for verdict in verdicts):
                verdicts.append(block.stability())
        stable = all(verdict.stable for verdict in verdicts)
        if stable:
            self.warn_if_fragile()
        method = " and ".join(dict.fromkeys(verdict.method for verdict in verdicts))
        logger.info("%s, by %s", "stable" if stable else "not stable", method)
        return Stability(stable, method)

    def count_unstable(self, with_axis: bool) -> int:
        """Return the number of roots right of the imaginary axis, and on it if `with_axis`."""
        own = _count_right(self._eigenvalues, with_axis)
        return own + sum(block.count_unstable(with_axis) for block in self._blocks)

    def touches_axis(self) -> bool:
        """Tell whether a root, or a chain of them, lies on the imaginary axis."""
        return bool(np.any(self._eigenvalues.real == 0)) or any(
            block.touches_axis() for block in self._blocks
        )

    def warn_if_fragile(self) -> None:
        """Warn if the chains are stable, but only for exactly these delays."""
        chains = (chain_abscissa(block.system, robust=True) for block in self._blocks)
        if self.chain < 0 <= (robust := max(chains, default=-np.inf)):
            warn(
                "Stability would not survive a tiny change of the delays: this neutral system is "
                f"not strongly stable, and its roots can jump to real part {robust:.4g}. Lower "
                "the high-frequency gain of the loop, for example by filtering the controller."
            )


def axis_survey(block: Realization) -> Samples:
    """Follow det Delta round the right half-plane, of a block whose chains are left of it."""
    return block.cached(_axis_survey)


def _axis_survey(block: Realization) -> Samples:
    return follow(block, root_box(block, 0.0).upper_boundary(), tolerant=True)


class _Block:
    """A block whose roots the argument principle counts."""

    def __init__(self, system: Realization) -> None:
        self.system = system
        self._unit = 1 / max(system.A.delays, default=1e-300)

    @cached_property
    def _known(self) -> Array:
        """A few roots, cheaply found."""
        return some_roots(self.system)

    def roots(self, left: float) -> Array:
        roots = self._search(left)
        # What rounding puts beside the imaginary axis belongs on it.
        near = np.flatnonzero(np.abs(roots.real) < 1e-6 * (np.abs(roots) + self._unit))
        roots.real[near[self._on_axis(roots[near])]] = 0
        return roots

    def _search(self, left: float) -> Array:
        return self._locate(census_near(self.system, left))

    def _locate(self, counted: Census) -> Array:
        return locate(self.system, counted)

    def _on_axis(self, roots: Array) -> Array:
        return sample(self.system, 1j * roots.imag, 0.0).noise > NOISE_LIMIT

    def stability(self) -> Stability:
        if chain_abscissa(self.system) >= 0:
            return Stability(False, "the chains of roots at infinity")
        try:
            survey = axis_survey(self.system)
        except (TooManyRootsError, RootOnPathError) as error:
            if np.any(self._known.real >= 0):
                return Stability(False, "a root in the right half-plane")
            raise RuntimeError(
                f"Stability cannot be established. {error} This happens with many lightly damped "
                "modes, or a loop gain near 1 up to frequencies far above 1/delay. Leave out the "
                "modes or fast dynamics that do not matter, and try again."
            ) from error
        turns = abs(survey.log[-1].imag - survey.log[0].imag)
        return Stability(
            bool(turns < 1 and survey.noise.max() <= NOISE_LIMIT), "the argument principle"
        )

    def count_unstable(self, with_axis: bool) -> int:
        return census_near(self.system, 0.0, -1 if with_axis else 1).count

    def touches_axis(self) -> bool:
        if chain_abscissa(self.system) < 0:
            return bool(axis_survey(self.system).noise.max() > NOISE_LIMIT)
        limit = limit_system(self.system).A
        return algebraic_gain(self.system) * limit.norm_bound() > _CHAIN_ON_AXIS

    @cached_property
    def abscissa(self) -> float:
        """Move a line until few roots lie right of it, starting beside the best known root."""
        chain, known = chain_abscissa(self.system), self._known
        best = known.real.max(initial=-np.inf)
        gap, stride = _CHAIN_GAP * self._unit, self._stride()
        left = best - 0.02 * stride if known.size else 0.0
        crowded, empty = -np.inf, np.inf
        for _ in range(100):
            at_chain = left <= chain + gap
            left = max(left, chain + gap)
            try:
                counted = census_near(self.system, left, 1 if at_chain else -1)
            except TooManyRootsError:
                if at_chain:
                    gap *= 4
                    continue
                counted = None
            if counted and counted.count == 0 and at_chain:
                if gap > 20 * _CHAIN_GAP * self._unit:
                    warn(f"The spectral abscissa is confirmed only to within {gap:.2g}.")
                return float(max(chain, best))
            narrow = min(empty, best if best > left else np.inf) - left < 1e-9 * stride
            if counted and counted.count and (counted.count <= _FEW_ROOTS or narrow):
                roots = self._locate(counted)
                rightmost = roots[np.argmax(roots.real)][None]
                small = abs(rightmost.real) < 1e-6 * (abs(rightmost) + self._unit)
                return 0.0 if small and self._on_axis(rightmost) else float(rightmost[0].real)
            if counted and counted.count == 0:
                empty, best = left, best if best < left else -np.inf
            else:
                crowded = left
            if crowded < best - 1e-6 * stride:
                left = best - (best - crowded) / 30
            elif np.isfinite(empty - crowded):
                left = (crowded + empty) / 2
            else:
                left += stride if left == crowded else -stride
                stride *= 2
        raise TooManyRootsError("The rightmost root is among too many others to single it out.")

    def _stride(self) -> float:
        """A distance over which the number of roots right of a line changes moderately."""
        return min(self._unit, np.abs(self._known).max(initial=0.0) or self._unit)

    def default_line(self) -> float:
        chain, abscissa = chain_abscissa(self.system), self.abscissa
        nearest = max(abscissa - 1e-6 * self._unit, chain + 50 * _CHAIN_GAP * self._unit)
        left = max(min(abscissa, 0.0) - 2 * self._unit, chain + 0.2 * self._unit)
        left = min(left, nearest)
        for _ in range(12):
            try:
                if census_near(self.system, left).count <= _DEFAULT_ROOTS:
                    return left
            except (TooManyRootsError, RuntimeError):
                pass
            left = nearest - (nearest - left) / 3
        return nearest


class _LargeBlock(_Block):
    """A block too large for dense work. The argument principle is only its last resort."""

    def __init__(self, system: Realization) -> None:
        super().__init__(system)
        self.preconditioners = Preconditioners(system)
        self._probed: tuple[float, Array | None] = (np.inf, None)

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.system, self.preconditioners)

    @cached_property
    def _hints(self) -> Array:
        return self._probe.rightmost()

    @cached_property
    def _known(self) -> Array:
        return self._hints[:1]

    def _probed_roots(self, left: float) -> Array | None:
        if left < self._probed[0] and chain_abscissa(self.system) < left - 0.2 * self._unit:
            self._probed = (left, self._probe.roots(left))
        return self._probed[1] if left >= self._probed[0] else None

    def _search(self, left: float) -> Array:
        if is_dissipative(self.system, left):
            return np.empty(0, dtype=complex)
        roots = self._probed_roots(left)
        return super()._search(left) if roots is None else roots.copy()

    def _locate(self, counted: Census) -> Array:
        return locate(self.system, counted, self._hints if counted.count else None)

    def _on_axis(self, roots: Array) -> Array:
        return np.abs(roots.real) <= 100 * EPS * self.preconditioners.fast + 1e-9 * np.abs(roots)

    def stability(self) -> Stability:
        if is_dissipative(self.system):
            return Stability(True, "a dissipation inequality")
        if self._probed_roots(0.0) is None:
            return super().stability()
        return Stability(bool(np.all(self.roots(0.0).real < 0)), "random probing")

    def count_unstable(self, with_axis: bool) -> int:
        return _count_right(self.roots(0.0), with_axis)

    def touches_axis(self) -> bool:
        return not self.stability().stable and bool(np.any(self.roots(0.0).real == 0))

    def _stride(self) -> float:
        return min(self._unit, np.abs(self._known).max(initial=self.preconditioners.slow))

    @cached_property
    def abscissa(self) -> float:
        if self._known.size:
            left = self._known[0].real - 1e-3 * self._stride()
            if self._probed_roots(left) is not None and (roots := self.roots(left)).size:
                return float(roots.real.max())
        return super().abscissa

    def default_line(self) -> float:
        left = self.abscissa - 0.5 * self._stride()
        found = self._probed_roots(left) is not None
        return left if found else self.abscissa - 1e-7 * self._stride()


def _count_right(roots: Array, with_axis: bool) -> int:
    return int(np.sum(roots.real >= 0 if with_axis else roots.real > 0))


def _ordered(parts: list[Array], left: float) -> Array:
    roots = np.concatenate(parts)
    roots = roots[roots.real >= left - 1e-12 * abs(left)]
    if len(roots) > MAX_ROOTS and len(parts) > 1:
        raise TooManyRootsError(
            f"{len(roots):,} roots lie right of {left:.6g}, above the limit of {MAX_ROOTS:,}."
        )
    return roots[np.lexsort((-roots.imag, np.abs(roots.imag), -roots.real))]
