"""Band factorisations and the lazy SVD, against NumPy's dense routines."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from numpy.testing import assert_allclose

from control_delay_bt._linalg.pencil import Pencil
from control_delay_bt._linalg.svd import LazySVD
from tests.support import seeds


@settings(max_examples=10)
@given(seeds)
def test_a_shuffled_band_is_found_and_solved(seed):
    random, n = np.random.default_rng(seed), 70
    order = random.permutation(n)
    matrices = [
        sp.diags_array(list(random.standard_normal((3, n))), offsets=offsets, shape=(n, n))
        for offsets in ([-2, 0, 1], [-1, 0, 2])
    ]
    matrices = [sp.csc_array(matrix.toarray()[np.ix_(order, order)]) for matrix in matrices]
    pencil, rhs = Pencil(matrices), random.standard_normal((n, 2))
    assert pencil.is_banded
    for weights in (np.array([1.0, 0.3]), np.array([1j, 0.3 - 2j])):
        dense = (weights[0] * matrices[0] + weights[1] * matrices[1]).toarray()
        rounding = 1e-14 * np.linalg.cond(dense)
        for transpose in (False, True):
            expected = np.linalg.solve(dense.T if transpose else dense, rhs)
            found = pencil.factorised(weights).solve(rhs, transpose)
            assert_allclose(found, expected, atol=rounding * np.abs(expected).max())
        sign, size = np.linalg.slogdet(dense)
        assert abs(np.exp(pencil.log_determinant(weights)[0] - size) - sign) < n * rounding


def test_a_singular_band():
    pencil = Pencil([sp.diags_array([1.0, 0.0, 2.0], format="csc")])
    assert pencil.log_determinant(np.ones(1))[0] == -np.inf
    with pytest.raises(np.linalg.LinAlgError):
        pencil.factorised(np.ones(1))


@pytest.mark.parametrize("shape", [(90, 70), (70, 90)])
def test_small_singular_values_are_as_good_as_those_of_a_full_svd(shape):
    random, values = np.random.default_rng(0), np.geomspace(1e100, 1e87, 70)
    U, V = (np.linalg.qr(random.standard_normal((size, 70)))[0] for size in shape)
    matrix = U * values @ V.T
    svd = LazySVD(matrix)
    left, right = svd.vectors(20)
    assert_allclose(left.T @ matrix @ right / values[:20], np.eye(20), atol=1e-6)
    assert svd.count_above(1e97) == np.sum(values > 1e97)
    assert svd.count_above(1e90) == np.sum(values > 1e90)
    assert_allclose(svd.values(np.inf), values, atol=1e-14 * values[0])
