"""The characteristic roots in the complex plane."""

from __future__ import annotations

import itertools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._linalg.matrices import Array
from .panels import Drawing

#: A chain more than this many widths of the picture left of it is named, but not brought in.
_FAR = 30.0


def draw_roots(
    roots: list[Array], chains: list[float], labels: list[str], ax: Axes | None
) -> Drawing:
    """Draw each set of roots with a marker of its own, and a line for each chain that is finite."""
    ax = ax or plt.subplots(layout="constrained")[1]
    lines = np.empty(len(roots), dtype=object)
    for k, (label, marker) in enumerate(zip(labels, itertools.cycle("x+12"))):
        lines[k] = ax.plot(roots[k].real, roots[k].imag, marker, label=label)
    every = np.concatenate([np.empty(0), *roots])
    if (unstable := every[every.real > 0]).size:
        label = "_" if "unstable" in ax.get_legend_handles_labels()[1] else "unstable"
        ax.plot(unstable.real, unstable.imag, "ro", mfc="none", markersize=11, label=label)
    ax.axvline(0, color="k", linewidth=0.8)
    reals = np.concatenate([every.real, [0], [chain for chain in chains if chain >= 0]])
    for (line,), chain in zip(lines, chains, strict=True):
        if np.isfinite(chain):
            far = reals.min() - chain > _FAR * np.ptp(reals) > 0
            label = (
                f"{'unstable ' if chain >= 0 else ''}chain of infinitely many roots at {chain:.3g}"
            )
            style: dict[str, Any] = {"color": line.get_color(), "linestyle": "--", "label": label}
            if far:
                ax.plot([], [], **style)
            else:
                ax.axvline(chain, **style)
    ax.autoscale_view()  # for a margin beside the vertical lines too
    ax.set(xlabel="Real part", ylabel="Imaginary part", title="Characteristic roots")
    ax.grid(alpha=0.3)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(fontsize="small")
    return lines, np.array([[ax]]), ax.figure
