import control as ct
import matplotlib.pyplot as plt
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose

import control_delay_bt as cd
from tests.support import s

LAG = cd.delay(2) / (s + 1)
OMEGA = np.array([1.0, 10, 100])
PHASE = -2 * OMEGA - np.arctan(OMEGA)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: cd.bode_plot(LAG, OMEGA),
        lambda: LAG.bode_plot(OMEGA, "r--"),
        lambda: LAG.frequency_response(OMEGA).plot(),
    ],
)
def test_bode_phase_on_a_coarse_grid(draw):
    plot = draw()
    assert isinstance(plot, ct.ControlPlot)
    assert_allclose(plot.lines[1, 0][0].get_ydata(), np.degrees(PHASE))
    assert plot.axes[1, 0].get_ylim()[0] < np.degrees(PHASE[-1])
    assert len(plot.axes[1, 0].get_yticks()) < 15


def test_bode_options():
    plot = cd.bode_plot(LAG, OMEGA, deg=False, plot_magnitude=False, initial_phase=2 * np.pi - 3)
    assert_allclose(plot.lines[0, 0][0].get_ydata(), PHASE + 2 * np.pi)


def test_bode_wrapped_and_deprecated_forms():
    wrapped = cd.bode_plot(LAG, OMEGA, wrap_phase=True).lines[1, 0][0].get_ydata()
    assert_allclose(wrapped, np.angle(LAG(1j * OMEGA), deg=True))
    with pytest.warns(FutureWarning):
        assert_allclose(cd.bode_plot(LAG, OMEGA, plot=False)[1], PHASE)


@pytest.mark.parametrize("off", [0, False, np.False_])
def test_bode_switches_take_any_truth_value(off):
    gain = cd.bode_plot(LAG, OMEGA, plot_phase=off).lines
    assert gain.shape == (1, 1)
    assert_allclose(gain[0, 0][0].get_ydata(), 1 / np.hypot(1, OMEGA))
    plt.close()
    phase = cd.bode_plot(LAG, OMEGA, plot_magnitude=off, plot_phase=1, deg=off).lines
    assert_allclose(phase[0, 0][0].get_ydata(), PHASE)


@pytest.mark.parametrize(
    "options", [{"deg": None, "wrap_phase": None}, {"wrap_phase": -2000}, {"plot": True}]
)
@pytest.mark.filterwarnings("ignore:bode_plot:FutureWarning")
def test_bode_phase_options_against_a_fine_grid(options):
    fine = np.union1d(np.linspace(1, 100, 500), OMEGA)
    ct.bode_plot(ct.frd(LAG(1j * fine), fine, name="data"), **options)
    expected = plt.gcf().axes[1].lines[0].get_ydata()[np.isin(fine, OMEGA)]
    plt.close()
    cd.bode_plot(LAG, OMEGA, **options)
    assert_allclose(plt.gcf().axes[1].lines[0].get_ydata(), expected)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("omega", [None, OMEGA])
def test_bode_with_measured_data(first, smooth, omega):
    measured = ct.frd(1 / (s + 3), np.union1d(np.geomspace(1e-4, 1e4, 30), OMEGA), smooth=smooth)
    lines = cd.bode_plot([measured, LAG] if first else [LAG, measured], omega).lines[1, 0]
    data, exact = lines if first else lines[::-1]
    assert_allclose(data.get_xdata(), measured.omega if omega is None else omega)
    assert_allclose(data.get_ydata(), -np.degrees(np.arctan(data.get_xdata() / 3)), atol=1e-6)
    grid = exact.get_xdata()
    assert_allclose(grid[[0, -1]], data.get_xdata()[[0, -1]])
    assert_allclose(exact.get_ydata(), -np.degrees(2 * grid + np.arctan(grid)))
    assert data.get_label() == measured.name and measured.sysname is None


def test_bode_with_a_response_and_a_sampled_model():
    plot = cd.bode_plot([LAG.frequency_response(OMEGA), ct.tf(1, [1, -0.5], 0.1)])
    assert_allclose(plot.lines[1, 0][0].get_ydata(), np.degrees(PHASE))


@pytest.mark.parametrize("overlay", [False, True])
def test_a_plant_beside_its_model(overlay):
    plant = plants.wood_berry()
    plot = cd.bode_plot(
        [plant, cd.balred_delay(plant, 20)], omega_limits=(1e-3, 0.3), overlay_outputs=overlay
    )
    for cell in plot.lines[1::2].flat:
        half = len(cell) // 2
        assert_allclose(
            [line.get_ydata() for line in cell[:half]],
            [line.get_ydata() for line in cell[half:]],
            atol=5,
        )


def test_margins_on_the_plot_are_exact():
    plot = cd.bode_plot(2 * cd.delay(1) / (5 * s + 1), OMEGA, display_margins=True)
    assert "Gm = 4.251 (at 1.689 rad/s), Pm = 100.15" in plot.axes[0, 0].get_title()
    plt.close()
    with pytest.warns(FutureWarning, match="display_margins"):
        plot = cd.bode_plot(2 * cd.delay(1) / (5 * s + 1), OMEGA, margins=True)
    assert "Gm = 4.251" in plot.axes[0, 0].get_title()


def test_nyquist_plots():
    loop = cd.delay(0.1) / s
    plot = cd.nyquist_plot(
        [loop, cd.balred_delay(loop, 4), ct.tf(1, [1, 0.5], 0.1)], unit_circle=True
    )
    assert len(plot.lines) == 3
    with pytest.warns(FutureWarning):
        assert (2 * cd.delay(300) / (s + 1)).nyquist_plot(plot=False) == 166


def test_nichols_plot():
    assert len(LAG.nichols_plot().lines[0][0].get_xdata()) > 100


def test_roots_plot():
    plot = cd.roots_plot([plants.scalar(), 1 / (s + 1)], min_real=-3)
    assert_allclose(plot.lines[0][0].get_xdata(), cd.characteristic_roots(plants.scalar(), -3).real)
    assert_allclose(plot.lines[1][0].get_xdata(), [-1])


@pytest.mark.parametrize(
    ("sys", "options"),
    [
        (plants.mechanical(), {}),
        (plants.integrator(), {}),
        (cd.delay(1), {"omega_limits": (0, 10)}),
        (plants.plate(20), {}),
    ],
)
def test_the_reduction_plot_shows_the_error(sys, options):
    result = cd.reduce_delay(sys, 6, **options)
    error, bound = result.plot().lines[0, 2]
    assert error.get_ydata().max() == pytest.approx(result.error, rel=0.03)
    assert bound.get_ydata()[0] == result.lower_bound
