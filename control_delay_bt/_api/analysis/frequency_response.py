"""Frequency responses as python-control's objects, on grids that know the delays."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ..._checks import real_number, whole_number
from ..._frequency.phase import continuous_phase, feature_range, with_zeros
from ..._frequency.sampling import base_grid, log_grid, with_ripple
from ..._linalg.matrices import Array
from ..._linalg.resources import Solver, using
from ..._linalg.threads import single_thread
from ..._model.algebra import select
from ..._model.dead_time import longest_delay
from ..._model.descriptor import is_proper, normal_form
from ..._model.evaluation import evaluate
from ..._model.parsing import parse_matrix
from ..._model.realization import Realization
from ..._projection.compression import small_equivalent
from ..control_internals import changed_setting, guard_data
from ..models.system import as_system, realization_of, wrap
from ..signals import positions_of

#: A default grid has this many points a decade, and at most so many more for ripple.
_PER_DECADE, _RIPPLE_POINTS = 100, 10_000
#: Each frequency of a large system costs a factorisation, so its default grid is thinner.
_LARGE_POINTS = 200
#: The grid follows the zeros of a system with up to this many entries.
_MAX_ENTRIES = 16
#: Arithmetic on data must stay cheap, so it follows the systems only while at most one operand
#: is large, or has more states times delays than this. A quotient allows no such operand.
_MAX_OPERAND_SIZE = 600


class DelayFrequencyResponse(ct.FrequencyResponseData):
    """Frequency response data that know their system, and so its phase between the samples.

    Indexing and arithmetic keep that knowledge, if every operand has it and it comes cheap.
    """

    _system: Realization
    #: The frequencies and values as they were computed.
    _samples: tuple[Array, Array]

    @cached_property
    def _phase(self) -> Array:
        omega, values = self._samples
        with single_thread():
            phase = continuous_phase(_smallest(self._system), omega, values.transpose(2, 0, 1))
        return phase.transpose(1, 2, 0)

    @property
    def phase(self) -> Any:
        """The phase in radians, continuous from zero frequency."""
        phase = super().phase
        if system_behind(self) is not None:
            phase[...] = self._phase.reshape(phase.shape)
        return phase

    def __iter__(self) -> Iterator[Any]:
        parts = list(super().__iter__())
        if len(parts) == 3:
            parts[1] = np.asarray(self.phase)
        return iter(parts)

    def __call__(
        self, x: Any = None, squeeze: bool | None = None, return_magphase: bool | None = None
    ) -> Any:
        values = super().__call__(x, squeeze, return_magphase)
        if x is not None and system_behind(self) is not None:
            guard_data(self, values, lambda side: wrap(self._system, name="")._encirclements(side))
        return values

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, Iterable) or system_behind(self) is None:
            return super().__getitem__(key)
        if isinstance(key, str) or len(keys := list(key)) != 2:
            raise TypeError(f"Index a response as response[outputs, inputs], not with {key!r}.")
        rows = positions_of(keys[0], self.output_labels, "output")
        columns = positions_of(keys[1], self.input_labels, "input")
        rows, columns = [i % self.noutputs for i in rows], [j % self.ninputs for j in columns]
        return _knowing(super().__getitem__((rows, columns)), select(self._system, rows, columns))

    def _derived(self, data: Any, operation: Callable[..., Any], *operands: Any) -> Any:
        """Return `data`, the result of `operation`, with its system if there is one."""
        if data is NotImplemented:
            return data
        # Measured data, complex factors and discrete-time systems have no realization.
        with suppress(TypeError, ValueError):
            systems = [system_behind(x) or realization_of(x) for x in operands]
            big = sum(x.is_large or x.nstates * len(x.delays) > _MAX_OPERAND_SIZE for x in systems)
            if big > (0 if operation is operator.truediv and systems[-1].nstates else 1):
                return data
            result = operation(*(wrap(system, name="") for system in systems))
            if result.shape == data.shape:
                return _knowing(data, realization_of(result))
        return data

    def __neg__(self) -> Any:
        return self._derived(super().__neg__(), operator.neg, self)

    def __add__(self, other: Any) -> Any:
        return self._derived(super().__add__(other), operator.add, self, other)

    def __mul__(self, other: Any) -> Any:
        return self._derived(super().__mul__(other), operator.mul, self, other)

    def __truediv__(self, other: Any) -> Any:
        return self._derived(super().__truediv__(other), operator.truediv, self, other)

    def __rmul__(self, other: Any) -> Any:
        if isinstance(other, ct.FrequencyResponseData):  # the left operand decides the frequencies
            return NotImplemented
        return self._derived(super().__rmul__(other), operator.mul, other, self)

    def __rtruediv__(self, other: Any) -> Any:
        if isinstance(other, ct.FrequencyResponseData):
            return NotImplemented
        return self._derived(super().__rtruediv__(other), operator.truediv, other, self)

    def plot(self, plot_type: str | None = None, *args: Any, **kwargs: Any) -> Any:
        """Plot the response; a Bode plot gets the continuous phase."""
        if (plot_type or self.plot_type) != "bode":
            return super().plot(plot_type, *args, **kwargs)
        from .bode import bode_plot

        return bode_plot(self, *args, **kwargs)


def system_behind(data: Any) -> Realization | None:
    """Return the system whose response `data` is, unless that is unknown or `data` was edited."""
    if not isinstance(data, DelayFrequencyResponse):
        return None
    pairs = zip((data.omega, data.frdata), data._samples, strict=True)
    return data._system if all(np.array_equal(*pair, equal_nan=True) for pair in pairs) else None


def _knowing(data: Any, system: Realization) -> DelayFrequencyResponse:
    """Return python-control's `data`, which are samples of `system`, with that knowledge."""
    response = DelayFrequencyResponse.__new__(DelayFrequencyResponse)
    response.__dict__.update(vars(data))
    response.sysname = data.sysname or data.name
    response._system, response._samples = system, (data.omega.copy(), data.frdata.copy())
    return response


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
        omega = shared_omega([system], None, None, None) if omega is None else parse_omega(omega)
        values = evaluate(system, 1j * omega).transpose(1, 2, 0)
    data = ct.FrequencyResponseData(
        values,
        omega,
        dt=0,
        return_magphase=True,
        squeeze=squeeze,
        sysname=sys.name,
        inputs=sys.input_labels,
        outputs=sys.output_labels,
    )
    return _knowing(data, system)


