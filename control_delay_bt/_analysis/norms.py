"""System norms: the public function."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._checks import warn
from .._linalg.resources import Solver
from .._model.dead_time import without_port_delays
from .compression import Compression
from .entry import working_on
from .h2 import h2_norm
from .infinity import constant_gain, rolls_off
from .peak import Response
from .spectrum import Spectrum

#: A large system is compressed to this share of its peak, well inside the promised 1e-6.
_COMPRESSION = 1e-8


def norm(
    sys: Any,
    p: int | float | str = 2,
    *,
    print_warning: bool = True,
    solver: Solver | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> float:
    """Return the H2 norm or the peak gain of the exact system, to 1e-6 relative.

    As in `control.norm`, the H2 norm is infinite for a system that is unstable or has
    feedthrough, while the peak gain is the L-infinity norm: infinite only if a root lies on the
    imaginary axis.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace or TransferFunction
        The system.
    p : {2, 'inf', numpy.inf}, optional
        Which norm.
    print_warning : bool, optional
        Whether to warn of the reason for an infinite norm.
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
    with working_on(sys, solver, executor, progress) as system:
        spectrum = Spectrum(without_port_delays(system))
        reason = _why_infinite_h2(spectrum) if p == 2 else _why_infinite_peak(spectrum)
        if reason:
            if print_warning:
                warn(f"The norm is infinite: {reason}.")
            return float("inf")
        normal = spectrum.normal
        compression = Compression(normal, spectrum.preconditioners) if normal.is_large else None
        while compression and (small := compression.model(_COMPRESSION)):
            peak = Response(small).peak()
            if compression.confirms(small, peak.frequency, 20 * _COMPRESSION * peak.gain):
                return h2_norm(small) if p == 2 else peak.gain
        return h2_norm(normal) if p == 2 else Response(normal).peak().gain


def _why_infinite_h2(spectrum: Spectrum) -> str | None:
    if not spectrum.stability().stable:
        return "the system is unstable, or has a root on the imaginary axis"
    normal = spectrum.normal
    if not rolls_off(normal) or constant_gain(normal).any():
        return "the system has direct feedthrough"
    return None


def _why_infinite_peak(spectrum: Spectrum) -> str | None:
    return "the system has roots on the imaginary axis" if spectrum.touches_axis() else None
