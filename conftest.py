"""Settings shared by the tests and the docstring examples."""

import os
from importlib.util import find_spec

# The workers fill the cores already. This must come before any BLAS is loaded, Slycot's included.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, Phase, settings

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


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
