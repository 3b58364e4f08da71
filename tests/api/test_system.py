import copy
import pickle

import control as ct
import numpy as np
import plants
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import control_delay_bt as cd
from tests.support import direct, random_matrices, s, seeds, transformed, values

OMEGA = np.array([0.0, 0.3, 2.0, 40.0])


@given(seeds)
def test_evaluation_follows_the_definition(seed):
    parts = random_matrices(seed, ports=True)
    n = len(parts["A"][0])
    parts["D"][0.7] = np.ones_like(parts["D"][0])
    parts["E"] = np.eye(n) + 0.1 * np.random.default_rng(seed).standard_normal((n, n))
    assert_allclose(
        values(cd.DelayStateSpace(**parts), OMEGA), direct(parts, 1j * OMEGA), atol=1e-12
    )


@pytest.mark.parametrize("n", [10, 100, 300])
def test_sparse_evaluation(n):
    rod = plants.heated_rod(n)
    assert_allclose(values(rod, OMEGA), direct(rod.matrices(), 1j * OMEGA), rtol=1e-9)


@pytest.mark.parametrize("squeeze", [None, True, False])
@pytest.mark.parametrize("points", [1j, [1j], [1j, 2j]])
@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (2, 3)])
def test_shapes_are_those_of_python_control(shape, points, squeeze):
    plain = ct.ss(-1, np.ones((1, shape[1])), np.ones((shape[0], 1)), 0)
    ours = cd.delayss(plain, input_delay=1)
    assert np.shape(ours(points, squeeze=squeeze)) == np.shape(plain(points, squeeze=squeeze))
    assert np.shape(ours.dcgain()) == np.shape(plain.dcgain())
    for found, expected in zip(
        *(g.frequency_response([1, 2], squeeze) for g in (ours, plain)), strict=True
    ):
        assert found.shape == expected.shape


def test_python_control_accepts_it():
    lag, expected = plants.lag(), np.exp(-1j * OMEGA) / (1j * OMEGA + 1)
    assert isinstance(lag, ct.LTI) and not isinstance(lag, ct.StateSpace)
    assert_allclose(ct.frequency_response(lag, OMEGA).complex, expected)
    assert_allclose(ct.frd(lag, OMEGA).frdata[0, 0], expected)
    assert ct.dcgain(lag) == pytest.approx(1)
    assert_allclose(ct.poles(lag), [-1])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_dcgain_at_a_removable_singularity(unit):
    tau = 0.1 * unit
    assert ((1 - cd.delay(tau)) / s).dcgain() == pytest.approx(tau, rel=1e-10)
    assert (1 / s - cd.delay(tau) / s).dcgain() == pytest.approx(tau, rel=1e-10)
    twice = (1 - cd.delay(tau)) ** 2 / s**2 / (unit * s + 1)
    assert twice.dcgain() == pytest.approx(tau**2, rel=1e-9)
    assert ((1 - cd.delay(tau)) / s)(1e-12j / unit) == pytest.approx(tau, rel=1e-10)


def test_dcgain_where_rounding_hides_the_integrator():
    hold = (1 - cd.delay(0.1)) * (1 / s) / (s + 2)  # a product keeps the integrator
    integrating = cd.delay(1) / s / (s + 2)
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    assert transformed(hold, rotation.T, rotation).dcgain() == pytest.approx(0.05, rel=1e-9)
    assert transformed(integrating, rotation.T, rotation).dcgain() == np.inf


def test_only_the_entries_with_a_pole_are_infinite():
    both = cd.append(cd.delay(1) / s, cd.delay(2) / (s + 4))
    assert_allclose(both.dcgain(), [[np.inf, 0], [0, 0.25]])
    with pytest.warns(RuntimeWarning, match="pole"):
        both(0)


def test_removable_singularity_off_the_origin():
    comb = (1 - cd.delay(2 * np.pi)) / (s**2 + 1)
    assert comb(1j) == pytest.approx(2 * np.pi / 2j, rel=1e-9)


def test_names_and_repr():
    column = plants.wood_berry()
    assert column.input_labels == ["reflux", "steam"] and column.state_labels[-1] == "x[3]"
    assert repr(column) == (
        "<DelayStateSpace Wood-Berry: ['reflux', 'steam'] -> ['top', 'bottom'], 4 states, "
        "delays [1, 3, 7]>"
    )
    assert str(column).startswith(repr(column))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("input_delay", "input_delay="),
        ("InputDelay", "input_delay="),
        ("OutputDelay", "output_delay="),
        ("output_delays", "output_delay="),
        ("IODelay", "io_delay="),
        ("ioDelayMatrix", "io_delay="),
        ("InternalDelay", "tau, A1"),
        ("delays", r"delay\(tau\)"),
        ("dead_time", r"delay\(tau\)"),
    ],
)
def test_a_delay_cannot_be_set(name, call):
    lag = plants.lag()
    with pytest.raises(AttributeError, match=f"{name} cannot be set.*{call}"):
        setattr(lag, name, 2.0)
    assert name not in vars(lag) and hasattr(lag, name) == (name == "delays")


def test_other_attributes_can_be_set():
    class Pipe(cd.DelayStateSpace):
        def __init__(self, delay):
            super().__init__(-1, {delay: 1}, 1)
            self.delay = delay

    pipe = Pipe(2.0)
    pipe.name, pipe.note = "pipe", "measured"
    assert (pipe.delay, pipe.name, pipe.note) == (2.0, "pipe", "measured")
    with pytest.raises(AttributeError, match="input_delay="):
        pipe.InputDelay = 1


def test_it_owns_its_matrices():
    A, sparse = np.array([[-1.0]]), sp.csc_array([[0.5]])
    sys = cd.DelayStateSpace({0: A, 1: sparse}, 1, 1)
    A[0, 0], sparse.data[0] = 5, 5
    sys.matrices()["B"][0][0, 0] = 5
    assert sys.dcgain() == pytest.approx(2)
    assert not any(hasattr(sys, name) for name in ("A", "B", "C", "D", "__iter__"))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_systems_and_responses_can_be_copied(clone):
    for sys in (plants.wood_berry(), plants.heated_rod(300)):
        cd.is_stable(sys)
        twin = clone(sys)
        assert repr(twin) == repr(sys)
        assert_array_equal(twin(2j), sys(2j))
    response = plants.lag().frequency_response([1, 50])
    assert_array_equal(clone(response).phase, response.phase)


def test_indexing():
    column = plants.wood_berry()
    entry = column["bottom", "reflux"]
    assert entry(0.3j) == pytest.approx(6.6 * np.exp(-2.1j) / (3.27j + 1))
    assert (entry.output_labels, entry.input_labels) == (["bottom"], ["reflux"])
    assert_allclose(column[::-1, [-1]](1j), column(1j)[::-1, [1]])
    for key, error in [
        ((0, "flow"), ValueError),
        ((2, 0), IndexError),
        (0, TypeError),
        ((0.5, 0), TypeError),
    ]:
        with pytest.raises(error):
            column[key]
