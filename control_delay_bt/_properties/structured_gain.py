"""The gain of a matrix under independent complex changes of its channels."""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array, largest_gain

#: The orders of the Schatten norms. The last is within 1e-8 of the largest singular value.
_ORDERS = 2.0 * 8.0 ** np.arange(10)
#: A Newton step changes the logarithm of no scale by more than this.
_LONGEST_STEP = 4.0
#: An order is done when Newton's method promises to gain less than this over the order, or than
#: the second number.
_DECREMENT, _LEAST_DECREMENT = 1e-4, 1e-12
_MAX_STEPS, _MAX_HALVINGS = 50, 30


def structured_gain(values: Array, floor: float = 0.0) -> Array:
    """Return the least 2-norm of D M D^-1 over diagonal D, for a stack of square matrices M.

    This is the usual upper bound on the structured singular value. The logarithm of a Schatten
    norm of D M D^-1 is smooth and convex in log D, so Newton's method minimises it, for norms that
    come ever closer to the 2-norm. Any D gives an upper bound, so stopping early errs on the safe
    side. That is done for a matrix as soon as its bound is below `floor`.
    """
    size = values.shape[1]
    if size <= 2:
        # The determinant is fixed, so the least Frobenius norm gives the least 2-norm too.
        moduli = np.abs(values)
        return largest_gain(np.sqrt(moduli * moduli.swapaxes(1, 2)) * np.exp(1j * np.angle(values)))
    scaled, gains = values.astype(complex), largest_gain(values)
    for order in _ORDERS:
        active = np.flatnonzero(gains > floor)
        for _ in range(_MAX_STEPS):
            if active.size == 0:
                break
            scaled[active], improved = _newton_step(scaled[active], order)
            gains[active] = np.minimum(gains[active], largest_gain(scaled[active]))
            active = active[improved & (gains[active] > max(floor, 1e-100))]
    return gains


def _newton_step(matrices: Array, order: float) -> tuple[Array, Array]:
    """Return the matrices after one damped step, and mark those that it improved."""
    gradient, hessian = _derivatives(matrices, order)
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = np.einsum("kij,ki->kj", axes, gradient)
    # Along a flat direction the step is as long as allowed, unless the slope there is rounding.
    least = np.abs(slopes) / _LONGEST_STEP + 1e-13 * (1 + curvatures[:, -1:])
    step = -np.einsum("kij,kj->ki", axes, slopes / np.maximum(curvatures, least))
    promised = -np.sum(step * gradient, axis=1)
    waiting = np.flatnonzero(promised > max(_DECREMENT / order, _LEAST_DECREMENT))
    before, improved = _log_norm(matrices, order), np.zeros(len(matrices), dtype=bool)
    for halving in range(_MAX_HALVINGS):
        if waiting.size == 0:
            break
        scales = np.exp(step[waiting] / 2**halving)
        trial = scales[:, :, None] * matrices[waiting] / scales[:, None]
        good = _log_norm(trial, order) < before[waiting] - 0.1 * promised[waiting] / 2**halving
        matrices[waiting[good]], improved[waiting[good]] = trial[good], True
        waiting = waiting[~good]
    return matrices, improved


def _log_norm(matrices: Array, order: float) -> Array:
    values = np.linalg.svd(matrices, compute_uv=False)
    return np.log(values[:, 0]) + np.log(np.sum((values / values[:, :1]) ** order, axis=1)) / order


def _derivatives(matrices: Array, order: float) -> tuple[Array, Array]:
    """Return the gradient and the Hessian of `_log_norm` with respect to log D, at D = I.

    They follow from those of the trace of g(A), where A = N^H N for the scaled matrix N and
    g(a) = a^(order/2). `P[i]` and `Q[i]` are the i-th unit matrix in the two singular bases.
    """
    U, values, Vh = np.linalg.svd(matrices)
    values = values / values[:, :1]
    P, Q = (np.einsum("nik,nil->nikl", X.conj(), X) for X in (U, Vh.conj().swapaxes(1, 2)))
    squares, total = values**2, np.sum(values**order, axis=1)[:, None]
    gradient = np.einsum("nk,nikk->ni", values**order / total, P - Q).real
    a, b, products = squares[:, :, None], squares[:, None], values[:, :, None] * values[:, None]
    slope = (values ** (order - 2) / total / 2)[:, :, None]  # g' over the trace and the order
    close = np.abs(a - b) < 1e-5 / order
    divided = np.where(
        close,
        (order / 2 - 1) * slope / np.maximum(a, 1e-100),
        (slope - slope.swapaxes(1, 2)) / np.where(close, 1.0, a - b),
    )
    first = 2 * products[:, None] * P - (a + b)[:, None] * Q

    def form(weights: Array, left: Array, right: Array) -> Array:
        return np.einsum("nikl,njkl->nij", weights[:, None] * left, right.conj()).real

    hessian = form(divided, first, first) + form(4 * slope * a, P, P)
    hessian += form(2 * slope * (a + b), Q, Q) - form(8 * slope * products, P, Q)
    hessian = (hessian + hessian.swapaxes(1, 2)) / 2
    return gradient, hessian - order * gradient[:, :, None] * gradient[:, None]
