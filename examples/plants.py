"""The plants that the examples, benchmarks and tests share.

"Reis" is T. Reis, Operator-ADI balanced truncation of delay differential systems.
"""

from __future__ import annotations

import control as ct
import numpy as np
import scipy.sparse as sp

import control_delay_bt as cd

s = ct.tf("s")


def scalar() -> cd.DelayStateSpace:
    """The scalar example of Reis."""
    return cd.DelayStateSpace({0: -2, 1: 0.5}, 1, 1, name="scalar")


_TWO_STATES = {0: [[-2, 0.3], [-0.2, -1.5]], 1: [[-0.2, 0.1], [0.05, -0.15]]}


def siso() -> cd.DelayStateSpace:
    """The two-state SISO example of Reis."""
    return cd.DelayStateSpace(_TWO_STATES, [1, 0.5], [1, 0.3], name="SISO")


def mimo() -> cd.DelayStateSpace:
    """The two-state MIMO example of Reis."""
    return cd.DelayStateSpace(_TWO_STATES, [[1, 0.2], [0.3, 1]], [[1, 0.3], [0.2, 1]], name="MIMO")


def mechanical(coupling: float = 1.0) -> cd.DelayStateSpace:
    """The benchmark of Reis: a chain of eight masses, with delayed links scaled by `coupling`."""
    mass = np.diag([1, 1.15, 0.9, 1.1, 0.95, 1.05, 1.2, 0.85])
    stretch = np.eye(9, 8) - np.eye(9, 8, k=-1)
    stiffness = stretch.T @ np.diag([45, 32, 55, 38, 60, 35, 52, 41, 58]) @ stretch
    e = np.eye(8)
    outer, inner = (coupling * np.outer(link, link) for link in (e[1] - e[6], e[2] - e[5]))
    return cd.second_order(
        mass,
        damping={0: 0.0675 * mass + 1e-3 * stiffness, 1: 0.002 * (outer + 0.5 * inner)},
        stiffness={0: stiffness, 1: 6 * (outer + 0.7 * inner)},
        B=e[:, [0, 7]],
        C=e[[2, 5]],
        inputs=["force1", "force8"],
        outputs=["q3", "q6"],
        name="mechanical",
    )


def lag() -> cd.DelayStateSpace:
    """A first-order lag with dead time."""
    return cd.delayss(1 / (s + 1), input_delay=1, name="lag")


def wood_berry() -> cd.DelayStateSpace:
    """The distillation column of Wood and Berry; time in minutes."""
    lags = ct.tf(
        [[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
    )
    return cd.delayss(
        lags,
        io_delay=[[1, 3], [7, 3]],
        inputs=["reflux", "steam"],
        outputs=["top", "bottom"],
        name="Wood-Berry",
    )


def long_delay() -> cd.DelayStateSpace:
    """A loop whose delay is twenty time constants."""
    return cd.DelayStateSpace({0: -1, 20: -0.8}, 1, 1, name="long delay")


def heat_exchanger() -> cd.DelayStateSpace:
    """The controlled heat exchanger of Michiels and Zhou, as in the SSD toolbox."""
    A = {h: np.zeros((5, 5)) for h in (0, 2.8, 6.5, 9.2, 13, 13.2, 18, 40)}
    A[0][[1, 1, 2, 4], [0, 1, 2, 3]] = 1 / 3, -2 / 3, -1 / 3, -1
    A[2.8][3, 2], A[6.5][0, 0], A[9.2][3, 3] = 0.0324, -0.0714285714, -0.04
    A[13][1, 3], A[18][2, 1], A[40][0, 1] = 1 / 3, 0.313333333, 0.01714285714
    A[13.2][0] = -0.01219364644, -0.05460277319, -0.1005215423, -0.1290047174, 0.00506339548
    return cd.DelayStateSpace(A, [0.0278571429, 0, 0, 0, 0], np.eye(5), name="heat exchanger")


def _second_difference(n: int) -> sp.csc_array:
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")


def heated_rod(n: int = 100) -> cd.DelayStateSpace:
    """The heated rod of Michiels, Jarlebring and Meerbergen, as in the SSD toolbox."""
    weight = sp.diags_array(2 * np.sin(np.linspace(0, np.pi, n)), format="csc")
    A0 = ((n - 1) / np.pi) ** 2 * _second_difference(n) - weight
    mean = np.ones(n) / np.sqrt(n)
    return cd.DelayStateSpace({0: A0, 1: weight[:, ::-1]}, mean, mean, name="heated rod")


def beattie_gugercin(n: int = 500) -> cd.DelayStateSpace:
    """The delay model of Beattie and Gugercin: dozens of sharp, clustered resonances."""
    eye = sp.eye_array(n)
    T = _second_difference(n) + sp.diags_array(np.r_[3.0, np.full(n - 2, 2.0), 3.0])
    port = 1.0 * (np.arange(n) < 2)
    A = {0: 101 * (T - 5 * eye), 1: 99 * (T - 5 * eye)}
    return cd.DelayStateSpace(A, port, port, E=5 * eye + T, name="Beattie-Gugercin")


def plate(N: int = 100, gain: float = 1.2) -> cd.DelayStateSpace:
    """A heated square plate on an N x N grid, with a delayed sink of strength `gain`."""
    line = 0.05 * (N + 1) ** 2 * _second_difference(N)
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(1, N + 1) / (N + 1)] * 2))

    def patch(left: float, bottom: float) -> np.ndarray:
        right, top = round(left + 0.3, 1), round(bottom + 0.3, 1)
        return 1.0 * ((left < x) & (x < right) & (bottom < y) & (y < top))

    sink = sp.diags_array(-gain * np.sin(np.pi * x) * np.sin(np.pi * y))
    sensors = np.array([patch(0.3, 0.3), patch(0.5, 0.6)])
    return cd.DelayStateSpace(
        {0: sp.kronsum(line, line), 1: sink},
        np.column_stack([patch(0.1, 0.1), patch(0.6, 0.2)]),
        sensors / sensors.sum(axis=1, keepdims=True),
        name="plate",
    )


