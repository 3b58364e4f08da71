"""Bode plots through python-control, with the phase and the margins made exact."""

from __future__ import annotations

import copy
import itertools
from contextlib import suppress
from typing import Any

import control as ct
import numpy as np
from matplotlib.ticker import AutoLocator, ScalarFormatter

from ..._checks import warn
from ..._linalg.matrices import Array
from ..._linalg.threads import single_thread
from ..models.system import DelayStateSpace, realization_of, wrap
from .frequency_response import frequency_response, shared_omega, system_behind
from .margins import margin


def bode_plot(
    data: Any,
    omega: Any = None,
    *fmt: Any,
    omega_limits: Any = None,
    omega_num: int | None = None,
    display_margins: bool | str | None = None,
    **kwargs: Any,
) -> Any:
    """Draw a Bode plot whose phase is right on any grid.

    Parameters
    ----------
    data : system, frequency response or list of them
        Delay systems, plain ones and frequency data can be mixed, as in ``[plant, rom]``.
    omega, omega_limits, omega_num : optional
        The frequencies, as in python-control. The default follows resonances and delays.
    *fmt
        Matplotlib format strings.
    display_margins : bool or 'overlay', optional
        Mark the exact gain and phase margins.
    **kwargs
        The other options of `control.bode_plot`.

    Returns
    -------
    control.ControlPlot
        The figure, axes and lines.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> plant = ct.tf(1, [1, 1]) * cd.delay(2)
    >>> cd.bode_plot([plant, cd.balred_delay(plant, 6)]).axes.shape
    (2, 1)
    """
    items = list(data) if isinstance(data, list | tuple) else [data]
    grid = {"omega_limits": omega_limits, "omega_num": omega_num}
    if not any(isinstance(item, DelayStateSpace) or system_behind(item) for item in items):
        return ct.bode_plot(data, omega, *fmt, **grid, display_margins=display_margins, **kwargs)
    if "margins" in kwargs:  # python-control would take the margins from the samples
        warn("The keyword 'margins' is deprecated; use 'display_margins'.", FutureWarning)
        if display_margins is not None:
            raise TypeError("Give either display_margins or margins, not both.")
        display_margins = kwargs.pop("margins")
    if all(isinstance(item, ct.FrequencyResponseData) for item in items):
        responses = [_named(item) for item in items]
    else:
        responses = _responses(items, omega, omega_limits, omega_num)
        omega, grid = None, {}
    with_phase = kwargs.get("plot_phase")
    with_phase = responses[0].plot_phase if with_phase is None else with_phase
    kwargs["plot_phase"] = with_phase is None or bool(with_phase)
    kwargs["plot_magnitude"] = bool(kwargs.get("plot_magnitude", True))
    options = {
        key: ct.config.defaults.get(f"freqplot.{key}") if kwargs.get(key) is None else kwargs[key]
        for key in ("deg", "dB", "Hz", "wrap_phase", "initial_phase")
    }
    # With plot=True or False, python-control returns the deprecated (mag, phase, omega).
    plot = kwargs.pop("plot", None)
    if plot is not False:
        result = ct.bode_plot(responses, omega, *fmt, **grid, **kwargs)
        if kwargs["plot_phase"]:
            phases = [_phase(response, options) for response in responses]
            _redraw_phases(result, responses, phases, options["deg"], kwargs)
        if omega_limits is not None and not grid:
            for axes in result.axes.flat:
                axes.set_xlim(np.sort(np.ravel(omega_limits)) / (2 * np.pi if options["Hz"] else 1))
        if display_margins:
            _mark_margins(result, responses, options)
    if plot is not None:
        result = ct.bode_plot(responses, plot=False, **kwargs)
        for target, response in zip(
            result[1] if len(items) > 1 else [result[1]], responses, strict=True
        ):
            if (phase := _phase(response, options)) is not None:
                target[...] = phase.reshape(target.shape)
    return result


def _responses(items: list[Any], omega: Any, omega_limits: Any, omega_num: int | None) -> list[Any]:
    """Return the responses of the systems on one grid, and the frequency data among them."""
    data = [item for item in items if isinstance(item, ct.FrequencyResponseData)]
    systems = [item for item in items if not isinstance(item, ct.FrequencyResponseData)]
    continuous = [realization_of(sys) for sys in systems if not _is_discrete(sys)]
    continuous = continuous or [system for item in data if (system := system_behind(item))]
    with single_thread():
        covering = [item.omega for item in data]
        grid = shared_omega(continuous, omega, omega_limits, omega_num, covering=covering)
    return [_response(item, grid, omega is not None or omega_limits is not None) for item in items]


