"""A predictor stabilises an unstable plant with a long dead time, and is then made small.

The predictor holds an integral of the past input, which no finite controller has. Replacing that
integral by a sum of lumped delays can make the loop unstable. Reducing it, with the closed loop as
the weight, gives a plain StateSpace that can be implemented.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_delay_bt as cd

s = ct.tf("s")
dead_time = 1.2  # from 1 on, no PI controller can stabilise this plant
plant = cd.exp(-dead_time * s) / (s - 1)

# y(t + h) = exp(h) y(t) + the integral of exp(theta) u(t - theta). Feeding that back with the gain
# 1.5 puts the only root of the loop at -0.5.
past_inputs = cd.distributed_delay(1 / (s - 1), dead_time)
predictor = cd.feedback(1.5, past_inputs) * np.exp(dead_time)
print("Roots of the loop with the predictor:", cd.feedback(plant * predictor).poles().round(6))

# Here the controller is what is reduced, so the plant takes the part of `controller`.
result = cd.reduce_delay(predictor, controller=plant, atol=0.2)
print(f"The reduced controller has {result.model.nstates} states; mismatch {result.error:.3f}")

times = np.linspace(0, 20, 400)
figure, axes = plt.subplots(layout="constrained")
for label, controller, style in [("Predictor", predictor, "-"), ("Reduced", result.model, "--")]:
    loop = cd.feedback(plant, controller)
    peak = cd.norm(cd.feedback(1, plant * controller), "inf")
    print(f"{label} on the exact plant: stable = {cd.is_stable(loop)}, peak sensitivity {peak:.2f}")
    axes.plot(times, cd.step_response(loop, times).outputs, style, label=label)
axes.set(xlabel="Time", ylabel="Output", title="A step disturbance at the input of the plant")
axes.legend()
figure.savefig("predictor.png", dpi=110)
