"""Reduce the mechanical benchmark of T. Reis, Operator-ADI balanced truncation of delay
differential systems, by the paper's own procedure, and draw its two-panel figure."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import plants

import control_delay_bt as cd

plant = plants.mechanical()
result = cd.reduce_delay(plant, atol=5e-3, shifts="roots", stopping="nested")
rom, tail_sum = result.model, result.history[-1]["tail_sum"]
print(f"Plant: {plant!r}")
print(f"Model: control.{type(rom).__name__} of order {rom.nstates}")
print(f"Error: {result.error:.6e} (no model of this order is below {result.lower_bound:.3e})")


def gain(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, 2, axis=(0, 1))


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
omega = np.linspace(0, 16, 4000)
left.semilogy(omega, gain(plant(1j * omega)), label="delay system")
left.semilogy(
    omega, gain(plants.mechanical(coupling=0)(1j * omega)), "--", label="without the delayed term"
)
left.semilogy(omega, gain(rom(1j * omega)), "-.", label=f"reduced, order {rom.nstates}")
left.set(
    title="(a) Frequency responses", xlim=(0, 16), ylim=(3e-4, 2), ylabel=r"$\|G(i\omega)\|_2$"
)
omega = np.linspace(0, 30, 6000)
right.semilogy(omega, gain(plant(1j * omega) - rom(1j * omega)), label="error")
right.axhline(tail_sum, color="C2", linestyle=":", label="tail sum (a diagnostic)")
right.set(title="(b) Reduction error", xlim=(0, 30), ylim=(1e-4, 5e-3), ylabel=r"$\|G - G_r\|_2$")
for axes in (left, right):
    axes.set_xlabel(r"$\omega$")
    axes.grid(alpha=0.3, which="both")
    axes.legend(loc="lower left")
figure.savefig("mechanical.png", dpi=110)
print(f"Figure: {Path('mechanical.png').resolve()}")
