"""BLAS gets its threads back, however calls overlap."""

import multiprocessing
import os
import subprocess
import sys as interpreter
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_info, threadpool_limits

import control_delay_bt as cd

PATIENCE = 120


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}


def call(inside):
    """Make a public call that runs `inside` in the middle of its work."""
    plant = cd.DelayStateSpace({0: sp.csc_array([[-2.0]]), 1: 0.5}, 1, 1)
    plant.frequency_response([1], solver=lambda matrix: (inside(), splu(matrix))[1])


@contextmanager
def open_call(pool):
    """Hold a call open in a thread of `pool`, and yield the function that lets it end."""
    entered, released = threading.Event(), threading.Event()
    future = pool.submit(call, lambda: (entered.set(), released.wait(PATIENCE)))

    def finish():
        released.set()
        future.result(PATIENCE)

    try:
        assert entered.wait(PATIENCE)
        yield finish
    finally:
        finish()


@pytest.fixture
def two_threads():
    """Give OpenBLAS two threads, and leave no thread with a claim on that setting."""

    def in_passing(action):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(action).result()

    limit = in_passing(lambda: threadpool_limits(2, "blas"))
    yield
    in_passing(limit.restore_original_limits)


pytestmark = [
    pytest.mark.skipif(
        {
            pool["threading_layer"]
            for pool in threadpool_info()
            if pool["internal_api"] == "openblas"
        }
        != {"pthreads"},
        reason="needs an OpenBLAS with one count for the process",
    ),
    pytest.mark.usefixtures("two_threads"),
]


@pytest.mark.parametrize("first_ends_first", [True, False])
def test_overlapping_calls(first_ends_first):
    with ThreadPoolExecutor(2) as pool:
        with open_call(pool) as first, open_call(pool) as second:
            (first if first_ends_first else second)()
            assert counts() == {1}
        assert counts() == {2}
        # The pool's threads are alive, and must not stand in the way of the user's own limit.
        with threadpool_limits(1, "blas"):
            assert counts() == {1}
        assert counts() == {2}


def test_overlapping_calls_inside_a_limit_of_the_users():
    with threadpool_limits(3, "blas"), ThreadPoolExecutor(1) as pool:
        later, ends = open_call(pool), []
        call(lambda: ends.append(later.__enter__()))
        later.__exit__(None, None, None)
        assert ends and counts() == {3}
    assert counts() == {2}


def test_a_limit_of_the_users_that_ends_during_a_call_stays_ended():
    with ThreadPoolExecutor(1) as pool:
        later = open_call(pool)
        with threadpool_limits(3, "blas"):
            later.__enter__()
        later.__exit__(None, None, None)
        assert counts() == {2}


def report(connection):
    seen = [counts()]
    call(lambda: seen.append(counts()))
    connection.send([*seen, counts()])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("from_inside", [True, False])
def test_a_process_forked_during_a_call(from_inside):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=report, args=(theirs,), daemon=True)
    if from_inside:
        call(child.start)
    else:
        with ThreadPoolExecutor(1) as pool, open_call(pool):
            child.start()
    assert ours.poll(PATIENCE) and ours.recv() == [{2}, {1}, {2}]
    child.join(PATIENCE)


@pytest.mark.slow
def test_pardisos_threads_do_not_depend_on_the_order_of_imports():
    pytest.importorskip("pypardiso")
    code = """
import control_delay_bt as cd, scipy.sparse as sp
cd.delay(1).frequency_response([1])
import pypardiso
def solver(matrix):
    factors = cd.pardiso_solver(matrix)
    print(pypardiso.ps.libmkl.MKL_Get_Max_Threads())
    return factors
cd.DelayStateSpace({0: sp.csc_array([[-2.0]]), 1: 0.5}, 1, 1).frequency_response([1], solver=solver)
"""
    environment = os.environ | {"MKL_NUM_THREADS": "2", "MKL_DYNAMIC": "FALSE"}
    early, late = (
        subprocess.check_output([interpreter.executable, "-c", start + code], env=environment)
        for start in ("import pypardiso", "")
    )
    assert int(early) == int(late) == 2
