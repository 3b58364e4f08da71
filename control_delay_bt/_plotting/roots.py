"""The characteristic roots in the complex plane."""

from __future__ import annotations

import itertools

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._linalg.matrices import Array
from .panels import Drawing


def draw_roots(roots: list[Array], labels: list[str], ax: Axes | None) -> Drawing:
    """Draw each set of roots with a marker of its own, by default in a new figure."""
    ax = ax or plt.subplots(layout="constrained")[1]
    lines = np.empty(len(roots), dtype=object)
    for k, (label, marker) in enumerate(zip(labels, itertools.cycle("x+12"))):
        lines[k] = ax.plot(roots[k].real, roots[k].imag, marker, label=label)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set(xlabel="Real part", ylabel="Imaginary part", title="Characteristic roots")
    ax.grid(alpha=0.3)
    if len(roots) > 1:
        ax.legend()
    return lines, np.array([[ax]]), ax.figure
