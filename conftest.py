"""Settings shared by the tests and the docstring examples."""

from importlib.util import find_spec

import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

# Pardiso exists only for x86-64.
collect_ignore = [] if find_spec("pypardiso") else ["control_delay_bt/_linalg/pardiso.py"]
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


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The workers already fill the cores. Slycot's own BLAS is loaded first, to be limited too."""
    if find_spec("slycot"):
        import slycot  # noqa: F401
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