def _is_discrete(sys: Any) -> bool:
    return isinstance(sys, ct.LTI) and sys.isdtime(strict=True)


def _response(item: Any, omega: Array, asked_for: bool) -> Any:
    if isinstance(item, ct.FrequencyResponseData):
        if asked_for and system_behind(item) is None:
            with suppress(ValueError):  # data that lack these frequencies keep their own
                return item.frequency_response(omega)
        return _named(item)
    if _is_discrete(item):
        return item.frequency_response(omega[omega * item.dt < np.pi])
    return frequency_response(item, omega)


def _named(data: Any) -> Any:
    """Return the data with a `sysname`, which python-control needs for its title."""
    if data.sysname is None:
        data = copy.copy(data)
        data.sysname = data.name
    return data


def _phase(response: Any, options: dict[str, Any]) -> Array | None:
    """Return the phase as (outputs, inputs, frequencies), or None if python-control's is right."""
    start, floor = options["initial_phase"], options["wrap_phase"]
    if floor is True or system_behind(response) is None:
        return None
    phase = np.reshape(np.asarray(response.phase), response.frdata.shape)
    unit, turn = np.pi / 180 if options["deg"] else 1.0, 2 * np.pi
    if start is not None:
        phase = phase - turn * np.round((phase[..., :1] - unit * start) / turn)
    if floor is not False:  # a number: whatever falls below it is lifted by whole turns
        phase = phase + turn * np.maximum(np.ceil((unit * floor - phase) / turn), 0)
    return phase


def _redraw_phases(
    plot: Any, responses: list[Any], phases: list[Array | None], deg: bool, kwargs: dict[str, Any]
) -> None:
    """Replace the phases that python-control unwrapped from the samples alone."""
    lines = {cell: iter(plot.lines[cell]) for cell in np.ndindex(plot.lines.shape)}
    changed = set()
    for response, phase in zip(responses, phases, strict=True):
        for i, j in itertools.product(range(response.noutputs), range(response.ninputs)):
            row = 0 if kwargs.get("overlay_outputs") else i
            row = 2 * row + 1 if kwargs["plot_magnitude"] else row
            line = next(lines[row, 0 if kwargs.get("overlay_inputs") else j])
            new = (
                line.get_ydata()
                if phase is None
                else np.degrees(phase[i, j])
                if deg
                else phase[i, j]
            )
            if not np.allclose(new, line.get_ydata(), atol=1e-6, equal_nan=True):
                line.set_ydata(new)
            changed.add(line.axes)
    for axes in changed:
        axes.relim()
        axes.autoscale(axis="y")
        # python-control puts a tick every 45 degrees, which a delay turns into hundreds.
        axes.yaxis.set_major_locator(AutoLocator())
        axes.yaxis.set_major_formatter(ScalarFormatter())
        if deg:
            axes.yaxis.get_major_locator().set_params(steps=[1, 1.8, 3.6, 4.5, 9, 10])
        axes.set_yticks([], minor=True)


def _mark_margins(plot: Any, responses: list[Any], options: dict[str, Any]) -> None:
    notes = []
    for response in responses:
        system = system_behind(response)
        gm, pm, *frequencies = margin(response if system is None else wrap(system))
        wcg, wcp = np.array(frequencies) / (2 * np.pi if options["Hz"] else 1)
        for axes, omega in itertools.product(plot.axes.flat, (wcg, wcp)):
            if 0 < omega < np.inf:
                axes.axvline(omega, color="k", linestyle=":", zorder=-30)
        unit = "Hz" if options["Hz"] else "rad/s"
        gain = f"{20 * np.log10(gm):.2f} dB" if options["dB"] else f"{gm:.4g}"
        phase = f"{pm:.2f} deg" if options["deg"] else f"{np.radians(pm):.3f} rad"
        notes.append(
            f"{response.sysname}: Gm = {gain} (at {wcg:.4g} {unit}), "
            f"Pm = {phase} (at {wcp:.4g} {unit})"
        )
    plot.axes[0, 0].set_title("\n".join(notes), fontsize="small")
    plot.figure.tight_layout()
