"""minreal: the public function."""

from __future__ import annotations

from typing import Any

import control as ct

from ..._checks import positive_number, warn
from ..._model.descriptor import is_proper
from ..._model.minimal import AGREEMENT
from ..._projection.large_spectrum import Spectrum
from ..._properties.hidden_modes import connected_states, restricted, without_hidden_modes
from ..._properties.visibility import is_unstable_only_inside
from ..operands import working_on
from .system import DelayStateSpace, names_of, wrap


def minreal(sys: Any, tol: float | None = None) -> Any:
    """Return the same transfer function without its hidden modes.

    It removes the states and delays that lie on no path from an input to an output, and the
    modes that cancel, also through a delay. Each cancellation is confirmed on the transfer
    function. A system that has over 200 states after the first step gets only that.

    A hidden mode that is unstable in the real plant stays unstable there. Remove only those that
    come from the way a formula was typed, as in ``C * feedback(1, G * C)``.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace or TransferFunction
        The system. A transfer function or a discrete-time system goes to python-control.
    tol : float, optional
        The relative change of the transfer function that is allowed; by default 1e-10.

    Returns
    -------
    DelayStateSpace, StateSpace or TransferFunction
        Of the type of `sys`, with its signal names. The states keep their names unless a
        cancellation mixed them.

    Warns
    -----
    UserWarning
        If a hidden unstable mode remains. That of a hold, ``(1 - exp(-T*s))/s``, has no
        realization without it.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> pi, plant = ct.tf([0.5, 0.5], [1, 0]), ct.tf(1, [1, 1]) * cd.delay(1)
    >>> effort = pi * cd.feedback(1, plant * pi)
    >>> effort.nstates, cd.minreal(effort).nstates, cd.is_stable(cd.minreal(effort))
    (3, 1, True)
    """
    tolerance = AGREEMENT if tol is None else positive_number(tol, "tol")
    if tolerance > 1e-3:
        raise ValueError(
            f"tol = {tol!r} is above the limit of 1e-3. To approximate, use balred_delay."
        )
    if isinstance(sys, ct.TransferFunction) or (
        isinstance(sys, ct.StateSpace) and sys.isdtime(strict=True)
    ):
        return sys.minreal() if tol is None else sys.minreal(tol)
    with working_on(sys) as system:
        states, names = connected_states(system), names_of(sys, system.nstates)
        connected = restricted(system, states)
        small = without_hidden_modes(connected, tolerance)
        if is_proper(small) and not small.is_large and is_unstable_only_inside(Spectrum(small)):
            warn(
                "A hidden mode on or right of the imaginary axis cannot be removed: it cancels "
                "only against the delays, as the integrator of a hold (1 - exp(-T*s))/s does. "
                "is_stable still counts it, but on the axis it does not affect the norms."
            )
    labels = names.pop("states", None)
    if labels and small is connected and len(states):
        names["states"] = [labels[k] for k in states]
    if isinstance(sys, DelayStateSpace):
        return wrap(small, **names)
    matrices = (part.instantaneous.copy() for part in (small.A, small.B, small.C, small.D))
    return ct.StateSpace(*matrices, dt=sys.dt, remove_useless_states=False, **names)
