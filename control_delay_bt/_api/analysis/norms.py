"""System norms: the public function."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..._checks import one_of, positive_number, warn
from ..._frequency.h2 import h2_norm
from ..._frequency.stable_part import StableResponse, unstable_part
from ..._linalg.matrices import Array
from ..._linalg.resources import Solver
from ..._model.dead_time import without_port_delays
from ..._model.realization import Realization
from ..._projection.large_spectrum import Spectrum
from ..._projection.projected import Accuracy, Form, Outcome, on_projection
from ..._properties.visibility import plainly_visible, without_hidden_axis_chains
from ..._roots.infinity import constant_gain, rolls_off
from ..operands import working_on

#: The relative accuracy that is promised.
_ACCURACY = 1e-6
_ON_AXIS = "the system has poles on the imaginary axis"


def norm(
    sys: Any,
    p: int | float | str = 2,
    tol: float | None = None,
    print_warning: bool = True,
    method: str | None = None,
    *,
    solver: Solver | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> float:
    """Return the H2 norm or the peak gain of the exact system, to 1e-6 relative.

    As in `control.norm`, the H2 norm is infinite for a system that is unstable or has
    feedthrough, while the peak gain is the L-infinity norm: infinite only if a pole lies on the
    imaginary axis. A hidden mode on the axis affects neither.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace or TransferFunction
        The system.
    p : {2, 'inf', numpy.inf}, optional
        Which norm.
    tol : float, optional
        A relative accuracy of the peak gain, if it is to be finer than 1e-6; at least 1e-10.
    print_warning : bool, optional
        Whether to warn of the reason for an infinite norm.
    method : {None, 'slycot', 'scipy'}, optional
        Accepted as in `control.norm`. There is one method for delay systems.
    solver : callable, optional
        Factorises a sparse matrix, as `scipy.sparse.linalg.splu` does.
    executor : concurrent.futures.Executor, optional
        Runs independent full-size solves.
    progress : bool, optional
        Whether to show a progress bar. By default, only for long work in a terminal or notebook.

    Returns
    -------
    float
        The norm.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> shower = cd.DelayStateSpace({1.0: -1.0}, 1, 1)
    >>> print(f"{cd.norm(shower):.5f} {cd.norm(shower, 'inf'):.5f}")
    1.30542 2.32700
    """
    if not isinstance(p, str | int | float | np.number) or p not in (2, "inf", np.inf):
        raise ValueError(f"p must be 2, 'inf' or numpy.inf, got {p!r}.")
    if tol is not None and positive_number(tol, "tol") < _ACCURACY / 1e4:
        raise ValueError(f"tol = {tol!r} is below the limit of 1e-10; ask for less accuracy.")
    if method is not None:
        one_of(method, "method", ("slycot", "scipy"))
    with working_on(sys, solver, executor, progress) as system:
        try:
            return _norm(without_hidden_axis_chains(system), p == 2, min(tol or 1.0, _ACCURACY))
        except _InfiniteError as reason:
            if print_warning:
                warn(f"The norm is infinite: {reason}.")
            return float("inf")


class _InfiniteError(Exception):
    """The norm is infinite, for the reason given."""


def _norm(system: Realization, is_h2: bool, tolerance: float) -> float:
    spectrum = Spectrum(without_port_delays(system))
    whole = Form(spectrum.normal, _roots_on_axis(spectrum, is_h2))
    if is_h2 and (not rolls_off(whole.normal) or constant_gain(whole.normal).any()):
        raise _InfiniteError("the system has direct feedthrough")

    def measured(form: Form) -> Outcome[float]:
        hidden = unstable_part(form.normal, form.roots)
        if hidden.model.order:
            raise _InfiniteError(_ON_AXIS)
        response = StableResponse(form.normal, hidden, None)
        if is_h2 and form is whole:
            return Outcome(h2_norm(response), np.inf, np.inf)
        peak = response.peak(tolerance=tolerance / 100)
        result = h2_norm(response) if is_h2 else peak.gain
        return Outcome(result, tolerance / 5 * peak.gain, peak.frequency)

    outcome = None
    if whole.normal.is_large:
        if plainly_visible(whole.normal, np.unique(whole.roots)):
            raise _InfiniteError(_ON_AXIS)
        first = Accuracy(tolerance / 100)
        outcome = on_projection(whole, spectrum.preconditioners, measured, first, only_on_axis=True)
    return (outcome or measured(whole)).result


def _roots_on_axis(spectrum: Spectrum, is_h2: bool) -> Array:
    """Return them, unless the roots alone make the norm infinite."""
    if spectrum.stability().stable if is_h2 else not spectrum.touches_axis():
        return np.empty(0, dtype=complex)
    unstable = "the system is unstable, or has a root on the imaginary axis"
    if spectrum.chain >= 0:  # beside such a chain, the roots on the axis cannot be listed
        raise _InfiniteError(unstable if is_h2 else _ON_AXIS)
    if is_h2 and not spectrum.touches_axis():
        raise _InfiniteError(unstable)
    roots = spectrum.roots(0.0)
    if is_h2 and np.any(roots.real > 0):
        raise _InfiniteError(unstable)
    if not np.any(roots.real == 0):
        raise RuntimeError(
            "A root of sys lies within rounding of the imaginary axis, and it cannot be told "
            "whether the norm is finite. Give a better-conditioned realization."
        )
    return roots[roots.real == 0]