def parse_omega(omega: Any) -> Array:
    """Return a user's frequencies, sorted."""
    frequencies = np.atleast_1d(np.squeeze(parse_matrix(omega, "omega")))
    if frequencies.ndim > 1 or frequencies.size == 0:
        raise ValueError(f"omega must be a list of frequencies, got shape {frequencies.shape}.")
    return np.sort(frequencies)


def shared_omega(
    systems: Sequence[Realization],
    omega: Any,
    omega_limits: Any,
    omega_num: int | None,
    *,
    covering: Sequence[Array] = (),
    with_periphery_setting: bool = True,
) -> Array:
    """Read python-control's three ways to ask for frequencies, and its settings for them.

    A default range also reaches over each of the grids in `covering`.
    """
    if omega is not None and omega_limits is not None:
        raise ValueError("Give either omega or omega_limits, not both.")
    if isinstance(omega, list | tuple) and len(omega) == 2:
        omega, omega_limits = None, omega
    if omega is not None:
        return parse_omega(omega)
    limits = None if omega_limits is None else parse_omega(omega_limits)
    if limits is not None and (len(limits) != 2 or not 0 < limits[0] < limits[1]):
        raise ValueError(f"omega_limits must be two positive frequencies, got {omega_limits!r}.")
    count = _sample_count(omega_num)
    if limits is None:
        key = "freqplot.feature_periphery_decades"
        periphery = changed_setting(key) if with_periphery_setting else None
        limits = _default_limits(
            systems, None if periphery is None else real_number(periphery, key)
        )
        reach = np.concatenate([limits, *covering])
        limits = np.array([reach[reach > 0].min(), reach.max()])
    if count is None:
        return _default_omega(systems, limits)
    return np.geomspace(limits[0], limits[1], count)


def _sample_count(omega_num: int | None) -> int | None:
    """Return the number of frequencies that the argument or python-control's setting asks for."""
    name = "freqplot.number_of_samples" if omega_num is None else "omega_num"
    count = changed_setting(name) if omega_num is None else omega_num
    return None if count is None else whole_number(count, name, 1)


def _default_limits(systems: Sequence[Realization], periphery: float | None) -> Array:
    """Return whole decades that reach `periphery` decades beyond the features, or so."""
    ranges = np.log10([feature_range(_smallest(system)) for system in systems])
    if periphery is None:
        return 10.0 ** np.array([np.floor(ranges.min() - 0.7), np.ceil(ranges.max() + 0.7)])
    low, high = np.rint([ranges.min() - periphery, ranges.max() + periphery])
    return 10.0 ** np.array([low, max(high, low + 1)])


def _default_omega(systems: Sequence[Realization], limits: Array) -> Array:
    """Return one grid that resolves the resonances and the ripple of all the systems."""
    small = [_smallest(system) for system in systems]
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
