"""Bode plots through python-control, with the phase and the margins made exact."""

from __future__ import annotations

import itertools
from typing import Any

import control as ct
import numpy as np
from matplotlib.ticker import AutoLocator, ScalarFormatter

from .._analysis.margins import margin
from .._analysis.response import DelayFrequencyResponse, frequency_response, shared_omega
from .._linalg.matrices import Array
from .._linalg.threads import single_thread
from .._model.system import DelayStateSpace, realization_of, wrap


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
        Delay systems and plain ones can be mixed, as in ``[plant, rom]``.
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
    if not any(isinstance(item, DelayStateSpace | DelayFrequencyResponse) for item in items):
        grid = {"omega_limits": omega_limits, "omega_num": omega_num}
        return ct.bode_plot(data, omega, *fmt, **grid, display_margins=display_margins, **kwargs)
    systems = [item for item in items if not isinstance(item, ct.FrequencyResponseData)]
    if systems:
        with single_thread():
            continuous = [realization_of(sys) for sys in systems if not _is_discrete(sys)]
            omega = shared_omega(continuous, omega, omega_limits, omega_num)
    responses = [_response(item, omega) for item in items]
    result = ct.bode_plot(
        responses, None, *fmt, omega_limits=None if systems else omega_limits, **kwargs
    )
    options = {
        key: kwargs.get(key, ct.config.defaults.get(f"freqplot.{key}"))
        for key in ("deg", "dB", "Hz", "wrap_phase")
    }
    start = kwargs.get("initial_phase")
    start = start if start is None or not options["deg"] else np.radians(start)
    phases = [
        _phase(response, start) if options["wrap_phase"] is False else None
        for response in responses
    ]
    if isinstance(result, tuple):  # python-control's deprecated (mag, phase, omega)
        old = result[1] if len(items) > 1 else [result[1]]
        for target, phase in zip(old, phases, strict=True):
            target[...] = target if phase is None else phase.reshape(target.shape)
        return result
    if kwargs.get("plot_phase") is not False:
        _redraw_phases(result, responses, phases, options["deg"], kwargs)
    if display_margins:
        _mark_margins(result, responses, options)
    return result


def _is_discrete(sys: Any) -> bool:
    return isinstance(sys, ct.LTI) and sys.isdtime(strict=True)


def _response(item: Any, omega: Array) -> Any:
    if isinstance(item, ct.FrequencyResponseData):
        return item
    if _is_discrete(item):
        return item.frequency_response(omega[omega * item.dt < np.pi])
    return frequency_response(item, omega)


def _phase(response: Any, start: float | None) -> Array | None:
    """Return the continuous phase as (outputs, inputs, frequencies), if it is known."""
    if not isinstance(response, DelayFrequencyResponse):
        return None
    phase = np.reshape(np.asarray(response.phase), response.frdata.shape)
    if start is None:
        return phase
    return phase - 2 * np.pi * np.round((phase[..., :1] - start) / (2 * np.pi))


def _redraw_phases(
    plot: Any, responses: list[Any], phases: list[Array | None], deg: bool, kwargs: dict[str, Any]
) -> None:
    """Replace the phases that python-control unwrapped from the samples alone."""
    lines = {cell: iter(plot.lines[cell]) for cell in np.ndindex(plot.lines.shape)}
    changed = set()
    for response, phase in zip(responses, phases, strict=True):
        for i, j in itertools.product(range(response.noutputs), range(response.ninputs)):
            row = 0 if kwargs.get("overlay_outputs") else i
            row = 2 * row + 1 if kwargs.get("plot_magnitude", True) else row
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
        exact = isinstance(response, DelayFrequencyResponse)
        gm, pm, *frequencies = margin(wrap(response._system) if exact else response)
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
