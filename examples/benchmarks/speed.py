"""Speed and scale, as ratios to peers measured in the same run.

    python examples/benchmarks/speed.py [--million] [--only TABLE ...] [--output docs/results]

Every timed call gets a freshly built system, so nothing is reused between calls, and includes
the stability check. Thread settings are the defaults. Needs the extra `benchmarks`.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu

import control_delay_bt as cd

sys.path.insert(0, str(Path(__file__).parents[1]))
import designs
import peers
import plants
from tables import markdown


def timed(work: Callable[[Any], Any], build: Callable[[], Any]) -> tuple[float, Any]:
    """Return the median time of `work` on fresh inputs, over about three seconds, and a result."""
    times: list[float] = []
    while sum(times) < 3 and len(times) < 25:
        given = build()
        start = time.perf_counter()
        result = work(given)
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def seconds(value: float) -> str:
    return f"{1e3 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def against_peers() -> str:
    rows = []

    def compare(task: str, ours: float, peer: str, theirs: float, target: int) -> None:
        verdict = "met" if theirs >= target * ours else "MISSED"
        ratio = f"{theirs / ours:.1f}"
        rows.append([task, seconds(ours), peer, seconds(theirs), ratio, f"{target}, {verdict}"])

    def dense_route(plant: Callable[[], Any], N: int, order: int) -> float:
        return timed(lambda g: ct.balred(cd.chebyshev_model(g, N), order), plant)[0]

    task = "Mechanical, order 19"
    ours = timed(lambda g: cd.balred_delay(g, 19), plants.mechanical)[0]
    compare(task, ours, "Chebyshev (N = 20), `balred`", dense_route(plants.mechanical, 20, 19), 5)
    irka = timed(lambda g: peers.tf_irka(g, 19), lambda: peers.pymor_model(plants.mechanical()))
    compare(task, ours, "pyMOR TF-IRKA", irka[0], 5)
    ours = timed(lambda g: cd.balred_delay(g, 8), plants.heated_rod)[0]
    theirs = dense_route(plants.heated_rod, 10, 8)
    compare("Rod, n = 100, order 8", ours, "Chebyshev (N = 10), `balred`", theirs, 30)

    omega = np.logspace(-3, 3, 2000)
    ours, response = timed(lambda g: g.frequency_response(omega), plants.mechanical)
    theirs, values = timed(
        lambda g: g.transfer_function.freq_resp(omega),
        lambda: peers.pymor_model(plants.mechanical()),
    )
    np.testing.assert_allclose(response.frdata, np.moveaxis(values, 0, 2), atol=1e-10)
    compare("Mechanical, 2,000 frequencies", ours, "pyMOR `LinearDelayModel`", theirs, 20)

    for name, plant, left in [
        ("Heat exchanger", plants.heat_exchanger, -0.15),
        ("Rod, n = 100", plants.heated_rod, -1),
    ]:
        ours, found = timed(lambda g, left=left: cd.characteristic_roots(g, left), plant)
        theirs, other = timed(lambda g, left=left: peers.tdcpy_roots(g, left), plant)
        task = f"{name}, {len(found)} root{'s' * (len(found) > 1)} right of {left}"
        compare(task, ours, f"tdcpy (finds {len(other)})", theirs, 5)
    return markdown(["Task", "Ours", "Peer", "Peer's time", "Ratio", "Target"], rows)


def tiny_cases() -> str:
    rows = []
    for plant, order in [
        (plants.scalar, 12),
        (plants.siso, 11),
        (plants.mimo, 15),
        (plants.lag, 10),
    ]:
        row = [f"{plant().name}, order {order}"]
        for reduce in (cd.balred_delay, peers.pade_balred):
            duration, model = timed(lambda g, f=reduce, r=order: f(g, r), plant)
            row += [seconds(duration), f"{cd.norm(plant() - model, 'inf'):.3e}"]
        rows.append(row)
    return markdown(["Case", "Ours", "Error", "Pade, `balred`", "Error"], rows)


def _plate_run(N: int, job: str) -> tuple[float, float, float]:
    """Return time, peak memory in GiB and error. Each job has its own process, for the memory."""
    import resource

    if job == "factorisation":
        A0, A1 = plants.plate(N).matrices()["A"].values()
        delta = (1j * eye_array(N * N) - A0 - np.exp(-1j) * A1).tocsc()
        duration, error = (
            timed(lambda m: splu(m, permc_spec="MMD_AT_PLUS_A").nnz, lambda: delta)[0],
            0.0,
        )
    else:
        solver = cd.pardiso_solver if job == "pardiso" else None
        duration, error = timed(
            lambda g: cd.reduce_delay(g, 12, solver=solver, progress=False).error,
            lambda: plants.plate(N),
        )
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return duration, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit, error


def plate_scaling(sizes: list[int], figure: Path) -> str:
    def run(N: int, job: str) -> tuple[float, float, float]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_plate_run, N, job).result()

    jobs = {"factorisation": "one complex SuperLU factorisation", "superlu": "reduce_delay"}
    if peers.has_pardiso():
        jobs["pardiso"] = "reduce_delay with Pardiso"
    results = {job: np.array([run(N, job) for N in sizes]) for job in jobs}
    rows = []
    for k, N in enumerate(sizes):
        unit, (duration, memory, error) = results["factorisation"][k, 0], results["superlu"][k]
        other = f"{results['pardiso'][k, 0] / unit:.1f}" if "pardiso" in results else "not run"
        rows.append(
            [
                f"{N * N:,}",
                seconds(unit),
                seconds(duration),
                f"{duration / unit:.1f}",
                f"{memory:.2f} GiB",
                f"{error:.3e}",
                other,
            ]
        )
    axes = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    for job, label in jobs.items():
        axes.loglog(np.square(sizes), results[job][:, 0], "o-", label=label)
    axes.set(xlabel="States", ylabel="Seconds", title="The plate, reduced to order 12")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    axes.figure.savefig(figure, dpi=110)
    return markdown(
        ["States", "Factorisation", "Ours", "Ratio", "Memory", "Error", "Ratio, Pardiso"], rows
    )


def plate_design() -> str:
    def plate() -> cd.DelayStateSpace:
        return plants.plate(316)

    plain = timed(lambda g: cd.reduce_delay(g, 12, progress=False), plate)[0]
    duration, result = timed(
        lambda g: cd.design_on_model(g, designs.lqg(1e-3), progress=False), plate
    )
    row = [result.model.nstates, f"{result.mismatch:.3f}", seconds(duration), seconds(plain)]
    header = ["Order", "Mismatch", "`design_on_model`", "`reduce_delay`", "Ratio"]
    return markdown(header, [[*row, f"{duration / plain:.1f}"]])


def published_values() -> str:
    duration, value = timed(cd.norm, lambda: plants.heated_rod(10_000))
    rows = [["Rod, n = 10,000: H2 norm", seconds(duration), f"{value:.5f}", "0.4357"]]
    for n, published in [(500, "0.23766"), (50_000, "")]:
        name = f"Beattie-Gugercin, n = {n:,}"
        duration, value = timed(lambda g: cd.norm(g, "inf"), lambda n=n: plants.beattie_gugercin(n))
        rows.append([f"{name}: peak gain", seconds(duration), f"{value:.5f}", published])
        duration, result = timed(
            lambda g: cd.reduce_delay(g, 40), lambda n=n: plants.beattie_gugercin(n)
        )
        rows.append([f"{name}: error at order 40", seconds(duration), f"{result.error:.3e}", ""])
    return markdown(["Task", "Time", "Result", "Published"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--million", action="store_true", help="add the plate with 10^6 states")
    parser.add_argument("--output", type=Path, default=Path("build"), help="folder for the results")
    parser.add_argument("--only", nargs="+", help="the names of the tables to make")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # the peers warn a lot
    sizes = [100, 316, 1000][: 2 + options.million]
    for name, table in [
        ("speed_peers", against_peers),
        ("speed_tiny", tiny_cases),
        ("speed_plate", lambda: plate_scaling(sizes, options.output / "scaling.png")),
        ("speed_design", plate_design),
        ("speed_published", published_values),
    ]:
        if options.only and name not in options.only:
            continue
        text = table()
        print(text, flush=True)
        (options.output / f"{name}.md").write_text(text)


if __name__ == "__main__":
    main()
