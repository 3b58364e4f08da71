"""The speed on small plants, beside the Pade model and beside other tools."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import control as ct
import numpy as np
import peers
import plants
from tables import markdown
from timing import at_least, at_most, seconds, timed

import control_delay_bt as cd

Plant = Callable[[], cd.DelayStateSpace]


def against_pade() -> str:
    def row(plant: Plant, order: int, degree: int, target: int | None = None) -> list[Any]:
        (ours, theirs), models = timed(
            lambda: cd.balred_delay(plant(), order),
            lambda: ct.balred(cd.pade_model(plant(), degree), order),
        )
        errors = [f"{cd.norm(plant() - model, 'inf'):.3e}" for model in models]
        ratio = f"{ours / theirs:.1f}", at_most(ours / theirs, target)
        task = f"{plant().name}, order {order}"
        return [task, seconds(ours), errors[0], degree, seconds(theirs), errors[1], *ratio]

    rows = [
        row(plants.lag, 10, 20, 4),
        row(plants.lag, 40, 80, 4),
        row(plants.wood_berry, 20, 20, 6),
        row(plants.wood_berry, 40, 40, 6),
        row(plants.shell, 30, 12, 10),
        row(plants.scalar, 12, 24),
        row(plants.mimo, 15, 30),
        row(plants.long_delay, 30, 100),
    ]
    header = ["Case", "Ours", "Error", "Degree", "Pade, `balred`", "Error", "Ratio", "At most"]
    return markdown(header, rows)


def default_tolerances() -> str:
    def row(plant: Plant, method: str, target: int | None) -> list[Any]:
        (duration,), (result,) = timed(lambda: cd.reduce_delay(plant(), method=method))
        cells = [result.model.nstates, f"{result.error:.3e}", seconds(duration)]
        return [f"{plant().name}, {method}", *cells, at_most(duration, target)]

    rows = [
        row(plants.lag, "truncate", None),
        row(plants.lag, "minimax", 15),
        row(plants.shell, "truncate", 20),
    ]
    return markdown(["Case", "Order", "Error", "Time", "Seconds at most"], rows)


def stability_verdicts() -> str:
    def turning(k: float, h: float) -> cd.DelayStateSpace:
        return cd.DelayStateSpace(
            {0: [[0, 1], [-1 - k, -0.05]], h: [[0, 0], [k, 0]]}, [0, 1], [1, 0]
        )

    def neutral(a: float) -> cd.DelayStateSpace:
        A = {0: [[0, 0, a, 1], [0, 0, 0, -2], [1, 0, -1, 0], [0, 1, 0, -1]], 1: np.zeros((4, 4))}
        A[1][2:, 2:] = [[0.4, 0.2], [0.1, 0.2]]
        return cd.DelayStateSpace(A, [1, 0, 0, 0], [0, 0, 1, 0], E=np.diag([1, 1, 0, 0]))

    def row(name: str, plant: Plant, target: int | None) -> list[Any]:
        (ours, theirs), (stable, _) = timed(
            lambda: cd.is_stable(plant()), lambda: np.linalg.eigvals(cd.pade_model(plant(), 10).A)
        )
        cells = [seconds(ours), seconds(theirs), f"{ours / theirs:.2f}"]
        return [name, "stable" if stable else "unstable", *cells, at_most(ours / theirs, target)]

    rows = [
        row("Two states", partial(turning, 0.03, 2), 1),
        row("Two states", partial(turning, 0.3, 4), 1),
        row("Two states, neutral", partial(neutral, -5), 5),
        row("Two states, neutral", partial(neutral, 0.5), 5),
        row("Mechanical, 16 states", plants.mechanical, None),
    ]
    return markdown(["System", "Verdict", "`is_stable`", "Pade", "Ratio", "At most"], rows)


def against_peers() -> str:
    rows = []

    def compare(task: str, peer: str, target: int, plant: Plant, *works: Callable) -> list[Any]:
        (ours, theirs), results = timed(*(lambda work=work: work(plant()) for work in works))
        ratio = f"{theirs / ours:.1f}", at_least(theirs / ours, target)
        rows.append([task, seconds(ours), peer, seconds(theirs), *ratio])
        return results

    for task, plant, order, N, target in [
        ("Mechanical, order 19", plants.mechanical, 19, 20, 10),
        ("Rod, n = 100, order 8", plants.heated_rod, 8, 10, 60),
    ]:
        compare(
            *(task, f"Chebyshev (N = {N}), `balred`", target, plant),
            lambda g, order=order: cd.balred_delay(g, order),
            lambda g, order=order, N=N: ct.balred(cd.chebyshev_model(g, N), order),
        )
    compare(
        *("Mechanical, order 19", "pyMOR TF-IRKA", 5, plants.mechanical),
        lambda g: cd.balred_delay(g, 19),
        lambda g: peers.tf_irka(peers.pymor_model(g), 19),
    )
    omega = np.logspace(-3, 3, 2000)
    response, values = compare(
        *("Mechanical, 2,000 frequencies", "pyMOR `LinearDelayModel`", 20, plants.mechanical),
        lambda g: g.frequency_response(omega),
        lambda g: peers.pymor_model(g).transfer_function.freq_resp(omega),
    )
    np.testing.assert_allclose(response.frdata, np.moveaxis(values, 0, 2), atol=1e-10)
    for name, plant, left in [
        ("Heat exchanger", plants.heat_exchanger, -0.15),
        ("Rod, n = 100", plants.heated_rod, -1),
    ]:
        found, other = compare(
            *(f"{name}, roots right of {left}", "tdcpy", 5, plant),
            lambda g, left=left: cd.characteristic_roots(g, left),
            lambda g, left=left: peers.tdcpy_roots(g, left),
        )
        rows[-1][0] += f" ({len(found)})"
        rows[-1][2] += f" (finds {len(other)})"
    return markdown(["Task", "Ours", "Peer", "Peer's time", "Ratio", "At least"], rows)
