"""Sampled models of systems with distributed delays, against closed forms and aliased spectra."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_delay_bt as cd
from tests.distributed.cases import hold, predictor_loop, random_parts, s, transform
from tests.support import seeds, time_units

Z = np.exp(0.3 + 1j * np.array([0.1, 1.0, 3.0]))
METHODS = ["zoh", "foh"]


def steps(model, count):
    return ct.step_response(model, model.dt * np.arange(count)).outputs


def aliased(values, period, method, count=300):
    """The sampled system at Z by Poisson's sum, for values that roll off like s^-5 or faster."""
    points = np.log(Z)[:, None] + 2j * np.pi * np.arange(-count, count + 1)
    held = (1 - 1 / Z[:, None]) / points
    held = held if method == "zoh" else Z[:, None] * held**2
    return (values(points.ravel() / period).reshape(points.shape) * held).sum(axis=1)


def exponential(rate, start, end):
    """The transform of the kernel exp(rate theta)."""
    return lambda x: (np.exp((rate - x) * end) - np.exp((rate - x) * start)) / (rate - x)


def test_a_moving_average_is_a_finite_filter():
    model = cd.c2d(hold(0.25), 0.1)
    assert_allclose(model(Z), 0.4 / Z + 0.4 / Z**2 + 0.2 / Z**3, rtol=1e-13)
    assert model.state_labels == ["delay[0]", "delay[1]", "delay[2]"]
    assert_allclose(cd.c2d(hold(0.3), 0.1, "foh")(Z), np.polyval([1, 2, 2, 1], Z) / 6 / Z**3)


def test_the_integral_of_a_predictor_has_no_unstable_mode():
    model = cd.c2d(cd.distributed_delay(1 / (s - 3), 1.03), 0.25)
    expected = np.expm1(3 * np.minimum(0.25 * np.arange(200), 1.03)) / 3
    assert_allclose(steps(model, 200), expected, rtol=1e-13)
    assert model.nstates == 5


