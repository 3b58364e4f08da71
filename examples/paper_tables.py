"""The three tables of T. Reis, Operator-ADI balanced truncation of delay differential systems.

Each entry is computed, with the published value in brackets. The second table needs Slycot.
"""

import numpy as np
import plants
from control import LTI
from tables import markdown

import control_delay_bt as cd

POINTS = 1j * np.logspace(-3, 3, 2000)


def sampled_error(first: LTI, second: LTI) -> float:
    difference = first(POINTS, squeeze=False) - second(POINTS, squeeze=False)
    return np.linalg.norm(difference, 2, axis=(0, 1)).max()


def beside(computed: list[float], published: list[float]) -> list[str]:
    def text(value: float) -> str:
        return "--" if np.isnan(value) else f"{value:.3e}" if abs(value) < 0.1 else f"{value:.4g}"

    return [f"{text(a)} [{text(b)}]" for a, b in zip(computed, published, strict=True)]


def as_in_the_paper(plant: cd.DelayStateSpace, tau: float) -> cd.DelayReduction:
    return cd.reduce_delay(plant, atol=tau, shifts="roots", stopping="nested")


rows = []
for plant, published in [
    (plants.scalar(), [12, 78, 5.676e-4, -0.4465]),
    (plants.siso(), [11, 96, 1.849e-4, -0.5266]),
    (plants.mimo(), [15, 80, 4.212e-4, -0.6568]),
]:
    result = as_in_the_paper(plant, 1e-3)
    rom = result.model
    computed = [rom.nstates, len(result.shifts), sampled_error(plant, rom), rom.poles().real.max()]
    rows.append([plant.name, *beside(computed, published)])
print("Table 1: validation examples\n")
print(markdown(["Example", "r", "J", "e(G, G_r)", "alpha(A_r)"], rows))

print("Table 2: Chebyshev references for the MIMO example\n")
try:
    rows = []
    for N, published in [
        (20, [42, -1.827, 1.117e-4, 4.212e-4, 6.979e-6]),
        (40, [82, -1.827, 3.244e-5, 4.212e-4, 5.092e-8]),
        (60, [122, -1.827, 1.611e-5, 4.212e-4, 6.365e-8]),
    ]:
        full, reference = cd.chebyshev_model(plant, N), cd.chebyshev_reference(plant, 15, N)
        errors = [
            sampled_error(*pair) for pair in [(plant, full), (plant, reference), (rom, reference)]
        ]
        rows.append([N, *beside([full.nstates, full.poles().real.max(), *errors], published)])
    print(markdown(["N", "dim", "alpha(A_N)", "e(G, G_N)", "e(G, G_rN)", "e(G_r, G_rN)"], rows))
except ImportError as error:
    print(f"Left out. {error}\n")

PUBLISHED = {
    48: [3.010e-2, 2.127e-3, np.nan, np.nan, 19],
    64: [1.141e-2, 1.720e-4, 3.391e-2, 2.152e-7, 19],
    80: [7.558e-3, 5.028e-5, 9.760e-8, 4.215e-13, 19],
    96: [5.690e-3, 2.223e-5, 1.109e-10, 2.718e-14, 19],
}
keys = ["rho_P", "rho_Q", "eta_hsv", "eta_rom", "order"]
history = {row["J"]: row for row in as_in_the_paper(plants.mechanical(), 5e-3).history}
rows = [[J, *beside([history[J][key] for key in keys], row)] for J, row in PUBLISHED.items()]
print("Table 3: convergence on the mechanical benchmark\n")
print(markdown(["J", *keys], rows))
