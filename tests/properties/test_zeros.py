import control as ct
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import lambertw

import control_delay_bt as cd
from tests.support import assert_same_roots, pid_loop, s, slowed, transformed

Z = cd.delay(1)
#: Its numerator, 1 + s exp(-s), is of advanced type.
ADVANCED = cd.DelayStateSpace(
    {0: [[1, 0, 1], [0, 0, 0], [0, 1, 0]], 1: np.outer([1, 0, 0], [0, 1, 0])},
    [[0], [1], [0]],
    [[1, 0, 0]],
)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_zeros_that_run_off_to_the_right(unit):
    expected, sys = -lambertw(1, np.arange(-20, 21)), slowed(ADVANCED, unit)
    assert_same_roots(unit * sys.zeros(radius=50 / unit), expected[abs(expected) < 50], 1e-10)
    inside = expected[(abs(expected) < 12) & (expected.real > 0)]
    assert_same_roots(unit * sys.zeros(0, radius=12 / unit), inside, 1e-10)
    with pytest.warns(UserWarning, match="give radius"):
        assert_same_roots(unit * sys.zeros(), expected[abs(expected) < 20], 1e-10)
    with pytest.raises(ValueError, match="Give radius"):
        sys.zeros(0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_zeros_right_of_a_line_in_any_basis(unit):
    sys = slowed(cd.delay(2.5) * (s + Z) / (s + 1) ** 3, unit)
    expected = lambertw(-1, np.arange(-20, 20))
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((sys.nstates, sys.nstates)))[0]
    for form in (sys, transformed(sys, Q.T, Q)):
        assert_same_roots(unit * form.zeros(-3 / unit), expected[expected.real > -3], 1e-9)


@pytest.mark.parametrize(
    ("sys", "expected"),
    [
        (Z, []),
        (Z / (s + 1) ** 4, []),
        (Z * (s + 1), [-1]),
        (Z * (s - 1) ** 3 * (s + 2e3) / (s + 1) ** 7, [1, 1, 1, -2e3]),
        (Z * s / (s + 1), [0]),
        (cd.feedback(Z * (s + 3) / s / (s + 1)), [-3]),
        (pid_loop(), np.roots([1, 1, 1])),
    ],
)
def test_dead_times_and_feedback_add_no_zeros(sys, expected):
    assert_same_roots(sys.zeros(), expected, 1e-7)
    assert_same_roots(sys.zeros(radius=1e4), expected, 1e-7)


def test_delays_on_the_inputs_and_outputs_of_a_mimo_system():
    random = np.random.default_rng(0)
    plain = ct.ss(*(random.standard_normal(shape) for shape in [(6, 6), (6, 2), (2, 6)]), 0)
    delayed = cd.delayss(plain, input_delay=[0.3, 2], output_delay=[np.pi, 0])
    assert_same_roots(delayed.zeros(), plain.zeros(), 1e-9)


def test_a_delay_on_each_entry():
    def determinant(x):
        first = 12.8 * 19.4 * (21 * x + 1) * (10.9 * x + 1)
        return first - 18.9 * 6.6 * (16.7 * x + 1) * (14.4 * x + 1) * np.exp(-6 * x)

    column = plants.wood_berry()
    assert_allclose(ct.zeros(column), [brentq(determinant, -0.045, 0)])
    circle = determinant(5 * np.exp(2j * np.pi * np.linspace(0, 1, 2000)))
    found = column.zeros(radius=5)
    assert len(set(found)) == round(np.angle(circle[1:] / circle[:-1]).sum() / (2 * np.pi))
    assert_allclose(determinant(found) / determinant(found + 0.01), 0, atol=1e-9)
    with pytest.raises(ValueError, match="chain .* -0.10652"):
        column.zeros(-0.2)


def test_chains_at_both_ends_are_not_counted_twice():
    sys = (1 + 0.5 * Z) * ((s - 1) / (s + 1) ** 3) * (1 + 0.25 * Z)
    assert_allclose(sys.zeros(-0.6), [1])
    chains = np.add.outer(np.log([0.5, 0.25]), [1j * np.pi, -1j * np.pi]).ravel()
    assert_same_roots(sys.zeros(radius=5), [1, *chains], 1e-10)
    assert_same_roots(((1 + 0.5 * Z) ** 2).zeros(radius=5), [*chains[:2], *chains[:2]], 1e-7)
    with pytest.warns(UserWarning, match="chain"):
        notches = ((1 - Z) / (s + 1)).zeros()
    assert_allclose(notches, 2j * np.pi * np.array([0, 1, -1, 2, -2, 3, -3]))


def test_python_controls_default_frequencies_start_no_search():
    assert_allclose(ct.frequency_response(ADVANCED).omega[[0, -1]], [0.1, 10])


def test_refusals():
    for sys, reason in [
        (plants.wood_berry()[0, :], "square"),
        (np.ones((2, 2)) * Z / (s + 1), "singular"),
        (plants.plate(20), "200 states"),
    ]:
        with pytest.raises(NotImplementedError, match=reason):
            sys.zeros()
    with pytest.raises(ValueError, match="smaller radius"):
        ADVANCED.zeros(radius=1e3)
    with pytest.raises(ValueError, match="radius must be positive"):
        ADVANCED.zeros(radius=0)
