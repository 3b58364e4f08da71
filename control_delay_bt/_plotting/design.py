"""The three panels of a design: the loop on the model beside the loop on the plant."""

from __future__ import annotations

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._linalg.matrices import Array


def draw_design(
    order: int,
    times: Array,
    steps: list[Array],
    outputs: list[str],
    omega: Array,
    sensitivities: list[Array],
    mismatch: Array,
) -> ct.ControlPlot:
    """Draw both loops. `steps` and `sensitivities` hold the model's first, then the plant's."""
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", squeeze=False)
    responses, gains, errors = axes[0]
    lines = np.empty((1, 3), dtype=object)
    lines[0, 0] = []
    for k, name in enumerate(outputs):
        label = f"{name}, " if len(outputs) > 1 else ""
        lines[0, 0] += responses.plot(times, steps[1][k], label=f"{label}exact plant")
        lines[0, 0] += responses.plot(times, steps[0][k], "--", label=f"{label}order {order}")
    lines[0, 1] = [
        *gains.semilogx(omega, sensitivities[1], label="exact plant"),
        *gains.semilogx(omega, sensitivities[0], "--", label=f"order {order}"),
    ]
    lines[0, 2] = errors.semilogx(omega, mismatch, label=f"peak {mismatch.max():.3g}")
    responses.set(title="Step of the reference", xlabel="Time")
    gains.set(title="Sensitivity", xlabel="Frequency")
    errors.set(title="Loop mismatch", xlabel="Frequency", ylim=(0, 1.3 * mismatch.max() or 1.0))
    for panel in axes[0]:
        panel.grid(alpha=0.3)
        panel.legend(fontsize="small")
    return ct.ControlPlot(lines, axes, figure)
