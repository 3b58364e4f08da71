"""Design an LQG controller on the reduced mechanical benchmark, and check it on the exact one."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import plants

import control_delay_bt as cd

plant = plants.mechanical()


def lqg(model: ct.StateSpace) -> ct.StateSpace:
    gain, _, _ = ct.lqr(model, model.C.T @ model.C, 1e-3 * np.eye(2))
    observer, _, _ = ct.lqe(model, np.eye(2), 1e-3 * np.eye(2))
    return ct.ss(model.A - model.B @ gain - observer @ model.C, observer, gain, 0)


design = cd.design_on_model(plant, lqg)
print(design)

# From the forces that disturb the chain to the positions.
loop = cd.feedback(plant, design.controller)
print(f"Open loop:  abscissa = {cd.spectral_abscissa(plant):.4f}, H2 norm = {cd.norm(plant):.4f}")
print(f"Exact loop: abscissa = {cd.spectral_abscissa(loop):.4f}, H2 norm = {cd.norm(loop):.4f}")
print(f"Exact loop: stable = {cd.is_stable(loop)}")

times = np.linspace(0, 40, 2001)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for system, label in [(plant, "open loop"), (loop, "LQG on the exact plant")]:
    left.plot(times, cd.impulse_response(system[0, 0], times).outputs, label=label, linewidth=1)
left.set(xlabel="Time", ylabel="Third mass", title="A blow on the first mass")
left.grid(alpha=0.3)
left.legend()
cd.roots_plot([plant, cd.delayss(loop, name="closed loop")], min_real=-1.5, ax=right)
figure.savefig("mechanical_lqg.png", dpi=110)
