"""The stability chart of turning, x'' + 0.05 x' + x = k (x(t - h) - x(t)).

The tool cuts the surface that it left one revolution h earlier, with a stiffness k that grows with
the width of the cut. Outside the stable region it chatters.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_delay_bt as cd

DAMPING, LONGEST = 0.05, 25.0


def turning(k: float) -> cd.DelayStateSpace:
    """Return the model with h = 1. stable_delays scales the delay, so any value will do."""
    A = {0: [[0, 1], [-1 - k, -DAMPING]], 1: [[0, 0], [k, 0]]}
    return cd.DelayStateSpace(A, [[0], [1]], [[1, 0]])


def lobe_delays(k: np.ndarray) -> np.ndarray:
    """Return the delays at which a root is i omega, in closed form, as (lobe, side, k)."""
    # With u = omega^2 - 1, the modulus of the equation gives u, and its phase the delays.
    half = k - DAMPING**2 / 2
    u = half + np.array([[1], [-1]]) * np.sqrt(np.maximum(half**2 - DAMPING**2, 0))
    omega, lobes = np.sqrt(1 + u), np.arange(1, 8)[:, None, None]
    return 2 / omega * (lobes * np.pi - np.arctan(u / (DAMPING * omega)))


figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
distance = 0.0
for k in np.linspace(0.04, 0.6, 15):
    ranges = cd.stable_delays(turning(k), LONGEST)
    bars = axes.hlines(np.full(len(ranges), k), *ranges.T, linewidth=9, color="lightsteelblue")
    for end in ranges[(ranges > 0) & (ranges < LONGEST)]:
        distance = max(distance, np.abs(lobe_delays(np.array([k])) - end).min())
print(f"Largest distance from the lobes in closed form: {distance:.1e}")

gains = np.geomspace(DAMPING + DAMPING**2 / 2, 0.62, 300)
lobes = axes.plot(lobe_delays(gains).reshape(-1, len(gains)).T, gains, "k", linewidth=1)
axes.set(xlabel="Time h of one revolution", ylabel="Cutting stiffness k")
axes.set(xlim=(0, LONGEST), ylim=(0, 0.62), title="Stability chart of turning")
figure.legend(
    [bars, lobes[0]], ["stable_delays", "lobes in closed form"], loc="outside right upper"
)
figure.savefig("turning_chart.png", dpi=110)
