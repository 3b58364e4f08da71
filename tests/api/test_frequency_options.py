"""Frequency responses and Nyquist curves take python-control's options and settings."""

import pickle

import control as ct
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import control_delay_bt as cd
from tests.support import s

G = 2 / (5 * s + 1)
L = G * cd.delay(1)
LONG = 2 * cd.delay(300) / (s + 1)
INTEGRATING = 0.5 / (s * (s + 1))
SAMPLED = ct.tf([0.3], [1, -1], 0.1)
OMEGA = np.array([0.5, 10, 100])


def turns(gain, delay):
    """The encirclements of gain exp(-s delay)/(s + 1): two for each odd multiple of 180 degrees."""
    crossover = np.sqrt(gain**2 - 1)
    return 2 * int((delay * crossover + np.arctan(crossover) + np.pi) / (2 * np.pi))


@pytest.mark.parametrize("omega", [None, OMEGA])
def test_a_response_is_counted_as_its_system(omega):
    response = LONG.frequency_response(omega)
    found = cd.nyquist_response(response)
    assert found.count == turns(2, 300) == 166
    assert found.sysname == LONG.name
    assert_allclose(found.contour, 1j * response.omega)
    assert_allclose(found.response, response.complex)
    assert [r.count for r in cd.nyquist_response([response, LONG, G])] == [166, 166, 0]
    with pytest.warns(UserWarning) as caught:
        ct.nyquist_response(response)
    assert any("miscount" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "doubled",
    [
        lambda r: 2 * r,
        lambda r: r * 2,
        lambda r: r + r,
        lambda r: r / 0.5,
        lambda r: 3 * r - r,
        lambda r: -r * -2,
        lambda r: ct.tf(2, 1) * r,
        lambda r: r * cd.delayss(ct.tf(2, 1)).frequency_response(OMEGA),
        lambda r: pickle.loads(pickle.dumps(2 * r))[0, 0](squeeze=True),
    ],
)
def test_arithmetic_keeps_the_count_and_the_phase(doubled):
    response = doubled(LONG.frequency_response(OMEGA))
    assert cd.nyquist_response(response).count == turns(4, 300)
    assert_allclose(response.phase, -300 * OMEGA - np.arctan(OMEGA))


def test_repeated_products_do_not_build_ever_larger_systems():
    response = cd.delayss((1 - s) / (1 + s), input_delay=1).frequency_response(OMEGA)
    for _ in range(20):
        response = response * response
    assert_allclose(response.magnitude, 1, rtol=1e-6)


def test_data_without_a_system_are_python_controls():
    response, measured = L.frequency_response(OMEGA), ct.frd([1, 2j, -3], OMEGA)
    values, edited = L(1j * OMEGA), L.frequency_response(OMEGA)
    edited.frdata *= 1j
    for found, expected in [
        (measured * response, measured.complex * values),
        (measured / response, measured.complex / values),
        (response * measured, measured.complex * values),
        (1j * response, 1j * values),
        (1 / response, 1 / values),
        (edited, 1j * values),
    ]:
        assert_allclose(found.complex, expected)
        assert_allclose(found.phase, np.angle(expected))


@pytest.mark.parametrize(
    ("key", "rows", "columns"),
    [
        ((1, 0), [1], [0]),
        ((-1, "steam"), [1], [1]),
        ((slice(None), 1), [0, 1], [1]),
        (([1, 0], ["steam", "reflux"]), [1, 0], [1, 0]),
    ],
)
def test_indexing_keeps_the_continuous_phase(key, rows, columns):
    delays, lags = np.array([[1, 3], [7, 3]]), np.array([[16.7, 21], [10.9, 14.4]])
    phase = -delays[..., None] * OMEGA - np.arctan(lags[..., None] * OMEGA)
    phase[:, 1] -= np.pi
    whole = plants.wood_berry().frequency_response(OMEGA)
    part = whole[key]
    assert_allclose(part(squeeze=False).phase, phase[np.ix_(rows, columns)])
    assert part.input_labels == [whole.input_labels[j] for j in columns]
    assert_allclose(part.plot().lines[1, 0][0].get_ydata(), np.degrees(phase[rows[0], columns[0]]))
    assert_allclose(whole[1], phase)