@settings(max_examples=6)
@given(seeds, time_units, st.sampled_from(METHODS))
def test_kernels_before_between_and_after_plants(seed, unit, method):
    random = np.random.default_rng(seed)
    plants = [
        ct.ss(np.array([[-1, 5], [-5, -1]]) / unit, [0, 1 / unit], [1, 0], 0),
        ct.ss(0, 1 / unit, 1, 0),
        ct.ss(0.2 / unit, 1 / unit, 1, 0),
    ]
    sys, transforms = cd.delay(0), []
    for plant in [*plants, 1]:
        start, length = random.choice([0, 0.5, random.uniform(0, 1)]), random.uniform(0.2, 1.3)
        rate = random.uniform(-3, 3) / unit
        span = start * unit, (start + length) * unit
        block = cd.distributed_delay(lambda theta, rate=rate: np.exp(rate * theta), span)
        sys, transforms = plant * (block / unit * sys), [*transforms, exponential(rate, *span)]

    def whole(x):
        return np.prod([f(x) / unit for f in transforms] + [P(x) for P in plants], axis=0)

    model = cd.c2d(sys, 0.5 * unit, method)
    assert_allclose(model(Z), aliased(whole, 0.5 * unit, method, 60), rtol=1e-9)
    # The shift states form no loop, so only the plants' own modes are left.
    poles = np.sort_complex(model.poles())[np.abs(np.sort_complex(model.poles())) > 0.4]
    expected = np.exp(0.5 * np.array([-1 - 5j, -1 + 5j, 0, 0.2]))
    assert_allclose(poles, expected, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_kernel_of_high_degree_beside_lumped_delays(place, method):
    block = cd.distributed_delay(lambda theta: np.cos(60 * theta), (0.1, 0.9))
    parts = [exponential(rate, 0.1, 0.9) for rate in (60j, -60j)]
    plant = 1 / (s + 1) ** 3
    blocks = [plant * (1 + cd.delay(0.37)), (cd.delay(1) + cd.delay(0.2)) * plant]
    blocks.insert(place, block)

    def whole(x):
        lumped = (1 + np.exp(-0.37 * x)) * (np.exp(-x) + np.exp(-0.2 * x))
        return (parts[0](x) + parts[1](x)) / 2 * lumped / (x + 1) ** 6

    model = cd.c2d(blocks[2] * (blocks[1] * blocks[0]), 1, method)
    assert_allclose(model(Z), aliased(whole, 1, method), rtol=1e-10)


@pytest.mark.parametrize("length", [1e-9, 0.03, 0.3, 12.345])
@pytest.mark.parametrize("fast", [1e-3, 1e-12])
def test_any_span_between_a_fast_and_a_slow_lag(length, fast):
    end = 0.13 + length
    average = cd.distributed_delay(1 / (end - 0.13), (0.13, end))
    model = cd.c2d(1 / (100 * s + 1) * average * (1 / (fast * s + 1)), 0.1)
    since = 0.1 * np.arange(150) - 0.13
    covered = np.clip(since, 0, end - 0.13)
    lags = (T**2 * np.exp(-abs(since - covered) / T) * np.expm1(-covered / T) for T in (100, fast))
    expected = (covered + np.subtract(*lags) / (100 - fast)) / (end - 0.13)
    assert_allclose(steps(model, 150), expected, atol=1e-12)


def test_the_states_are_the_plants_own():
    plant = ct.ss(-1, 1, 1, 0, states="level")
    model = cd.c2d(plant * hold(0.3), 0.1)
    assert model.nstates == 4
    t = 0.1 * np.arange(4)
    level = ct.step_response(model, t).states[0]
    assert_allclose(level, (t + np.expm1(-t)) / 0.3, atol=1e-14)


def sampled(sys, period, method="zoh", rtol=1e-6):
    with pytest.warns(UserWarning, match=f"within rtol = {rtol:g}"):
        return cd.c2d(sys, period, method, rtol=rtol)


@pytest.mark.parametrize(("unit", "period"), [(1e-6, 0.25), (1e6, 0.3)])
def test_loop_of_a_predictor(unit, period):
    model = sampled(predictor_loop(unit), period * unit)
    t = period * np.arange(40)
    # The disturbance acts alone for one delay, and then the one root is left.
    settled = 2 * np.e - 1
    expected = np.where(t < 1, np.expm1(t), settled - np.e * np.exp(1 - t))
    assert_allclose(steps(model, 40), expected, atol=1e-6 * settled)
    assert model.dcgain() == pytest.approx(settled, rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_loop_of_an_integral_equation(method):
    model = sampled(1 / (1 - 0.5 * hold(1.03)), 0.25, method)
    t, rate = 0.25 * np.arange(4), 0.5 / 1.03
    expected = np.exp(rate * t) * (1 if method == "zoh" else np.expm1(0.25 * rate) / (0.25 * rate))
    assert_allclose(steps(model, 4), expected, atol=2e-6)
    assert model.dcgain() == pytest.approx(2, rel=1e-10)


def test_loop_with_a_hold():
    model = sampled(cd.feedback(hold(0.7) / s), 0.3)
    root = -1.2 + 1.8j
    for _ in range(30):
        value, slope = 0.7 * root**2 + 1 - np.exp(-0.7 * root), 1.4 * root + 0.7 * np.exp(-0.7 * root)
        root -= value / slope
    assert abs(root) > 1
    assert np.abs(model.poles() - np.exp(0.3 * root)).min() < 1e-4


@settings(max_examples=2)
@given(seeds, time_units)
def test_loop_with_kernels_in_every_matrix(seed, unit):
    parts = random_parts(seed, unit)
    model = sampled(cd.DelayStateSpace(**parts), 0.5 * unit, rtol=1e-4)
    A, B, C, D = (transform(parts[name], 0) for name in "ABCD")
    assert_allclose(model(1, squeeze=False), D - C @ np.linalg.solve(A, B), atol=1e-10)
