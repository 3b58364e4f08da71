"""Settings shared by the tests and the docstring examples."""

import os
from dataclasses import replace
from importlib.util import find_spec

# The workers fill the cores already. This must come before any BLAS is loaded, Slycot's included.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

from control_delay_bt._model import descriptor

# Pardiso exists only for x86-64.
collect_ignore = [] if find_spec("pypardiso") else ["control_delay_bt/_api/reduction/solvers.py"]
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    phases=[Phase.explicit, Phase.generate],  # a seed cannot be shrunk to anything simpler
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--ulps", type=int, default=0, help="move every system by so many roundings")


@pytest.fixture(autouse=True)
def _other_rounding(request, monkeypatch):
    """With --ulps, analyse a system that is a few roundings away, to expose tight tolerances."""
    if not (ulps := request.config.getoption("--ulps")):
        return
    exact, random = descriptor._normal_form, np.random.default_rng(ulps)

    def moved(matrix):
        if not isinstance(matrix, np.ndarray):  # one factor keeps a sparse matrix symmetric
            return matrix * (1 + ulps * np.finfo(float).eps)
        return matrix * (1 + np.finfo(float).eps * random.integers(-ulps, ulps + 1, matrix.shape))

    def normal_form(system):
        normal = exact(system)
        return replace(normal, A=normal.A.map(moved), B=normal.B.map(moved), C=normal.C.map(moved))

    monkeypatch.setattr(descriptor, "_normal_form", normal_form)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
