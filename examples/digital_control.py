"""Design on a reduced model, sample the controller, and check it on the exactly sampled plant."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_delay_bt as cd

s = ct.tf("s")
plant = 2 * cd.delay(3.7) / ((5 * s + 1) * (2 * s + 1))
model = cd.balred_delay(plant, 5)

# LQG on the model with an integrator at its input, which removes the steady-state error.
extended = model * ct.ss(1 / s)
A, B, C = extended.A, extended.B, extended.C
gain = ct.lqr(A, B, C.T @ C, 4)[0]
observer = ct.lqe(A, B, C, 1, 4)[0]
controller = ct.ss(1 / s) * ct.ss(A - B @ gain - observer @ C, observer, gain, 0)

times = np.linspace(0, 80, 801)
analogue = cd.step_response(cd.feedback(plant * controller), times)
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(times, analogue.outputs, "k", label="Continuous controller")
for period in (0.5, 2.0, 5.0):
    # The dead time is no whole number of samples, and the sampled plant is exact all the same.
    sampled = cd.c2d(plant, period)
    loop = ct.feedback(sampled * ct.c2d(controller, period, "tustin"))
    radius = np.abs(loop.poles()).max()
    response = ct.step_response(loop, np.arange(0, 80 + period / 2, period))
    print(
        f"Ts = {period}: the plant has {sampled.nstates} states, stable = {radius < 1}, "
        f"overshoot = {response.outputs.max() - 1:.0%}"
    )
    axes.plot(response.time, response.outputs, ".", label=f"Ts = {period}")
axes.set(xlabel="Time", ylabel="Output", title="Set-point step, with the exact delay")
axes.grid(alpha=0.3)
axes.legend()
figure.savefig("digital_control.png", dpi=110)
