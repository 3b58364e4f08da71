"""Design functions for `design_on_model`, which the examples, benchmarks and tests share."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import control as ct
import numpy as np
import plants

import control_delay_bt as cd

s = ct.tf("s")
Design = Callable[[ct.StateSpace], ct.StateSpace]


def lqg(q: float) -> Design:
    """LQG for the cost y'y + q u'u, with unit noise on the input and noise q on the output."""

    def design(model: ct.StateSpace) -> ct.StateSpace:
        inputs, outputs = np.eye(model.ninputs), np.eye(model.noutputs)
        gain, _, _ = ct.lqr(model, model.C.T @ model.C, q * inputs)
        observer, _, _ = ct.lqe(model, inputs, q * outputs)
        return ct.ss(model.A - model.B @ gain - observer @ model.C, observer, gain, 0)

    return design


def mixed_sensitivity(performance: ct.LTI, effort: ct.LTI) -> Design:
    """H-infinity design with these weights on S and on K S. It needs Slycot."""

    def design(model: ct.StateSpace) -> ct.StateSpace:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # mixsyn calls a deprecated function
            return ct.mixsyn(model, performance, effort)[0]

    return design


def design_tasks() -> list[tuple[cd.DelayStateSpace, str, Design]]:
    """Plants with dead time, each with the name of a design and the design."""
    level = cd.delayss(1 / (s * (5 * s + 1)), input_delay=4, name="integrator and lag")
    lag = cd.delayss(1 / (s + 1), input_delay=3, name="lag, dead time 3")
    weights = (s / 2 + 0.15) / (s + 0.0015), (s + 1) / (0.01 * s + 2)
    return [
        (level, "LQG(0.1)", lqg(0.1)),
        (plants.slow_process(), "LQG(1)", lqg(1)),
        (plants.wood_berry(), "LQG(10)", lqg(10)),
        (plants.unstable_lag(), "LQG(1)", lqg(1)),
        (lag, "mixsyn", mixed_sensitivity(*weights)),
    ]
