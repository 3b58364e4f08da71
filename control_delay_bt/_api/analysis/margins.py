"""Gain, phase, stability and delay margins over all crossings: the public functions."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from ..._checks import real_number, warn
from ..._frequency.crossings import Curve
from ..._linalg.matrices import Array
from ..._model.algebra import feedback, gain
from ..._model.realization import Realization
from ..._projection.compression import small_equivalent
from ..._projection.large_spectrum import Spectrum
from ..._properties.visibility import without_hidden_axis_chains
from ..models.system import DelayStateSpace
from ..operands import working_on

#: `returnall` lists the gain margins up to this many times the smallest.
_LISTED_RANGE = 100.0


def stability_margins(
    sysdata: Any, returnall: bool = False, epsw: float = 0.0, method: str = "best"
) -> tuple[Any, ...]:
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
    if not isinstance(sysdata, DelayStateSpace):
        return ct.stability_margins(sysdata, returnall, epsw, method)
    lowest = real_number(epsw, "epsw")
    with working_on(sysdata) as system:
        curve = _curve(system, "Margins")
        wgc = _from(curve.gain_crossings(), lowest)
        at_infinity = curve.final_circuit()
        real = at_infinity[
            (at_infinity.real < 0) & (abs(at_infinity.imag) < 1e-7 * abs(at_infinity))
        ]
        # Only where |L| is nearer to 1 than at the best crossing so far can a better one lie.
        sizes = np.abs(np.append(curve.at(_from(curve.phase_crossings(), lowest)), real))
        level = float(np.minimum(sizes, 1 / sizes).max(initial=0.0))
        distance = np.abs(1 + np.append(curve.values[curve.omega >= lowest], at_infinity)).min(
            initial=1.0
        )
        low = min(level, 1 - distance) if distance < 1 else level
        curve.resolve(low, max(1 / level, 1 + distance) if level else np.inf)
        if returnall:
            curve.list_down_to(min(level, sizes.max(initial=0.0)) / _LISTED_RANGE)
        wpc, wms = _from(curve.phase_crossings(), lowest), _from(curve.closest_approaches(), lowest)
        gm, sm = 1 / np.abs(curve.at(wpc)), np.abs(1 + curve.at(wms))
        pm = np.remainder(np.angle(curve.at(wgc), deg=True), 360.0) - 180.0
    if returnall:
        return gm, pm, sm, wpc, wgc, wms
    gm, wpc = _with_infinity(gm, wpc, 1 / np.abs(real))
    sm, wms = _with_infinity(sm, wms, np.abs(1 + at_infinity))
    best = [_least(np.abs(np.log(gm)), gm, wpc), _least(np.abs(pm), pm, wgc), _least(sm, sm, wms)]
    return (*(value for value, _ in best), *(omega for _, omega in best))


def margin(*args: Any) -> tuple[Any, ...]:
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
    if len(args) != 1 or not isinstance(args[0], DelayStateSpace):
        return ct.margin(*args)
    gm, pm, _, wcg, wcp, _ = stability_margins(args[0])
    return gm, pm, wcg, wcp


def delay_margin(sys: Any) -> float:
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
        system = without_hidden_axis_chains(system)
        curve = _curve(system, "The delay margin")
        if curve.limit >= 1:
            return 0.0
        omega = curve.gain_crossings()
        # A curve inside the unit circle encircles nothing: closing it moves no root across.
        closed = Spectrum(feedback(system, gain(np.eye(1)), -1.0) if omega.size else system)
        if closed.chain >= 0 or closed.count_unstable(with_axis=False):
            warn("The closed loop is unstable without any extra delay; its delay margin is 0.")
            return 0.0
        lags = np.remainder(np.angle(-curve.at(omega)) + 1e-12, 2 * np.pi) - 1e-12
        return float(np.min(np.maximum(lags, 0) / omega, initial=np.inf))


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
        return float(_curve(system, "The bandwidth").gain_crossings(level).min(initial=np.inf))


def _curve(system: Realization, what: str) -> Curve:
    if system.D.shape != (1, 1):
        raise ct.ControlMIMONotImplemented(
            f"{what} can be computed only for a SISO system, not one of shape {system.D.shape}. "
            "Select one loop with sys[i, j]."
        )
    return Curve(small_equivalent(without_hidden_axis_chains(system)))


def _from(omega: Array, lowest: float) -> Array:
    return omega[omega >= lowest]


def _with_infinity(values: Array, omega: Array, limits: Array) -> tuple[Array, Array]:
    return np.append(values, limits), np.append(omega, np.full(len(limits), np.inf))


def _least(cost: Array, values: Array, omega: Array) -> tuple[float, float]:
    """Return the first entry of least cost, or python-control's (inf, nan) for none."""
    if cost.size == 0:
        return float("inf"), float("nan")
    k = np.argmax(cost <= cost.min() + 1e-12)
    return float(values[k]), float(omega[k])
