"""solver=, executor=, progress= and the BLAS threads."""

import logging
import pickle
import subprocess
import sys as interpreter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import plants
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_info, threadpool_limits

import control_delay_bt as cd

OMEGA = np.geomspace(0.1, 100, 24)


@pytest.mark.parametrize(
    "call",
    [
        lambda g, **k: cd.reduce_delay(g, 6, **k).error,
        lambda g, **k: cd.hsvd(g, 3, **k),
        lambda g, **k: cd.norm(g, "inf", **k),
        lambda g, **k: cd.spectral_abscissa(g, **k),
        lambda g, **k: cd.step_response(g, [0, 0.01], **k).outputs,
        lambda g, **k: g.frequency_response(OMEGA, **k).frdata,
    ],
)
def test_the_users_solver_does_the_work(call):
    sys, sizes = plants.plate(20), []
    expected = call(sys)
    found = call(sys, solver=lambda matrix: sizes.append(matrix.shape) or splu(matrix))
    assert sizes and set(sizes) == {(400, 400)}
    assert_allclose(found, expected, rtol=1e-5)


def test_pardiso():
    pytest.importorskip("pypardiso")
    random = np.random.default_rng(0)
    real = sp.random_array((50, 50), density=0.1, rng=random, format="csc") + 3 * sp.eye_array(50)
    for matrix in (real, real + 1j * real.T @ real):
        rhs = (matrix @ random.standard_normal((50, 2))).astype(matrix.dtype)
        factors = cd.pardiso_solver(sp.csc_array(matrix))
        assert_allclose(matrix @ factors.solve(rhs), rhs, atol=1e-12)
        assert_allclose(matrix.T @ factors.solve(rhs[:, 0], "T"), rhs[:, 0], atol=1e-12)
    sys = plants.plate(30, gain=2.5)
    assert cd.reduce_delay(sys, 8, solver=cd.pardiso_solver).error == pytest.approx(
        cd.reduce_delay(sys, 8).error, rel=1e-3
    )


def insulated_rod(n):
    """A matrix whose rows sum to zero, but only to rounding."""
    links = np.random.default_rng(0).uniform(0.1, 1, n - 1)
    diagonal = np.append(links, 0) + np.append(0, links)
    return sp.diags_array([-links, diagonal, -links], offsets=[-1, 0, 1])


@pytest.mark.parametrize("factor", [1, 1e-30, 1e30, 1 + 2j])
@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 1], [1, 1]],
        [[1, 0], [1, 0]],
        [[1, 2, 3], [4, 5, 6], [7, 8, 9]],
        insulated_rod(5000),
    ],
)
def test_pardiso_refuses_a_singular_matrix(matrix, factor):
    pytest.importorskip("pypardiso")
    matrix = factor * sp.csc_array(matrix)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        cd.pardiso_solver(matrix).solve(np.eye(matrix.shape[0], 1))


def test_pardiso_refuses_a_zero_pivot_before_any_solve():
    pytest.importorskip("pypardiso")
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        cd.pardiso_solver(sp.csc_array(np.ones((2, 2))))


@pytest.mark.parametrize("side", ["rows", "columns", "neither"])
def test_pardiso_takes_a_regular_matrix_of_bad_scale_or_condition(side):
    pytest.importorskip("pypardiso")
    n, units = 200, np.logspace(-15, 15, 200)
    matrix = insulated_rod(n) + (1e-10 if side == "neither" else 0.01) * sp.eye_array(n)
    rows, columns = (units if side == name else np.ones(n) for name in ("rows", "columns"))
    scaled = sp.csc_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    found = cd.pardiso_solver(scaled).solve(rows * (matrix @ np.arange(n)))
    assert_allclose(columns * found, np.arange(n), atol=1e-4 * n)


def test_pardiso_finds_a_pole():
    pytest.importorskip("pypardiso")
    oscillator = cd.DelayStateSpace(sp.csc_array([[0.0, 1], [-1, 0]]), {1: [0, 1]}, [1, 0])
    found = oscillator.frequency_response([1, 2], solver=cd.pardiso_solver).magnitude
    assert_allclose(found, [np.inf, 1 / 3])


