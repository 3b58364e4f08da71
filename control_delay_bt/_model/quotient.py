"""Division of realizations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from .._linalg.matrices import is_identity
from .algebra import block_diagonal, repeated, weighted, with_unknowns
from .dead_time import delays_at_outputs, split_dead_time
from .delayed_matrix import DelayedMatrix, add_delays
from .descriptor import require_regular
from .elimination import eliminate
from .index_reduction import reduce_index
from .minimal import reachable_basis, reachable_part
from .realization import Realization


def divide(numerator: Realization, denominator: Realization) -> Realization:
    """Return ``numerator denominator^-1``. A SISO operand acts as a scalar.

    Poles that the two have in common cancel, so that ``L / (1 + L)`` has the roots of the loop.
    """
    denominator = repeated(denominator, numerator.ninputs)
    numerator = repeated(numerator, denominator.ninputs)
    p, m = numerator.D.shape
    if denominator.D.shape != (m, m):
        raise ValueError(
            f"Cannot divide a system of shape {(p, m)} by one of shape {denominator.D.shape}: "
            f"the divisor must be SISO or {m} x {m}."
        )
    both = _stacked(*_without_common_dead_time(numerator, denominator))
    top, bottom, everything = slice(p), slice(p, None), slice(None)
    # The common input becomes an unknown, fixed by "output of the denominator = new input".
    A, E = with_unknowns(both, both.B, [both.C[bottom, everything], both.D[bottom, everything]])
    B = DelayedMatrix.constant(-np.eye(both.nstates + m)[:, both.nstates :])
    C = DelayedMatrix.block([[both.C[top, everything], both.D[top, everything]]])
    quotient = Realization(A, B, C, DelayedMatrix.zeros(p, m), E)
    require_regular(
        quotient,
        "The quotient is non-causal or undefined: without its delayed terms the divisor is "
        "singular, so inverting it would need future inputs. Divide by its delay-free part.",
    )
    return reduce_index(eliminate(quotient, both.nstates + np.arange(m)), both)


def _without_common_dead_time(
    numerator: Realization, denominator: Realization
) -> tuple[Realization, Realization]:
    lag, denominator = split_dead_time(denominator)
    if lag == np.inf:
        raise ZeroDivisionError("The divisor is the zero system.")
    available, prompt = split_dead_time(numerator)
    if lag == 0 or available == np.inf:
        return numerator, denominator
    left = add_delays(available, -lag)
    if left < 0:
        raise ValueError(
            f"The quotient is non-causal: the divisor has a dead time of {lag:g} and the "
            f"dividend only {available:g}, so it would predict its input. Divide by the "
            "delay-free part, or delay the dividend first."
        )
    return replace(prompt, C=prompt.C.delayed(left), D=prompt.D.delayed(left)), denominator


def _stacked(numerator: Realization, denominator: Realization) -> Realization:
    """Return [numerator; denominator], with the dynamics that they share held once."""
    if _same_states(numerator, denominator):
        C = DelayedMatrix.block([[numerator.C], [denominator.C]])
        return replace(denominator, C=C, D=DelayedMatrix.block([[numerator.D], [denominator.D]]))
    both = block_diagonal([numerator, denominator])
    both = weighted(np.eye(both.noutputs), both, np.tile(np.eye(numerator.ninputs), 2).T)
    if not (numerator.nstates and denominator.nstates) or both.is_large:
        return both
    options = (reachable_part(both), reachable_part(delays_at_outputs(both.dense())))
    shared = min(options, key=lambda option: option.nstates)
    return _with_hidden_modes(shared, denominator) if shared.nstates < both.nstates else both


def _same_states(first: Realization, second: Realization) -> bool:
    masses = [DelayedMatrix.constant(system.E) for system in (first, second)]
    return first.A.equals(second.A) and first.B.equals(second.B) and masses[0].equals(masses[1])


def _with_hidden_modes(shared: Realization, denominator: Realization) -> Realization:
    """Put back the modes that a cancellation inside the loop hides: they may be unstable."""
    if not is_identity(denominator.E):
        return shared
    hidden = scipy.linalg.null_space(reachable_basis(denominator).T)
    return block_diagonal([shared, Realization.autonomous(hidden.T @ denominator.A @ hidden)])
