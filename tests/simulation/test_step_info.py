import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_delay_bt as cd
from tests.support import pid_loop, s, slowed

NAN, INF = np.nan, np.inf
LAG = cd.delay(2) / (s + 1)
HOLD = (1 - cd.delay(1)) / s


def check(info, **expected):
    for name, value in expected.items():
        assert_allclose(info[name], value, rtol=1e-7, err_msg=name)


@pytest.mark.parametrize(("unit", "gain"), [(1e-6, 1e9), (1, 1), (1e6, -1e-9)])
def test_a_lag_with_dead_time(unit, gain):
    info = cd.step_info(slowed(gain * LAG, unit))
    assert list(info) == list(ct.step_info(1 / (s + 1)))
    check(info, RiseTime=unit * np.log(9), SettlingTime=unit * (2 + np.log(50)))
    check(info, Overshoot=0, Undershoot=0, Peak=abs(gain), PeakTime=INF, SteadyStateValue=gain)
    check(info, SettlingMin=min(gain, 0.9 * gain), SettlingMax=max(gain, 0.9 * gain))


@pytest.mark.parametrize("damping", [0.1, 0.95])
def test_the_peak_of_a_second_order_system(damping):
    time = np.pi / np.sqrt(1 - damping**2)
    info = cd.step_info(cd.delay(3) / (s**2 + 2 * damping * s + 1))
    check(info, Peak=1 + np.exp(-damping * time), PeakTime=3 + time)
    assert info["Overshoot"] == pytest.approx(100 * np.exp(-damping * time), abs=1e-6)


@pytest.mark.parametrize(
    "sys", [(1 - s) / (s**2 + s + 1), pid_loop(), -pid_loop() * (1 - 3 * s) / (s + 1)]
)
def test_against_python_control_on_a_fine_grid(sys):
    times = np.linspace(0, 25, 25_001)
    final = float(sys.dcgain())
    expected = ct.step_info(cd.step_response(cd.delayss(sys), times).outputs, times, yfinal=final)
    for name, value in cd.step_info(sys).items():
        assert value == pytest.approx(expected[name], abs=2e-3, rel=1e-3), name


def test_jumps_and_corners():
    # The steps of this loop are 1/2, 1/4, 3/8, ..., each 1/3 + (-1/2)^k / 6.
    info = cd.step_info(cd.feedback(0.5 * cd.delay(1)))
    check(info, RiseTime=0, SettlingTime=6, SettlingMin=0.25, Overshoot=50, PeakTime=1)
    check(cd.step_info(-3 * cd.delay(2)), RiseTime=0, SettlingTime=2, Peak=3, PeakTime=2)
    check(cd.step_info(ct.tf(2, 1)), RiseTime=0, SettlingTime=0, PeakTime=0)
    lead = cd.step_info((2 * s + 1) / (s + 1) * cd.delay(1))
    check(lead, Overshoot=100, PeakTime=1, SettlingTime=1 + np.log(50), SettlingMin=1)
    check(cd.step_info(HOLD), RiseTime=0.8, SettlingTime=0.98, PeakTime=1, SteadyStateValue=1)


def test_a_slow_faint_tail_decides_the_settling_time():
    info = cd.step_info(1 / (s + 1) + 0.03 * cd.delay(1) / (1e5 * s + 1))
    assert info["SettlingTime"] == pytest.approx(1 + 1e5 * np.log(0.03 / 1.03 / 0.02), rel=1e-6)


def test_each_entry_is_judged_by_itself():
    (ramp, nothing), (_, pulse) = cd.step_info(cd.append(cd.delay(1) / s, LAG * s / (s + 1)))
    check(ramp, RiseTime=NAN, SteadyStateValue=NAN, Peak=INF, PeakTime=INF)
    check(nothing, SteadyStateValue=0, Peak=0)
    check(pulse, SteadyStateValue=0, Peak=1 / np.e, PeakTime=3, SettlingMin=0, SettlingMax=1 / np.e)
    check(pulse, RiseTime=NAN, SettlingTime=NAN, Overshoot=NAN, Undershoot=NAN)


def test_a_hidden_integrator_does_not_count():
    C = 0.2 + 0.2 / s
    check(cd.step_info(C * cd.feedback(1, 2 * LAG * C)), SteadyStateValue=0.5)


@pytest.mark.parametrize(("plant", "peak"), [(1 / (s - 1), INF), (1 / (s**2 + 1), NAN)])
def test_the_dc_gain_of_an_unstable_system_is_no_final_value(plant, peak):
    with pytest.warns(UserWarning, match="no final value"):
        check(cd.step_info(plant * cd.delay(1)), SteadyStateValue=NAN, RiseTime=NAN, Peak=peak)


def test_python_controls_options():
    check(cd.step_info(LAG, 3), RiseTime=NAN, SettlingTime=NAN, Peak=1 - 1 / np.e, PeakTime=3)
    check(cd.step_info(LAG, T=[5, 6, 20], T_num=3), SettlingTime=7 + np.log(50), PeakTime=20)
    wide = cd.step_info(LAG, SettlingTimeThreshold=0.5, RiseTimeLimits=(0, 0.5))
    check(wide, SettlingTime=2 + np.log(2), RiseTime=2 + np.log(2))
    check(cd.step_info(LAG, RiseTimeLimits=(0.1, 1)), RiseTime=NAN)
    check(cd.step_info(LAG, yfinal=0.8), Overshoot=25, SettlingTime=NAN, SteadyStateValue=0.8)
    check(cd.step_info(cd.delay(1) / s, 3, final_output=1), RiseTime=0.8, Peak=2, Overshoot=100)
    sampled = ct.tf(1, [1, -0.5], 0.1)
    assert cd.step_info(sampled, T=5) == ct.step_info(sampled, T=5)
    assert cd.step_info([0, 2, 1], [0, 1, 2]) == ct.step_info([0, 2, 1], [0, 1, 2])


@pytest.mark.parametrize(
    "options",
    [
        {"RiseTimeLimits": (10, 90)},
        {"SettlingTimeThreshold": 0},
        {"final_output": [1, 2]},
        {"timepts": -1},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cd.step_info(LAG, **options)


def test_a_band_below_the_accuracy_warns():
    with pytest.warns(UserWarning, match="SettlingTimeThreshold"):
        check(cd.step_info(LAG, SettlingTimeThreshold=1e-12), SettlingTime=NAN)