def test_the_matrices_travel_once_per_worker():
    class Counting(ThreadPoolExecutor):
        sent = 0

        def submit(self, *arguments):
            self.sent += len(pickle.dumps(arguments))
            return super().submit(*arguments)

    sys = plants.plate(20)
    with Counting(2) as executor:
        found = sys.frequency_response(OMEGA, executor=executor)
    assert_allclose(found.frdata, sys(1j * OMEGA))
    assert 0 < executor.sent < 2.2 * len(pickle.dumps(sys))


def local_cluster(workers):
    from distributed import LocalCluster

    return LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=1,
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_an_adaptive_dask_cluster_without_a_worker():
    from distributed import Client

    sys = plants.plate(20)
    with local_cluster(0) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert not client.nthreads()
        assert_allclose(sys.frequency_response(OMEGA, executor=client).frdata, sys(1j * OMEGA))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster():
    from distributed import Client

    sys = plants.plate(20)
    with local_cluster(2) as cluster, Client(cluster) as client:
        for executor in (client.get_executor(), client):
            assert_allclose(
                sys.frequency_response(OMEGA, executor=executor).frdata, sys(1j * OMEGA)
            )
        assert cd.reduce_delay(sys, 6, executor=client.get_executor()).error == pytest.approx(
            cd.reduce_delay(sys, 6).error
        )


def test_progress_and_logging(capsys, caplog):
    with caplog.at_level(logging.INFO, "control_delay_bt"):
        cd.balred_delay(plants.plate(20), 4)
    assert capsys.readouterr() == ("", "")
    assert "dissipation" in caplog.text and "ADI" in caplog.text
    cd.balred_delay(plants.plate(20), 4, progress=True)
    assert "Compressing" in capsys.readouterr().err


def test_in_a_terminal_the_bar_waits(capsys, monkeypatch):
    monkeypatch.setattr(interpreter.stderr, "isatty", lambda: True)
    monkeypatch.setattr("control_delay_bt._linalg.progress._PATIENCE", 1e6)
    cd.balred_delay(plants.lag(), 4)
    assert "ADI" not in capsys.readouterr().err
    monkeypatch.setattr("control_delay_bt._linalg.progress._PATIENCE", 0)
    cd.balred_delay(plants.lag(), 4)
    assert "ADI" in capsys.readouterr().err
    cd.balred_delay(plants.lag(), 4, progress=False)
    assert capsys.readouterr().err == ""


def test_a_notebook_without_widgets_stays_silent():
    code = """
import sys, types, control_delay_bt as cd
shell = type("ZMQInteractiveShell", (), {"config": {"IPKernelApp": {}}})()
for name in ("ipykernel", "ipykernel.zmqshell", "IPython"):
    sys.modules[name] = types.ModuleType(name)
sys.modules["IPython"].get_ipython, sys.modules["ipywidgets"] = lambda: shell, None
sys.modules["control_delay_bt._linalg.progress"]._PATIENCE = 1e6
cd.step_response(cd.DelayStateSpace({1: -1}, 1, 1), [0, 2])
print("tqdm.notebook" in sys.modules)
"""
    result = subprocess.run(
        [interpreter.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert (result.stdout.strip(), result.stderr) == ("True", "")


def test_an_interrupt_leaves_the_threads_as_they_were():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    def interrupted(matrix):
        during.extend(threads())
        raise KeyboardInterrupt

    during = []
    with threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(KeyboardInterrupt):
            cd.balred_delay(plants.plate(20), 4, solver=interrupted)
        assert threads() == before and 1 in during


@pytest.mark.parametrize("option", ["solver", "executor", "progress"])
def test_senseless_resources(option):
    with pytest.raises(TypeError, match=option):
        cd.norm(plants.lag(), **{option: "yes"})


def test_importing_loads_nothing_optional():
    code = (
        "import os, sys, control; before = dict(os.environ), set(sys.modules); "
        "import control_delay_bt; "
        "optional = {'slycot', 'h5py', 'pypardiso', 'dask', 'pymor', 'tqdm'}; "
        "print(sorted(optional & (set(sys.modules) - before[1])), dict(os.environ) == before[0])"
    )
    result = subprocess.run(
        [interpreter.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "[] True"
