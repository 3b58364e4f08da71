"""The characteristic roots in the complex plane."""

from __future__ import annotations

import itertools
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._api.analysis.roots import characteristic_roots


def roots_plot(sysdata: Any, min_real: float | None = None, *, ax: Any = None) -> ct.ControlPlot:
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
    systems = sysdata if isinstance(sysdata, list | tuple) else [sysdata]
    roots = [characteristic_roots(sys, min_real) for sys in systems]
    ax = ax or plt.subplots(layout="constrained")[1]
    lines = np.empty(len(systems), dtype=object)
    for k, (sys, marker) in enumerate(zip(systems, itertools.cycle("x+12"))):
        lines[k] = ax.plot(roots[k].real, roots[k].imag, marker, label=sys.name)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set(xlabel="Real part", ylabel="Imaginary part", title="Characteristic roots")
    ax.grid(alpha=0.3)
    if len(systems) > 1:
        ax.legend()
    return ct.ControlPlot(lines, np.array([[ax]]), ax.figure)
