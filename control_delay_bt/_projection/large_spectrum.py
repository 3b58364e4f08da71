"""The spectrum of a system of any size: each block gets the method that suits it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._model.descriptor import ImproperSystemError
from .._model.realization import Realization
from .._roots.argument_principle import TooManyRootsError
from .._roots.block import BlockRoots, Stability
from .._roots.spectrum import BlockSpectrum
from .galerkin import Preconditioners
from .large_block import LargeBlockRoots
from .large_loop import loop_stability, split_loop
from .projected import Form


class Spectrum(BlockSpectrum):
    """The roots of one system, for the length of one call: it may hold large factorisations."""

    def _roots_of(self, block: Realization) -> BlockRoots:
        return LargeBlockRoots(block, _as_a_loop) if block.is_large else BlockRoots(block)

    @cached_property
    def preconditioners(self) -> Preconditioners:
        """Factorisations of the whole system, shared with its block if it has just one."""
        for block in self._blocks:
            if isinstance(block, LargeBlockRoots) and block.system.A is self.normal.A:
                return block.preconditioners
        return Preconditioners(self.normal)


def _as_a_loop(block: Realization) -> Stability | None:
    """Decide the stability of a large plant under a small controller; None for anything else."""
    if (parts := split_loop(block)) is None:
        return None
    try:
        plant = Spectrum(parts[0])
        if plant.chain > -np.inf:
            return None
        roots = np.empty(0, dtype=complex) if plant.stability().stable else plant.roots(0.0)
        return loop_stability(Form(plant.normal, roots), plant.preconditioners, parts[1])
    except (ImproperSystemError, TooManyRootsError, RuntimeError):
        return None  # the parts can be harder than the whole
