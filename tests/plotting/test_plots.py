import control as ct
import matplotlib.pyplot as plt
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose

import control_delay_bt as cd
from tests.support import neutral, pid_loop, s, values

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


def test_the_reduction_plot_shows_the_phase():
    axes = cd.reduce_delay(LAG, 16).plot().figure.axes[3]
    (omega, plant), (_, model) = (line.get_data() for line in axes.lines)
    assert_allclose(plant, -np.degrees(2 * omega + np.arctan(omega)))
    assert_allclose(model[omega < 1], plant[omega < 1], atol=5)
    assert plant.min() < axes.get_ylim()[0] < model.min()
    assert "rad/s" in axes.get_xlabel() and "deg" in axes.get_ylabel()


def test_the_phase_axis_stays_near_the_margins():
    plot = cd.bode_plot(2 * LAG, omega_limits=(0.1, 100), display_margins=True, dB=True)
    low, high = plot.axes[1, 0].get_ylim()
    assert -450 < low < -260 and 0 <= high < 90
    # The gain is 1 at the square root of 3, where the phase has passed -180 degrees.
    bar = next(line for line in plot.axes[1, 0].lines[1:] if line.get_linestyle() == "-")
    assert_allclose(bar.get_ydata(), [-180, -60 - np.degrees(2 * np.sqrt(3))])


def test_mimo_labels_lie_inside_the_figure():
    plot = cd.bode_plot(plants.wood_berry()[:, 0], OMEGA[:2], dB=True)
    labels = [axes.yaxis.label for axes in plot.axes[:, 0]]
    assert [label.get_text().split("\n")[0] for label in labels[1:3]] == ["To top", "To bottom"]
    assert all(text.get_window_extent().x0 >= 0 for text in labels + plot.figure.texts)


@pytest.mark.parametrize(
    ("loop", "options", "width"),
    [
        (0.5 * cd.delay(1) / s, {}, (2, 4)),
        (4 * cd.delay(0.02) * (s + 1) ** 2 / s**3, {}, (9, 14)),  # it crosses the axis near -8
        (0.5 * cd.delay(1) / s, {"max_curve_magnitude": 20}, (19, 23)),
    ],
)
def test_the_critical_point_stays_readable(loop, options, width):
    response = cd.nyquist_response(loop)
    before = response.response.copy()
    assert width[0] < cd.nyquist_plot(response, **options).axes[0, 0].get_xlim()[1] < width[1]
    assert_allclose(response.response, before)


@pytest.mark.parametrize(
    ("sys", "chain"), [(pid_loop(), 2 * np.log(1 / 3)), (neutral(-8, 0, 1.05, 1), np.log(1.05))]
)
def test_a_chain_is_marked(sys, chain):
    axes = cd.roots_plot(sys).axes[0, 0]
    (line,) = (line for line in axes.lines if "chain" in line.get_label())
    assert_allclose(line.get_xdata(), chain)
    assert axes.get_xlim()[0] < chain < axes.get_xlim()[1]


def test_a_line_right_of_the_unstable_roots_does_not_hide_them():
    loop = cd.feedback(3 * LAG)
    shown = cd.roots_plot(loop, min_real=5).lines[0][0].get_xdata()
    assert shown.max() == pytest.approx(cd.spectral_abscissa(loop))


def test_singular_values_of_systems_and_data():
    plant = plants.wood_berry()
    data = plant.frequency_response(OMEGA)
    items = [plant, data, ct.singular_values_response(plant, OMEGA)]
    expected = np.linalg.svd(values(plant, OMEGA), compute_uv=False).T
    for lines in cd.singular_values_plot(items, OMEGA, title_frame="figure").lines:
        assert_allclose([line.get_ydata() for line in lines], expected)


def test_singular_values_beside_a_sampled_model():
    sampled = ct.tf(1, [1, -0.5], 0.1)
    line = cd.singular_values_plot([LAG, sampled], OMEGA, title_frame="figure").lines[1][0]
    assert_allclose(line.get_ydata(), np.abs(sampled(np.exp(0.1j * OMEGA[:2]))))


def test_gang_of_four_plots():
    quick = {"title_frame": "figure", "grid": False}
    lines = cd.gangof4_plot(cd.gangof4_response(LAG, 0.5, OMEGA), **quick).lines
    assert_allclose(lines[1, 1][0].get_ydata(), 1 / np.abs(1 + 0.5 * LAG(1j * OMEGA)))
    plt.close()
    pi = cd.append(0.375 * (1 + 1 / (8.29 * s)), -0.075 * (1 + 1 / (23.6 * s)))
    lines = cd.gangof4_plot(plants.wood_berry(), pi, **quick).lines
    peaks = [lines[1, 1][1].get_ydata().max(), lines[1, 0][0].get_ydata().max()]
    assert_allclose(peaks, [2.099615, 0.536377], rtol=1e-3)
    with pytest.raises(TypeError, match="positional"):
        cd.gangof4_plot(LAG)
