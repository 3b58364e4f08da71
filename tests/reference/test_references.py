import sys as interpreter

import control as ct
import numpy as np
import plants
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import control_delay_bt as cd
from tests.support import (
    brute_peak,
    gap,
    han,
    pid_loop,
    random_system,
    seeds,
    slowed,
    time_units,
    values,
)

OMEGA = np.logspace(-3, 3, 2000)


@pytest.mark.parametrize(("N", "model_error"), [(20, 1.117e-4), (40, 3.244e-5), (60, 1.611e-5)])
def test_the_papers_chebyshev_table(N, model_error):
    sys = plants.mimo()
    model, reference = cd.chebyshev_model(sys, N), cd.chebyshev_reference(sys, 15, N)
    assert model.nstates == 2 * (N + 1) and reference.nstates == 15
    assert model.poles().real.max() == pytest.approx(-1.827, abs=1e-3)
    assert gap(sys, model, OMEGA).max() == pytest.approx(model_error, rel=1e-3)
    assert gap(sys, reference, OMEGA).max() == pytest.approx(4.212e-4, rel=1e-3)


@given(seeds, time_units)
def test_both_models_converge_for_every_kind_of_delay(seed, unit):
    sys = random_system(seed, ports=True)
    sys = slowed(sys + cd.delay(0.4) * np.ones(sys.shape), unit)
    omega = np.linspace(0, 3, 7) / unit
    for model in (cd.chebyshev_model(sys, 24), cd.pade_model(sys, 12)):
        assert_allclose(values(model, omega), values(sys, omega), atol=1e-9)


@pytest.mark.parametrize("sys", [han(1), pid_loop(), plants.mechanical(), plants.heated_rod(30)])
def test_descriptor_neutral_and_sparse_systems(sys):
    for model in (cd.chebyshev_model(sys, 14), cd.pade_model(sys, 8)):
        assert gap(sys, model, [0, 1, 2]).max() < 1e-9


@pytest.mark.parametrize("n", [0, 1, 2, 5])
def test_pade_is_python_controls(n):
    expected = ct.tf(*ct.pade(2, n))
    assert_allclose(cd.pade_model(cd.delay(2), n)(1j * OMEGA), expected(1j * OMEGA), atol=1e-12)


@pytest.mark.parametrize("tau", [1e-6, 1, 1e6])
def test_pade_of_order_40(tau):
    model = cd.pade_model(cd.delay(tau), 40)
    assert model.poles().real.max() < 0 and np.linalg.cond(model.A) < 1e4
    assert_allclose(np.abs(model(1j * OMEGA / tau)), 1, atol=1e-11)
    assert gap(cd.delay(tau), model, np.linspace(0, 40, 50) / tau).max() < 1e-11


@pytest.mark.parametrize(
    ("plant", "n", "order", "error"),
    [(plants.lag, 9, 10, 8.71e-2), (plants.wood_berry, 5, 19, 0.686)],
)
def test_known_pade_errors(plant, n, order, error):
    model = cd.pade_model(plant(), n)
    assert model.nstates == order and model.input_labels == plant().input_labels
    assert brute_peak(plant(), model, OMEGA) == pytest.approx(error, rel=2e-3)


def test_without_slycot(monkeypatch):
    monkeypatch.setitem(interpreter.modules, "slycot", None)
    with pytest.raises(ImportError, match="pip install slycot"):
        cd.chebyshev_reference(plants.scalar(), 4)


def test_the_dense_size_limit():
    with pytest.raises(ValueError, match="limit of 20,000"):
        cd.chebyshev_model(plants.heated_rod(1000), 60)
