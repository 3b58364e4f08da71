"""Other ways to do the same jobs, called as their users would."""

from __future__ import annotations

import importlib.util
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp

import control_delay_bt as cd


def has_pardiso() -> bool:
    return importlib.util.find_spec("pypardiso") is not None


def pade(sys: cd.DelayStateSpace, order: int) -> ct.StateSpace | None:
    """Return the Pade model of the highest degree that has at most `order` states, if any."""
    per_degree = cd.pade_model(sys, 1).nstates - sys.nstates
    degree = (order - sys.nstates) // per_degree
    return cd.pade_model(sys, degree) if degree >= 0 else None


def pade_balred(sys: cd.DelayStateSpace, order: int) -> ct.StateSpace:
    """Return control.balred of a Pade model of twice the order in degree, up to 1,000 states."""
    per_degree = cd.pade_model(sys, 1).nstates - sys.nstates
    return ct.balred(cd.pade_model(sys, min(2 * order, 1000 // per_degree)), order)


def pymor_model(sys: cd.DelayStateSpace) -> Any:
    """Return pyMOR's delay model, or its general transfer function if B or C has delays."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LinearDelayModel
    from pymor.models.transfer_function import TransferFunction
    from pymor.operators.numpy import NumpyMatrixOperator as Operator

    set_log_levels({"pymor": "ERROR"})
    parts = sys.matrices()
    if len(parts["B"]) == len(parts["C"]) == 1:
        A0, *delayed = map(Operator, parts["A"].values())
        E = None if parts["E"] is None else Operator(parts["E"])
        B, C = Operator(parts["B"][0]), Operator(parts["C"][0])
        return LinearDelayModel(A0, tuple(delayed), tuple(parts["A"])[1:], B, C, E=E)

    def slope(s: complex) -> np.ndarray:
        step = 1e-6 * (abs(s) + 1)
        return (sys(s + step, squeeze=False) - sys(s - step, squeeze=False)) / (2 * step)

    return TransferFunction(sys.ninputs, sys.noutputs, lambda s: sys(s, squeeze=False), slope)


def tf_irka(model: Any, order: int) -> ct.StateSpace:
    """Return pyMOR's TF-IRKA model, with its default settings."""
    from pymor.reductors.h2 import TFIRKAReductor

    A, B, C, _, E = TFIRKAReductor(model).reduce(order).to_matrices()
    return ct.ss(np.linalg.solve(E, A), np.linalg.solve(E, B), C, 0)


def tdcpy_roots(sys: cd.DelayStateSpace, left: float) -> np.ndarray:
    """Return tdcpy's roots right of `left`, with its default settings."""
    import tdcpy

    A = sys.matrices()["A"]
    stack = np.dstack([m.toarray() if sp.issparse(m) else m for m in A.values()])
    return tdcpy.roots(tdcpy.RDDE(stack, np.array(list(A))), r=left)[0]
