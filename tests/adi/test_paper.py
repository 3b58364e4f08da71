"""The numbers of T. Reis, Operator-ADI balanced truncation of delay differential systems."""

import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose

import control_delay_bt as cd
from tests.support import gap, slowed

#: plant, tau, its order, its shift count, its error, the least order that meets tau.
CASES = [
    (plants.scalar, 1e-3, 12, 78, 5.676e-4, 9),
    (plants.siso, 1e-3, 11, 96, 1.849e-4, 6),
    (plants.mimo, 1e-3, 15, 80, 4.212e-4, 11),
    (plants.mechanical, 5e-3, 19, 96, 2.421182e-3, 18),
]
OMEGA = np.logspace(-3, 3, 2000)


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize("case", CASES)
def test_the_papers_own_procedure(case, unit):
    plant, tau, order, count, error, _ = case
    sys = slowed(plant(), unit)
    result = cd.reduce_delay(sys, atol=tau, shifts="roots", stopping="nested")
    assert (result.model.nstates, len(result.shifts), result.converged) == (order, count, True)
    assert gap(sys, result.model, OMEGA / unit).max() == pytest.approx(error, rel=3e-4)


def test_the_convergence_history():
    history = cd.reduce_delay(
        plants.mechanical(), atol=5e-3, shifts="roots", stopping="nested"
    ).history
    table = [
        [row[key] for key in ("J", "order", "rho_P", "rho_Q", "eta_hsv")] for row in history[2:]
    ]
    published = [
        [48, 19, 3.010e-2, 2.127e-3, np.nan],
        [64, 19, 1.141e-2, 1.720e-4, 3.391e-2],
        [80, 19, 7.558e-3, 5.028e-5, 9.760e-8],
        [96, 19, 5.690e-3, 2.223e-5, 1.109e-10],
    ]
    assert_allclose(table, published, rtol=2e-3)
    assert history[3]["eta_rom"] == pytest.approx(2.152e-7, rel=1e-3)
    assert_allclose(
        [history[-1]["eta_r"], history[-1]["tail_sum"]], [4.851e-3, 2.886e-3], rtol=3e-4
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("case", CASES)
def test_the_default_shifts_at_any_time_scale(case, unit):
    plant, tau, order, _, error, least = case
    sys = slowed(plant(), unit)
    assert cd.reduce_delay(sys, order).error == pytest.approx(error, rel=1e-2)
    assert cd.balred_delay(sys, atol=tau).nstates == least


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (plants.scalar, [0.3024368, 0.0429839, 0.0163539]),
        (plants.siso, [0.3013343, 0.0157747, 0.0049682]),
        (plants.mimo, [0.460276, 0.1523861, 0.0174037]),
        (plants.mechanical, [0.5466845, 0.544340, 0.405722]),
    ],
)
def test_leading_hankel_values(plant, expected):
    assert_allclose(cd.hsvd(plant(), 3), expected, rtol=2e-6, atol=1e-7)
