"""Frequencies for plots: where the features of systems lie, with their resonances and ripple."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._frequency.phase import feature_range, with_zeros
from .._frequency.sampling import base_grid, log_grid, with_ripple
from .._linalg.matrices import Array
from .._model.dead_time import longest_delay
from .._model.descriptor import is_proper, normal_form
from .._model.realization import Realization
from .._projection.compression import small_equivalent

#: A default grid has this many points a decade, and at most so many more for ripple.
_PER_DECADE, _RIPPLE_POINTS = 100, 10_000
#: Each frequency of a large system costs a factorisation, so its default grid is thinner.
_LARGE_POINTS = 200
#: The grid follows the zeros of a system with up to this many entries.
_MAX_ENTRIES = 16


def default_limits(systems: Sequence[Realization], periphery: float | None) -> Array:
    """Return whole decades that reach `periphery` decades beyond the features, or so."""
    ranges = np.log10([feature_range(smallest_form(system)) for system in systems])
    if periphery is None:
        return 10.0 ** np.array([np.floor(ranges.min() - 0.7), np.ceil(ranges.max() + 0.7)])
    low, high = np.rint([ranges.min() - periphery, ranges.max() + periphery])
    return 10.0 ** np.array([low, max(high, low + 1)])


def default_omega(systems: Sequence[Realization], limits: Array) -> Array:
    """Return one grid that resolves the resonances and the ripple of all the systems."""
    small = [smallest_form(system) for system in systems]
    large = any(system.is_large for system in systems)
    per_decade = 1 + int(_LARGE_POINTS / np.log10(limits[1] / limits[0])) if large else _PER_DECADE
    small = [system.dense() for system in small if not system.is_large]
    grids = [base_grid(normal_form(system)) for system in small if is_proper(system)]
    omega = np.unique(
        np.clip(np.concatenate([log_grid(limits[0], limits[1], per_decade), *grids]), *limits)
    )
    if large:
        return omega
    for system in small:
        omega = (
            with_zeros(system, omega) if system.ninputs * system.noutputs <= _MAX_ENTRIES else omega
        )
    return with_ripple(omega, 2 * max(map(longest_delay, small)), _RIPPLE_POINTS)


def smallest_form(system: Realization) -> Realization:
    """Return a small system with the same response, if there is one."""
    return small_equivalent(system) if is_proper(system) else system
