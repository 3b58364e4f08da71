"""One call serves a plant and its reduced model, with the layout that python-control gives."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import control_delay_bt as cd

A = np.array([[-1.0, 0], [1, -2]])
WIDE = ct.ss(A, [[1, 0], [0.5, 3]], [[1, 1]], 0, inputs=["a", "b"], outputs="y")
TALL = ct.ss(A, [[1], [0.5]], [[1, 1], [0, 1]], 0, inputs="a", outputs=["y", "z"])
SQUARE = ct.ss(A, WIDE.B, TALL.C, 0, inputs=["a", "b"], outputs=["y", "z"])
TIMES = np.linspace(0, 2, 9)
SOME = [0, 1, 4, 8]


def assert_same(found, expected, columns=slice(None)):
    assert found.outputs.shape == expected.outputs[..., columns].shape
    assert_allclose(found.outputs, expected.outputs[..., columns], atol=1e-7)
    assert_allclose(found.states, expected.states[..., columns], atol=1e-7)
    for key in ("input_labels", "output_labels", "trace_labels", "issiso", "params"):
        assert getattr(found, key) == getattr(expected, key)


@pytest.mark.parametrize("name", ["step_response", "impulse_response"])
@pytest.mark.parametrize("plain", [WIDE, TALL, SQUARE])
@pytest.mark.parametrize("keys", [["input"], ["output"], ["input", "output"]])
def test_chosen_signals_and_uneven_times(name, plain, keys):
    expected = getattr(ct, name)(plain, TIMES, **dict.fromkeys(keys, 0))
    for spelled in (
        dict.fromkeys(keys, 0),
        dict.fromkeys(keys, np.int64(0)),
        {key: {"input": "a", "output": ["y"]}[key] for key in keys},
        {key: -getattr(plain, f"n{key}s") for key in keys},
    ):
        for sys in (plain, cd.delayss(plain)):
            assert_same(getattr(cd, name)(sys, TIMES, **spelled), expected)
            assert_same(getattr(cd, name)(sys, TIMES[SOME], **spelled), expected, SOME)


@pytest.mark.parametrize("convert", [ct.ss, cd.delayss])
def test_several_signals(convert):
    found = cd.step_response([convert(SQUARE)], TIMES, input=["b", "a"], output=slice(1, None))[0]
    expected = np.asarray(ct.step_response(SQUARE, TIMES).outputs)[1:, ::-1]
    assert_allclose(found.outputs, expected, atol=1e-7)


@pytest.mark.parametrize("convert", [ct.ss, cd.delayss])
def test_initial_and_forced_responses(convert):
    sys, ramps = convert(SQUARE), np.array([TIMES, 1 - TIMES])
    expected = ct.initial_response(SQUARE, TIMES, [1, 2], output=1)
    assert_same(cd.initial_response(sys, TIMES[SOME], [1, 2], output="z"), expected, SOME)
    expected = ct.forced_response(SQUARE, TIMES, ramps, params={"k": 1})
    assert_same(cd.forced_response(sys, TIMES, u=ramps, params={"k": 1}), expected)
    found = cd.forced_response(sys, TIMES[SOME], u=ramps[:, SOME], params={"k": 1})
    assert_same(found, expected, SOME)
    expected = ct.step_response(SQUARE, TIMES, params={"k": 1})
    assert_same(cd.step_response(sys, TIMES, params={"k": 1}), expected)


def test_uneven_nanoseconds_are_not_taken_for_even_ones():
    found = cd.initial_response(ct.ss(1e9 * A, TALL.B, np.eye(2), 0), 1e-9 * TIMES[SOME], [1, 2])
    expected = [scipy.linalg.expm(A * time) @ [1, 2] for time in TIMES[SOME]]
    assert_allclose(found.outputs.T, expected, atol=1e-7)


def test_the_states_of_a_transfer_function_do_not_depend_on_the_times():
    plain = ct.tf([1, 30], [1, 9, 20])
    expected = ct.initial_response(ct.ss(plain), TIMES, [1, 2])
    found = cd.initial_response(plain, TIMES[SOME], [1, 2])
    assert_allclose(found.outputs, expected.outputs[SOME], atol=1e-7 * np.abs(found.outputs).max())


def test_a_sampled_model_takes_names():
    sampled = SQUARE.sample(0.25)
    assert_same(
        cd.step_response(sampled, TIMES, input="b"), ct.step_response(sampled, TIMES, input=1)
    )
    with pytest.raises(ValueError, match="one signal"):
        cd.step_response(sampled, TIMES, input=[0, 1])


@pytest.mark.parametrize("convert", [ct.ss, cd.delayss])
def test_the_setting_for_returning_states(convert, monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "forced_response.return_x", True)
    assert len(cd.forced_response(convert(TALL), TIMES, 1)) == 3
    assert len(cd.forced_response(convert(TALL), TIMES, 1, return_x=False)) == 2
    assert len(cd.step_response(convert(TALL), TIMES)) == 2


@pytest.mark.parametrize("convert", [ct.ss, cd.delayss])
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda g: cd.step_response(g, 1, T=2), TypeError, "timepts has multiple values"),
        (lambda g: cd.forced_response(g, TIMES, U=1, u=2), TypeError, "inputs has multiple"),
        (lambda g: cd.step_response(g, input="c"), ValueError, "no input named 'c'"),
        (lambda g: cd.step_response(g, input=2), IndexError, "no input 2"),
    ],
)
def test_refusals(convert, call, error, message):
    with pytest.raises(error, match=message):
        call(convert(SQUARE))