def integrator() -> cd.DelayStateSpace:
    """An integrator with dead time."""
    return cd.delayss(1 / s, input_delay=1, name="integrator")


def unstable_lag() -> cd.DelayStateSpace:
    """An unstable lag with dead time."""
    return cd.delayss(1 / (s - 1), input_delay=0.5, name="unstable lag")


def control_loops() -> list[tuple[cd.DelayStateSpace, ct.LTI]]:
    """Plants with dead time, each with an ordinary controller that stabilises it."""

    def lag_by(T: float) -> cd.DelayStateSpace:
        return cd.delayss(1 / (s + 1), input_delay=T, name=f"lag, dead time {T}")

    column = [gain * (1 + 1 / (T * s)) / (s + 1) for gain, T in ((0.375, 8.29), (-0.075, 23.6))]
    return [
        (slow_process(), 0.038 * (1 + 1 / (40.2 * s))),
        *((lag_by(T), (s + 1) / (2 * T * s * (T * s / 4 + 1))) for T in (1, 3, 10)),
        (cd.delayss(lag_by(10), name="the same, plain PI"), (s + 1) / (20 * s)),
        (cd.delayss(1 / (s + 1) ** 3, input_delay=15, name="three lags"), 0.16425 + 0.02662 / s),
        (long_delay(), 0.03 / s),
        (wood_berry(), ct.append(*map(ct.ss, column))),
    ]


def slow_process() -> cd.DelayStateSpace:
    """A lag whose dead time is over twice its time constant."""
    return cd.delayss(5.6 / (40.2 * s + 1), input_delay=93.9, name="slow process")


def shell() -> cd.DelayStateSpace:
    """Shell's heavy oil fractionator (Prett and Morari), with 35 lags; time in minutes."""
    gains = [
        [4.05, 1.77, 5.88, 1.20, 1.44],
        [5.39, 5.72, 6.90, 1.52, 1.83],
        [3.66, 1.65, 5.53, 1.16, 1.27],
        [5.92, 2.54, 8.10, 1.73, 1.79],
        [4.13, 2.38, 6.23, 1.31, 1.26],
        [4.06, 4.18, 6.53, 1.19, 1.17],
        [4.38, 4.42, 7.20, 1.14, 1.26],
    ]
    lags = [
        [50, 60, 50, 45, 40],
        [50, 60, 40, 25, 20],
        [9, 30, 40, 11, 6],
        [12, 27, 20, 5, 19],
        [8, 19, 10, 2, 22],
        [13, 33, 9, 19, 24],
        [33, 44, 19, 27, 32],
    ]
    dead_times = [
        [27, 28, 27, 27, 27],
        [18, 14, 15, 15, 15],
        [2, 20, 2, 0, 0],
        [11, 12, 2, 0, 0],
        [5, 7, 2, 0, 0],
        [8, 4, 1, 0, 0],
        [20, 22, 0, 0, 0],
    ]
    entries = ct.tf([[[k] for k in row] for row in gains], [[[T, 1] for T in row] for row in lags])
    return cd.delayss(entries, io_delay=dead_times, name="Shell")


def chain(N: int = 800, damping: float = 1.0) -> cd.DelayStateSpace:
    """N lightly damped masses in a row, with a delayed spring from the second to the seventh."""
    mass, stiffness = sp.eye_array(N, format="csc"), -45 * _second_difference(N)
    link = mass[:, [1]] - mass[:, [6]]
    return cd.second_order(
        mass,
        damping=damping * (0.1 * mass + 1e-3 * stiffness),
        stiffness={0: stiffness, 1: 0.2 * link @ link.T},
        B=mass[:, [0, 7]].toarray(),
        C=mass[:, [2, 5]].toarray().T,
        name="chain",
    )


def dense(n: int = 190, channels: int = 2, delays: int = 2) -> cd.DelayStateSpace:
    """A random stable system in which every matrix is full."""
    random = np.random.default_rng(0)
    A = {0.0: random.standard_normal((n, n)) / np.sqrt(n) - 2 * np.eye(n)}
    for delay in np.linspace(1.7, 0, delays, endpoint=False):
        A[delay] = 0.5 * random.standard_normal((n, n)) / np.sqrt(n * delays)
    B, C = random.standard_normal((2, n, channels)) / np.sqrt(n)
    return cd.DelayStateSpace(A, B, C.T, name="dense")
