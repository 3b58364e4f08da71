import control as ct
import numpy as np
import plants
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import control_delay_bt as cd
from tests.support import s

Z = 0.3 + 0.7j


def test_delay_and_exp():
    assert cd.exp(-1.5 * s)(Z) == pytest.approx(np.exp(-1.5 * Z))
    assert cd.exp(1 - s / 4)(Z) == pytest.approx(np.exp(1 - Z / 4))
    assert cd.delay(0)(Z) == 1 and cd.delay(0).delays.size == 0 and cd.exp(0 * s)(Z) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cd.delay(-1), "negative"),
        (lambda: cd.delay(np.nan), "finite"),
        (lambda: cd.exp(2 * s), "negative"),
        (lambda: cd.exp(-(s**2)), "only that is a time delay"),
        (lambda: cd.exp(-ct.tf("z")), "discrete"),
        (lambda: cd.delayss(1 / s, input_delay=[1, 2]), "input_delay has shape"),
        (lambda: cd.delayss(1 / s, io_delay=-1), "io_delay is negative"),
        (lambda: cd.second_order(0, 0, {1: 1}, 1, 1), "singular pencil"),
        (lambda: cd.second_order({0: 1, 1: 1}, 1, 1, 1, 1), "mass cannot hold delays"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("convert", [lambda g: g, ct.ss, cd.delayss])
def test_input_output_and_entry_delays_add_up(convert):
    plain = ct.tf(
        [[[1], [0], [2, 1]], [[3], [1, 0], [4]]], [[[1, 1], [1], [1, 3]], [[2, 1], [1, 1, 1], [1]]]
    )
    inputs, outputs, entries = np.array([0.5, 0, 2]), np.array([1, 0.1]), [[1, 9, 0], [0.2, 3, 1]]
    sys = cd.delayss(convert(plain), input_delay=inputs, output_delay=outputs, io_delay=entries)
    assert_allclose(
        sys(Z), plain(Z) * np.exp(-Z * (inputs + outputs[:, None] + entries)), atol=1e-12
    )


def test_entries_share_their_integrators():
    tanks = ct.tf([[[1], [0.5]], [[0.2], [1]]], [[[1, 0]] * 2] * 2)
    sys = cd.delayss(tanks, io_delay=[[0.1, 0.2], [0.4, 0.15]])
    assert sys.nstates == 2
    assert cd.is_stable(cd.feedback(sys))


def test_names_carry_over():
    plain = ct.ss(-1, 1, 1, 0, name="tank", inputs="flow", outputs="level", states="volume")
    sys = cd.delayss(plain, input_delay=2, outputs="height")
    assert (sys.name, sys.input_labels, sys.output_labels) == ("tank", ["flow"], ["height"])
    assert sys.state_labels == ["volume"]


def test_second_order_is_sparse_and_keeps_its_mass():
    n = 6
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    M, b, c = 5 * sp.eye_array(n) - K, np.arange(n), np.ones(n)
    sys = cd.second_order(
        M, {0: 0.1 * K, 2: 0.01 * M}, {0: K, 1: 0.2 * K}, {0.5: b}, c, C_velocity=b
    )
    dynamic = Z**2 * M + Z * (0.1 * K + 0.01 * M * np.exp(-2 * Z)) + K * (1 + 0.2 * np.exp(-Z))
    expected = (c + Z * b) @ np.linalg.solve(dynamic.toarray(), b) * np.exp(-0.5 * Z)
    assert sys(Z) == pytest.approx(expected)
    assert_allclose(sys.matrices()["E"].toarray()[n:, n:], M.toarray())


def test_a_massless_coordinate_is_allowed():
    sys = cd.second_order(
        np.diag([1.0, 0]), np.eye(2), {0: [[2, -1], [-1, 1]], 1: 0.1 * np.eye(2)}, [0, 1], [1, 0]
    )
    assert cd.is_stable(sys)
    assert plants.mechanical().nstates == 16
