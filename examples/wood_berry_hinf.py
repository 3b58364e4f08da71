"""Design an H-infinity controller on a reduced Wood-Berry column, and check it on the exact one.

control.mixsyn needs Slycot.
"""

import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import plants

import control_delay_bt as cd

s = ct.tf("s")
plant = plants.wood_berry()
performance = ct.ss((s / 2 + 0.08) / (s + 1e-4))
effort = ct.ss(3 * (s + 0.3) / (s / 10 + 3))


def mixed_sensitivity(model: ct.StateSpace) -> ct.StateSpace:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # mixsyn calls a deprecated function
        return ct.mixsyn(model, ct.append(performance, performance), ct.append(effort, effort))[0]


design = cd.design_on_model(plant, mixed_sensitivity, mismatch=0.1)
print(design)
exact, designed = design.loop, ct.feedback(design.model * design.controller, np.eye(2))
print(f"Exact loop: stable = {cd.is_stable(exact)}, abscissa = {cd.spectral_abscissa(exact):.4f}")

times = np.linspace(0, 100, 1001)
responses = [cd.step_response(loop, times).outputs for loop in (exact, designed)]
figure, grid = plt.subplots(2, 2, figsize=(8, 5), sharex=True, sharey=True, layout="constrained")
for (i, j), axes in np.ndenumerate(grid):
    axes.plot(times, responses[0][i, j], label="exact plant")
    axes.plot(times, responses[1][i, j], "--", label="reduced model")
    axes.set_title(f"{plant.output_labels[j]} set point to {plant.output_labels[i]}", size="medium")
    axes.grid(alpha=0.3)
grid[0, 0].legend()
figure.supxlabel("Minutes")
figure.savefig("wood_berry_hinf.png", dpi=110)