@pytest.mark.parametrize("direction", ["left", "right"])
@pytest.mark.parametrize("as_setting", [True, False])
def test_indent_direction(direction, as_setting, monkeypatch):
    other = {"left": "right", "right": "left"}[direction]
    key = "nyquist.indent_direction"
    monkeypatch.setitem(ct.config.defaults, key, direction if as_setting else other)
    options = {} if as_setting else {"indent_direction": direction}
    expected = ct.nyquist_response([INTEGRATING, SAMPLED], **options)
    found = cd.nyquist_response([INTEGRATING * cd.delay(0.1), SAMPLED], **options)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.count == theirs.count == -(direction == "left")
    assert np.sign(found[0].contour[0].real) == np.sign(expected[0].contour[0].real)


def test_no_indentation():
    assert cd.nyquist_response(LONG, indent_direction="none").count == turns(2, 300)
    for module, loop in ((ct, INTEGRATING), (cd, INTEGRATING * cd.delay(0.1))):
        with pytest.raises(RuntimeError, match="pole"):
            module.nyquist_response(loop, indent_direction="none")
    with pytest.warns(RuntimeWarning, match="indentation is turned off"):
        found = cd.nyquist_response(loop, OMEGA, indent_direction="none")
    assert_array_equal(found.contour, 1j * OMEGA)


@pytest.mark.parametrize("as_setting", [True, False])
def test_indent_radius_and_points(as_setting, monkeypatch):
    options = {"indent_radius": 0.01, "indent_points": 17, "encirclement_threshold": 0.2}
    if as_setting:
        for key in list(options):
            monkeypatch.setitem(ct.config.defaults, f"nyquist.{key}", options.pop(key))
    contour = cd.nyquist_response(INTEGRATING * cd.delay(0.1), **options).contour
    assert np.isclose(np.abs(contour), 0.01, rtol=1e-9).sum() == 17
    assert_array_equal(
        cd.nyquist_response(SAMPLED, **options).contour,
        ct.nyquist_response(SAMPLED, **options).contour,
    )
    assert len(cd.nyquist_plot([L, SAMPLED], warn_nyquist=False, **options).lines) == 2


def test_the_warnings_of_python_control_can_be_turned_off():
    sampled, omega = ct.tf([0.3], [1, -0.5], 0.1), np.linspace(0, 40, 200)
    with pytest.warns(UserWarning, match="above Nyquist"):
        cd.nyquist_response(sampled, omega, encirclement_threshold=0.5)
    with pytest.warns(UserWarning, match="non-integer"):
        cd.nyquist_response(sampled, omega, warn_nyquist=False, encirclement_threshold=1e-3)
    quiet = cd.nyquist_response(
        [sampled, L], omega, None, None, False, True, False, encirclement_threshold=0.5
    )
    assert [response.count for response in quiet] == [0, 0]


@pytest.mark.parametrize(
    "option",
    [
        {"indent_direction": "up"},
        {"indent_points": 1},
        {"encirclement_threshold": "low"},
        {"omega_num": 2.5},
    ],
)
def test_senseless_options(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        cd.nyquist_response(L, **option)


def test_the_setting_for_the_number_of_samples(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "freqplot.number_of_samples", 76)
    assert len(L.frequency_response().omega) == len(G.frequency_response().omega) == 76
    for options, count in [({}, 76), ({"omega_limits": (1, 9)}, 76), ({"omega_num": 12}, 12)]:
        assert len(cd.bode_plot([L, G], **options).lines[0, 0][0].get_xdata()) == count
        ours = cd.nyquist_response(L, **options)
        theirs = ct.nyquist_response(G, warn_encirclements=False, **options)
        assert len(ours.contour) == len(theirs.contour)


@pytest.mark.parametrize("decades", [2, 3.2, 5])
def test_the_setting_for_the_periphery(decades, monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "freqplot.feature_periphery_decades", decades)
    plain = 0.1 / (s + 1)  # its pole, its crossover and the delay all lie at about 1
    expected, delayed = ct.frequency_response(plain).omega[[0, -1]], plain * cd.delay(1)
    assert_allclose(delayed.frequency_response().omega[[0, -1]], expected)
    assert_allclose(cd.bode_plot(delayed).lines[0, 0][0].get_xdata()[[0, -1]], expected)
