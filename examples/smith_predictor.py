"""A Smith predictor beside plain PI, on a lag whose dead time is twice its time constant."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_delay_bt as cd

s = ct.tf("s")
lag, dead_time = 1 / (5 * s + 1), cd.delay(10)
pi = 0.25 * (1 + 1 / (5 * s))
# The fast PI sees the model's undelayed output, corrected by the mismatch with the plant.
smith = cd.feedback(1.2 * (1 + 1 / (5 * s)), lag * (1 - dead_time))

times = np.linspace(0, 100, 1001)
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for label, controller, plant in [
    ("PI", pi, lag * dead_time),
    ("Smith predictor", smith, lag * dead_time),
    ("Smith predictor, dead time 20% longer", smith, lag * cd.delay(12)),
]:
    loop = cd.feedback(plant * controller)
    slack = cd.delay_margin(plant * controller)
    print(f"{label}: stable = {cd.is_stable(loop)}, delay margin = {slack:.2f}")
    axes.plot(times, cd.step_response(loop, times).outputs, label=label)
axes.set(xlabel="Time", ylabel="Output", title="Set-point step, with the exact delay")
axes.grid(alpha=0.3)
axes.legend()
figure.savefig("smith_predictor.png", dpi=110)
