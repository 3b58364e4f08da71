"""Disk margins and the gang of four."""

import control as ct
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose

import control_delay_bt as cd
from control_delay_bt._properties.structured_gain import structured_gain
from tests.support import highest, s, slowed, values

LAG = 2 * cd.delay(1) / (5 * s + 1)
COLUMN = plants.wood_berry()
PI = cd.append(0.375 * (1 + 1 / (8.29 * s)), -0.075 * (1 + 1 / (23.6 * s)))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_disk_margins_do_not_depend_on_the_grid(unit):
    expected = (1.138830, 11.23358, 59.31569)
    assert_allclose(cd.disk_margins(slowed(LAG, unit), [1, 2, 3]), expected, rtol=1e-6)


@pytest.mark.parametrize("skew", [-2, -1, 0.4, 1, 3])
def test_a_skewed_disk_holds_the_stated_changes(skew):
    size, decibels, degrees = cd.disk_margins(LAG, skew=skew)
    omega = np.linspace(0, 10, 500)
    peak = highest(lambda w: np.abs(1 / (1 + LAG(1j * w)) + (skew - 1) / 2), omega)
    assert size == pytest.approx(1 / peak, rel=1e-6)

    def distance(factor):
        return np.abs(2 * (factor - 1) / (1 - skew + (1 + skew) * factor))

    assert distance(10 ** (np.array([1, -1]) * decibels / 20)).max() == pytest.approx(size)
    assert distance(np.exp(1j * np.radians(degrees))) == pytest.approx(size)


def test_a_narrow_peak_and_a_peak_at_infinity():
    resonant = LAG + 5e-6 * cd.delay(1) / (s**2 + 2e-6 * s + 9)
    omega = 3 + np.linspace(-2e-5, 2e-5, 2000)
    peak = highest(lambda w: np.abs(1 / (1 + resonant(1j * w)) - 0.5), omega)
    assert cd.disk_margins(resonant)[0] == pytest.approx(1 / peak, rel=1e-6)
    assert 1 / peak < 1.1
    assert_allclose(cd.disk_margins(1 / s), [2, np.inf, 90])
    assert_allclose(cd.disk_margins(-0.5 * s / (s + 1))[0], 2 / 3)


@pytest.mark.parametrize(
    "loop", [10 * LAG, 1.1 * cd.delay(1), 0.5 / (s - 1), 1 / s**2, 5 * COLUMN * PI]
)
def test_a_loop_that_is_not_stable_has_no_margin(loop):
    with pytest.warns(UserWarning, match="disk margins are 0"):
        assert cd.disk_margins(loop) == (0, 0, 0)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_disk_margins_against_python_control(size):
    pytest.importorskip("slycot")
    mixing = np.eye(size) + 0.3 * np.random.default_rng(size).standard_normal((size, size))
    loop = ct.append(*[ct.ss(2 / (s + 0.5) / (s + k + 1)) for k in range(size)]) * mixing
    omega = np.geomspace(0.3, 5, 60)
    expected = ct.disk_margins(loop, omega, 0.2, returnall=True)
    # Where the gain may rise without limit, python-control overlooks the limit on its fall.
    found, finite = np.array(cd.disk_margins(loop, omega, 0.2, True)), np.isfinite(expected)
    assert_allclose(found[finite], np.array(expected)[finite], rtol=1e-6)
    best = np.argmin(expected[0])
    around = np.linspace(omega[best - 1], omega[best + 1], 100)
    least = ct.disk_margins(loop, around, 0.2)
    assert_allclose(cd.disk_margins(loop, skew=0.2), least, rtol=1e-6)


def test_units_and_one_way_couplings_do_not_change_a_mimo_margin():
    def spectral_radius(omega):
        """For two channels, mu is the largest spectral radius over a phase between them."""
        M = np.linalg.inv(np.eye(2) + values(COLUMN * PI, omega)) - np.eye(2) / 2
        turns = np.exp(1j * np.outer(np.linspace(0, 2 * np.pi, 400), [0, 1]))
        return np.abs(np.linalg.eigvals(M[:, None] * turns[:, None])).max(axis=(1, 2))

    size = cd.disk_margins(COLUMN * PI)[0]
    assert 1 / size == pytest.approx(highest(spectral_radius, np.linspace(0.1, 1, 19)), rel=1e-4)
    units = np.diag([1, 1e8])
    assert cd.disk_margins(units * COLUMN * PI * np.linalg.inv(units))[0] == pytest.approx(size)
    one_way = np.array([[1, 50], [0, 0.5]]) * LAG
    assert cd.disk_margins(one_way)[0] == pytest.approx(1.138830, rel=1e-6)


def test_the_structured_gain_in_closed_form():
    u, v = np.random.default_rng(0).standard_normal((2, 5, 2)) @ [1, 1j]
    matrices = np.array([np.outer(u, v), np.triu(np.outer(u, v)), np.diag(u), 0 * np.diag(u)])
    expected = [np.abs(u * v).sum(), np.abs(u * v).max(), np.abs(u).max(), 0]
    assert_allclose(structured_gain(matrices), expected, rtol=1e-7)


def test_disk_margin_arguments():
    with pytest.raises(ValueError, match="omega must list"):
        cd.disk_margins(LAG, returnall=True)
    with pytest.raises(ValueError, match="L must be square"):
        cd.disk_margins(COLUMN[0, :])
    sampled, omega = ct.tf(0.2, [1, -0.9], 0.1), np.geomspace(0.1, 30, 5)
    assert cd.disk_margins(sampled, omega) == ct.disk_margins(sampled, omega)


@pytest.mark.parametrize(
    ("P", "C"), [(LAG, 1 + 0.2 / s + 0.3 * s), (COLUMN, PI), (COLUMN[:, 0], PI[0, :])]
)
def test_the_gang_of_four_against_complex_arithmetic(P, C):
    omega = np.geomspace(1e-3, 50, 9)
    G, K = values(P, omega), values(C, omega)
    S, Si = (np.linalg.inv(np.eye(L.shape[1]) + L) for L in (G @ K, K @ G))
    expected = np.block([[G @ K @ S, S @ G], [K @ S, Si]])
    found = cd.gangof4_response(P, C, omega).frdata.transpose(2, 0, 1)
    assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


def test_the_gang_of_four_of_plain_systems_is_python_controls():
    P, C, omega = 1 / (s + 1) ** 2, 2 + 1 / s, np.geomspace(0.1, 10, 5)
    ours, theirs = (module.gangof4_response(P, C, omega) for module in (cd, ct))
    assert_allclose(ours.frdata, theirs.frdata)
    for name in ("input_labels", "output_labels", "title", "sysname", "plot_phase"):
        assert getattr(ours, name) == getattr(theirs, name)
    with pytest.raises(ValueError, match="C has shape"):
        cd.gangof4_response(COLUMN, PI[0, :])


def test_a_neutral_mimo_loop_has_the_margin_of_its_worst_channel():
    # Where the gain -0.5 comes round, S - 1/2 is 3/2.
    loop = np.array([[0.5, 7], [0, 0.2]]) * cd.delay(1)
    assert cd.disk_margins(loop)[0] == pytest.approx(2 / 3)
