"""Bode, Nyquist and root plots of delay systems and plain ones."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..._linalg.matrices import Array
from ..._linalg.threads import single_thread
from ..._plotting.roots import draw_roots
from ..operands import DelaySystem, realization_of, system_behind
from ..types import System, Systems
from .bode import bode_of_data
from .frequency_arguments import shared_omega
from .frequency_response import frequency_response
from .nyquist import nyquist_response
from .roots import characteristic_roots

_RESPONSE_OPTIONS = (
    "omega_limits",
    "omega_num",
    "warn_encirclements",
    "warn_nyquist",
    "indent_direction",
    "indent_radius",
    "indent_points",
    "encirclement_threshold",
)


#: A system or its response, or several of them.
Plottable: TypeAlias = System | ct.FrequencyResponseData | ct.NyquistResponseData | Sequence[Any]


def bode_plot(
    data: Plottable,
    omega: ArrayLike | None = None,
    *fmt: Any,
    omega_limits: ArrayLike | None = None,
    omega_num: int | None = None,
    display_margins: bool | Literal["overlay"] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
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
    options: dict[str, Any] = {"omega_limits": omega_limits, "omega_num": omega_num}
    options |= {"display_margins": display_margins, **kwargs}
    if not any(isinstance(item, DelaySystem) or system_behind(item) for item in items):
        return ct.bode_plot(data, omega, *fmt, **options)
    if all(isinstance(item, ct.FrequencyResponseData) for item in items):
        return bode_of_data(items, omega, *fmt, **options)
    responses = _responses(items, omega, omega_limits, omega_num)
    return bode_of_data(responses, omega, *fmt, resampled=True, **options)


def nyquist_plot(
    data: Plottable, omega: ArrayLike | None = None, *args: Any, **kwargs: Any
) -> ct.ControlPlot:
    """Draw the Nyquist curves of SISO loops. `nyquist_response` gives their counts.

    Parameters
    ----------
    data : system, frequency response, Nyquist response or list of them
        Delay systems and plain ones can be mixed.
    omega : array_like, optional
        The frequencies. The default follows resonances and delays.
    *args, **kwargs
        The options of `nyquist_response` and of `control.nyquist_plot`.

    Returns
    -------
    control.ControlPlot
        The figure, axes and lines.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> cd.nyquist_plot(cd.delay(0.1) / ct.tf("s")).axes.shape
    (1, 1)
    """
    options = {key: kwargs.pop(key) for key in _RESPONSE_OPTIONS if key in kwargs}
    responses = [
        item
        if isinstance(item, ct.NyquistResponseData)
        else nyquist_response(item, omega, **options)
        for item in (data if isinstance(data, list | tuple) else [data])
    ]
    return ct.nyquist_plot(responses, None, *args, **kwargs)


def roots_plot(
    sysdata: Systems, min_real: float | None = None, *, ax: Axes | None = None
) -> ct.ControlPlot:
    """Draw the characteristic roots of one or more systems.

    Parameters
    ----------
    sysdata : system or list of systems
        Delay systems and plain ones can be mixed.
    min_real : float, optional
        Draw every root right of this line; see `characteristic_roots`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot
        The figure, axes and lines.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> plot = cd.roots_plot(cd.DelayStateSpace({1.0: -1.0}, 1, 1), min_real=-3)
    >>> len(plot.lines[0][0].get_xdata())
    6
    """
    systems: Sequence[Any] = sysdata if isinstance(sysdata, list | tuple) else [sysdata]
    roots = [characteristic_roots(sys, min_real) for sys in systems]
    return ct.ControlPlot(*draw_roots(roots, [sys.name for sys in systems], ax))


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
        return item
    if _is_discrete(item):
        return item.frequency_response(omega[omega * item.dt < np.pi])
    return frequency_response(item, omega)
