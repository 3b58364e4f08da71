"""The row of three panels that the reports share."""

from __future__ import annotations

from typing import TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import FigureBase

from .._linalg.matrices import Array

#: The lines in each axes, the axes, and their figure.
Drawing: TypeAlias = tuple[Array, Array, FigureBase]
#: As python-control does, the plots call the unit of time a second.
FREQUENCY = "Frequency [rad/s]"


def three_panels() -> Drawing:
    """Return a new figure with three axes side by side, and no lines yet."""
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", squeeze=False)
    return np.empty((1, 3), dtype=object), axes, figure


def with_legends(drawing: Drawing) -> Drawing:
    """Give each panel its grid and its legend."""
    for panel in drawing[1].flat:
        panel.grid(alpha=0.3)
        panel.legend(fontsize="small")
    return drawing
