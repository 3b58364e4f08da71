"""The phase axis of a Bode plot, for the many turns that a delay makes."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter


def rescale_phase_axis(axes: Axes, deg: bool) -> None:
    """Fit the axis to its lines, with a readable number of ticks."""
    axes.relim()
    axes.autoscale(axis="y")
    # python-control puts a tick every 45 degrees, which a delay turns into hundreds.
    steps = [1, 1.8, 3.6, 4.5, 9, 10] if deg else [1, 2, 2.5, 5, 10]
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=steps))
    axes.yaxis.set_major_formatter(ScalarFormatter())
    axes.set_yticks([], minor=True)
