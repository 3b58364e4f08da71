"""The roots of a block that is too large for dense work, by the cheapest method that applies."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._linalg.matrices import EPS, Array
from .._model.realization import Realization
from .._roots.block import BlockRoots, Stability, count_right, rightmost_block
from .._roots.blocks import modal_blocks
from .._roots.infinity import chain_abscissa
from .._roots.large.dissipativity import is_dissipative
from .._roots.large.return_difference import carries_waves
from .._roots.large.second_order import is_lightly_damped
from .._roots.region_search import RootCount, locate
from .galerkin import Preconditioners
from .probing import Probe


class LargeBlockRoots(BlockRoots):
    """Tries a dissipation inequality, probing, shared modes, and last the argument principle.

    For stability, `as_a_loop` comes before them all; it returns None where it does not apply.
    """

    def __init__(
        self, system: Realization, as_a_loop: Callable[[Realization], Stability | None]
    ) -> None:
        super().__init__(system)
        self._as_a_loop = as_a_loop
        self.preconditioners = Preconditioners(system)
        #: The leftmost line that has been probed, and the rightmost at which probing failed.
        self._probed, self._failed = (np.inf, np.empty(0, dtype=complex)), -np.inf

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.system, self.preconditioners)

    @cached_property
    def _hints(self) -> Array:
        return self._probe.rightmost()

    @cached_property
    def _known(self) -> Array:
        return self._hints[:1]

    @cached_property
    def _modes(self) -> tuple[Array, list[BlockRoots]] | None:
        blocks = modal_blocks(self.system)
        return (blocks.eigenvalues, list(map(BlockRoots, blocks.searched))) if blocks else None

    def _probed_roots(self, left: float) -> Array | None:
        clear_of_chain = chain_abscissa(self.system) < left - 0.2 * self._unit
        hopeful = clear_of_chain and not is_lightly_damped(self.system)
        if self._failed < left < self._probed[0] and hopeful:
            roots = self._probe.roots(left)
            if roots is None:
                self._failed = left
            else:
                self._probed = (left, roots)
        return self._probed[1].copy() if left >= self._probed[0] else None

    def _search(self, left: float) -> Array:
        if left < self._probed[0] and is_dissipative(self.system, left):
            return np.empty(0, dtype=complex)
        if (roots := self._probed_roots(left)) is not None:
            return roots
        if self._modes:
            return np.concatenate(
                [self._modes[0], *(block.roots(left) for block in self._modes[1])]
            )
        return super()._search(left)

    def _locate(self, counted: RootCount) -> Array:
        own_guesses = counted.box.left >= 0 and carries_waves(self.system)
        hints = self._hints if counted.count and not own_guesses else None
        return locate(self.system, counted, hints)

    def _on_axis(self, roots: Array) -> Array:
        return np.abs(roots.real) <= 100 * EPS * self.preconditioners.fast + 1e-9 * np.abs(roots)

    @cached_property
    def _stability(self) -> Stability:
        if verdict := self._as_a_loop(self.system):
            return verdict
        if is_dissipative(self.system, keep=self.preconditioners.offer):
            return Stability(True, "a dissipation inequality")
        if self._probed_roots(0.0) is not None:
            return Stability(bool(np.all(self.roots(0.0).real < 0)), "random probing")
        if self._modes:
            stable = np.all(self._modes[0].real < 0) and all(
                b.stability().stable for b in self._modes[1]
            )
            return Stability(bool(stable), "the argument principle, mode by mode")
        return self._by_argument_principle()

    def some_unstable_roots(self) -> Array:
        return (
            self._probed[1][self._probed[1].real >= 0]
            if self._probed[0] <= 0
            else self._probed[1][:0]
        )

    def count_unstable(self, with_axis: bool) -> int:
        return 0 if self._stability.stable else count_right(self.roots(0.0), with_axis)

    def touches_axis(self) -> bool:
        return self.has_chain_on_axis() or bool(self.axis_roots().size)

    def axis_roots(self) -> Array:
        if self.stability().stable:
            return np.empty(0, dtype=complex)
        if chain_abscissa(self.system) > 0:
            return super().axis_roots()
        roots = self.roots(0.0)
        return roots[roots.real == 0]

    def may_exceed(self, line: float) -> bool:
        return True

    def _stride(self) -> float:
        return min(self._unit, np.abs(self._known).max(initial=self.preconditioners.slow))

    @cached_property
    def abscissa(self) -> float:
        if self._known.size:
            left = self._known[0].real - 1e-3 * self._stride()
            if self._probed_roots(left) is not None and (roots := self.roots(left)).size:
                return float(roots.real.max())
        else:
            self._failed = np.inf  # not even one root would settle
        if self._modes:
            eigenvalues, blocks = self._modes
            ends = [rightmost_block(blocks).abscissa] if blocks else []
            return float(np.append(eigenvalues.real, ends).max())
        return super().abscissa

    def default_line(self, chain: float, rightmost: float) -> float:
        left = self.abscissa - 0.5 * self._stride()
        found = self._probed_roots(left) is not None
        return left if found else self.abscissa - 1e-8 * self._stride()
