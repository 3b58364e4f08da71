"""Frequency responses as python-control's objects, on grids that know the delays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from .._linalg.matrices import Array
from .._linalg.resources import Solver, using
from .._linalg.threads import single_thread
from .._model.dead_time import longest_delay
from .._model.descriptor import is_proper, normal_form
from .._model.evaluation import evaluate
from .._model.parsing import parse_matrix
from .._model.realization import Realization
from .._model.system import as_system, realization_of
from .compression import small_equivalent
from .phase import continuous_phase, feature_range, with_zeros
from .sampling import base_grid, log_grid, with_ripple

#: A default grid has this many points a decade, and at most so many more for ripple.
_PER_DECADE, _RIPPLE_POINTS = 100, 10_000
#: Each frequency of a large system costs a factorisation, so its default grid is thinner.
_LARGE_POINTS = 200
#: The grid follows the zeros of a system with up to this many entries.
_MAX_ENTRIES = 16


class DelayFrequencyResponse(ct.FrequencyResponseData):
    """Frequency response data whose phase is continuous between its samples too."""

    _system: Realization

    @cached_property
    def _phase(self) -> Array:
        with single_thread():
            system = _smallest(self._system)
            return continuous_phase(system, self.omega, self.frdata.transpose(2, 0, 1)).transpose(
                1, 2, 0
            )

    @property
    def phase(self) -> Any:
        """The phase in radians, continuous from zero frequency."""
        phase = super().phase
        phase[...] = self._phase.reshape(phase.shape)
        return phase

    def __iter__(self) -> Iterator[Any]:
        parts = list(super().__iter__())
        if len(parts) == 3:
            parts[1] = np.asarray(self.phase)
        return iter(parts)

    def plot(self, plot_type: str | None = None, *args: Any, **kwargs: Any) -> Any:
        """Plot the response; a Bode plot gets the continuous phase."""
        if (plot_type or self.plot_type) != "bode":
            return super().plot(plot_type, *args, **kwargs)
        from .._plotting.bode import bode_plot

        return bode_plot(self, *args, **kwargs)


def frequency_response(
    sys: Any,
    omega: Any = None,
    squeeze: bool | None = None,
    solver: Solver | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> DelayFrequencyResponse:
    """Return the exact response of a delay or plain system."""
    system = realization_of(as_system(sys))
    with using(solver, executor, progress), single_thread():
        omega = default_omega([system]) if omega is None else parse_omega(omega)
        values = evaluate(system, 1j * omega).transpose(1, 2, 0)
    response = DelayFrequencyResponse(
        values,
        omega,
        dt=0,
        return_magphase=True,
        squeeze=squeeze,
        sysname=sys.name,
        inputs=sys.input_labels,
        outputs=sys.output_labels,
    )
    response._system = system
    return response


def parse_omega(omega: Any) -> Array:
    """Return a user's frequencies, sorted."""
    frequencies = np.atleast_1d(np.squeeze(parse_matrix(omega, "omega")))
    if frequencies.ndim > 1 or frequencies.size == 0:
        raise ValueError(f"omega must be a list of frequencies, got shape {frequencies.shape}.")
    return np.sort(frequencies)


def shared_omega(
    systems: Sequence[Realization], omega: Any, omega_limits: Any, omega_num: int | None
) -> Array:
    """Read python-control's three ways to ask for frequencies."""
    if omega is not None and omega_limits is not None:
        raise ValueError("Give either omega or omega_limits, not both.")
    if isinstance(omega, list | tuple) and len(omega) == 2:
        omega, omega_limits = None, omega
    if omega is not None:
        return parse_omega(omega)
    limits = None if omega_limits is None else parse_omega(omega_limits)
    if limits is not None and (len(limits) != 2 or not 0 < limits[0] < limits[1]):
        raise ValueError(f"omega_limits must be two positive frequencies, got {omega_limits!r}.")
    grid = default_omega(systems, limits)
    return grid if omega_num is None else np.geomspace(grid[0], grid[-1], omega_num)


def default_omega(systems: Sequence[Realization], limits: Array | None = None) -> Array:
    """Return one grid that resolves the resonances and the ripple of all the systems."""
    small = [_smallest(system) for system in systems]
    if limits is None:
        ranges = np.log10([feature_range(system) for system in small])
        limits = 10.0 ** np.array([np.floor(ranges.min() - 0.7), np.ceil(ranges.max() + 0.7)])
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


def _smallest(system: Realization) -> Realization:
    return small_equivalent(system) if is_proper(system) else system
