"""Chebyshev collocation of the history, and its dense balanced truncation by Slycot."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._api.models.system import as_system, names_of
from .._checks import whole_number
from .._linalg.matrices import Array
from .substitution import DelayLine, substitute


def chebyshev_model(sys: Any, N: int) -> ct.StateSpace:
    """Return the Chebyshev-Lobatto collocation model of a delay system.

    The history of the whole state is held at N + 1 points of [-h, 0], where h is the longest
    delay, and so is that of the input if B or D has delays.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace or TransferFunction
        The system.
    N : int
        The degree of the collocation polynomial, at most 1000.

    Returns
    -------
    control.StateSpace
        With ``n (N + 1)`` states if only states are delayed, and at most 20,000.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> cd.chebyshev_model(cd.DelayStateSpace({0: -2, 1.0: 0.5}, 1, 1), 20).nstates
    21
    """
    N = whole_number(N, "N", 1, 1000)

    def lines(delays: list[float], taps: list[Array]) -> list[tuple[DelayLine, list[int], Array]]:
        return [(_collocation(delays, N), list(range(len(delays))), np.eye(taps[0].shape[1]))]

    return substitute(as_system(sys), lines, "chebyshev")


def chebyshev_reference(sys: Any, order: int, N: int = 60) -> ct.StateSpace:
    """Return Slycot's dense balanced truncation of the Chebyshev model: the independent check.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace or TransferFunction
        The system.
    order : int
        The number of states to keep.
    N : int, optional
        The degree of the collocation. The cost grows as ``(n N)^3``.

    Returns
    -------
    control.StateSpace
        The truncation.

    Raises
    ------
    ImportError
        If Slycot is not installed.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> cd.chebyshev_reference(cd.DelayStateSpace({0: -2, 1.0: 0.5}, 1, 1), 4).nstates
    4
    """
    try:
        from slycot import ab09md
    except ImportError as error:
        raise ImportError(
            "chebyshev_reference needs Slycot, which is optional because of its GPL licence. "
            "Install it with pip install slycot, or use balred_delay, which does not need it."
        ) from error
    full = chebyshev_model(sys, N)
    order = whole_number(order, "order", 1, full.nstates)
    sizes = full.nstates, full.ninputs, full.noutputs
    # Equilibration ("S") keeps the result independent of the units of the states.
    _, A, B, C, _, _ = ab09md(
        "C", "B", "S", *sizes, full.A, full.B, full.C, alpha=0.0, nr=order, tol=0.0
    )
    names = names_of(sys)
    return ct.ss(A, B, C, full.D, **{**names, "name": f"{names['name']}$reduced"})


def _collocation(delays: list[float], N: int) -> DelayLine:
    """Return the transport equation on the nodes, read off at each delay."""
    nodes = max(delays) * (np.cos(np.pi * np.arange(N + 1) / N) - 1) / 2
    weights = (-1.0) ** np.arange(N + 1)
    weights[[0, -1]] /= 2
    gaps = nodes[:, None] - nodes + np.eye(N + 1)
    derivative = weights / weights[:, None] / gaps - np.eye(N + 1)
    derivative -= np.diag(derivative.sum(axis=1))
    rows = []
    for delay in delays:  # barycentric interpolation
        offsets = -delay - nodes
        row = weights / offsets if offsets.all() else 1.0 * (offsets == 0)
        rows.append(row / row.sum())
    read = np.array(rows)
    return DelayLine(derivative[1:, 1:], derivative[1:, :1], read[:, 1:], read[:, :1])
