"""Gain, phase, stability and delay margins over all crossings: the public functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, overload

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._checks import real_number
from ..._linalg.matrices import Array
from ..._properties.margins import curve_of, least_destabilising_delay, loop_margins
from ..operands import DelaySystem, require_siso, working_on
from ..types import System

Loop: TypeAlias = System | ct.FrequencyResponseData | Sequence[ArrayLike]
MarginMethod: TypeAlias = Literal["best", "poly", "frd"]
Margins: TypeAlias = tuple[float, float, float, float, float, float]
AllMargins: TypeAlias = tuple[Array, Array, Array, Array, Array, Array]


@overload
def stability_margins(
    sysdata: Loop, returnall: Literal[False] = ..., epsw: float = ..., method: MarginMethod = ...
) -> Margins: ...
@overload
def stability_margins(
    sysdata: Loop, returnall: Literal[True], epsw: float = ..., method: MarginMethod = ...
) -> AllMargins: ...
@overload
def stability_margins(
    sysdata: Loop, returnall: bool, epsw: float = ..., method: MarginMethod = ...
) -> Margins | AllMargins: ...
def stability_margins(
    sysdata: Loop, returnall: bool = False, epsw: float = 0.0, method: MarginMethod = "best"
) -> Margins | AllMargins:
    """Return the gain, phase and stability margins of a SISO loop, to 1e-8.

    As in python-control, the gain margin is the one nearest to 1 and the phase margin the one
    nearest to 0, over all crossings. Margins do not say whether the loop is stable.

    Parameters
    ----------
    sysdata : DelayStateSpace, or what `control.stability_margins` takes
        The open loop.
    returnall : bool, optional
        Return arrays over the crossings. A delay gives infinitely many phase crossings; those
        with a gain margin up to 100 times the smallest are listed, or the first 2,000 or so.
    epsw : float, optional
        Ignore crossings below this frequency.
    method : str, optional
        Passed to python-control for a plain system. A delay system has one method.

    Returns
    -------
    gm, pm, sm : float or ndarray
        The gain margin as a ratio, the phase margin in degrees, and the least ``|1 + L|``.
    wpc, wgc, wms : float or ndarray
        Their frequencies: NaN without a crossing, inf for one that is only approached.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> loop = ct.tf(2, [5, 1]) * cd.delay(1)
    >>> cd.stability_margins(loop, returnall=True)[0][:3].round(4)
    array([ 4.2512, 19.7047, 35.3818])
    """
    if not isinstance(sysdata, DelaySystem):
        return ct.stability_margins(sysdata, returnall, epsw, method)
    lowest = real_number(epsw, "epsw")
    with working_on(sysdata) as system:
        require_siso(system, "Margins")
        return loop_margins(system, returnall, lowest)


def margin(*args: Loop | ArrayLike) -> tuple[float, float, float, float]:
    """Return the gain and phase margins of a SISO loop, and their frequencies.

    Parameters
    ----------
    *args
        The open loop, or magnitude, phase and frequency as for `control.margin`.

    Returns
    -------
    gm, pm, wcg, wcp : float
        The gain margin as a ratio, the phase margin in degrees, and the frequency of each. See
        `stability_margins` for the choice among crossings.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> print(*(f"{x:.4f}" for x in cd.margin(ct.tf(2, [5, 1]) * cd.delay(1))))
    4.2512 100.1522 1.6887 0.3464
    """
    if len(args) != 1 or not isinstance(args[0], DelaySystem):
        return ct.margin(*args)
    gm, pm, _, wcg, wcp, _ = stability_margins(args[0])
    return gm, pm, wcg, wcp


def delay_margin(sys: System) -> float:
    """Return the least extra delay that destabilises a SISO loop in negative unit feedback.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace or TransferFunction
        The open loop.

    Returns
    -------
    float
        The least over all gain crossings; inf if there is none. It is 0 if the gain does not
        fall below 1 at high frequency, and 0 with a warning if the loop is unstable already.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> round(cd.delay_margin(cd.delay(0.1) / ct.tf("s")), 6)
    1.470796
    """
    with working_on(sys) as system:
        require_siso(system, "The delay margin")
        return least_destabilising_delay(system)


def bandwidth(sys: Any, dbdrop: float) -> float:
    """Return the first frequency at which the gain is `dbdrop` dB below the DC gain."""
    if not sys.issiso():
        raise TypeError(f"The bandwidth needs a SISO system; select one entry of the {sys.shape}.")
    if real_number(dbdrop, "dbdrop") >= 0:
        raise ValueError(f"dbdrop must be negative, in dB; got {dbdrop}.")
    level = abs(sys.dcgain()) * 10 ** (dbdrop / 20)
    if not 0 < level < np.inf:
        return np.nan if level else np.inf
    with working_on(sys) as system:
        return float(curve_of(system).gain_crossings(level).min(initial=np.inf))
