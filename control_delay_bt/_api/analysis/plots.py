"""Nyquist plots through python-control."""

from __future__ import annotations

from typing import Any

import control as ct

from .nyquist import nyquist_response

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


def nyquist_plot(data: Any, omega: Any = None, *args: Any, **kwargs: Any) -> Any:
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
