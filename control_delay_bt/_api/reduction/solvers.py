"""Sparse solvers that a user can pass as `solver`."""

from __future__ import annotations

from ..._linalg.pardiso import Pardiso
from ..._linalg.resources import Factors
from ..types import MatrixLike


def pardiso_solver(matrix: MatrixLike) -> Factors:
    """Factorise a sparse matrix with Intel MKL Pardiso. Pass this function as `solver`.

    It needs the extra ``pardiso``, which exists for x86-64 Linux and Windows. Pardiso takes as
    many threads as MKL is set to, unless NumPy or SciPy may run on MKL too: then it takes one.

    Parameters
    ----------
    matrix : sparse matrix
        Square, real or complex.

    Returns
    -------
    object
        With the method ``solve(rhs, trans='N')``; ``trans='T'`` solves with the transpose.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the matrix is singular to working precision; here, or from ``solve``.

    Examples
    --------
    >>> import scipy.sparse as sp, control_delay_bt as cd
    >>> plant = cd.DelayStateSpace({0: sp.csc_array([[-2.0]]), 1: 0.5}, 1, 1)
    >>> print(plant.frequency_response([0], solver=cd.pardiso_solver).magnitude.round(4))
    [0.6667]
    """
    return Pardiso(matrix)
