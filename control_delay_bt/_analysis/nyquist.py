"""Nyquist curves with an encirclement count that does not depend on the grid."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._checks import one_of, positive_number, warn
from .._linalg.matrices import Array
from .._model.algebra import feedback, gain
from .._model.evaluation import evaluate
from .._model.realization import Realization
from .compression import small_equivalent
from .contour import TooManyRootsError
from .entry import working_on
from .phase import feature_range
from .response import shared_omega
from .sampling import log_grid
from .spectrum import Spectrum

#: The contour passes a pole on the axis at this share of the distance to the nearest feature.
_INDENT = 1e-3
_INDENT_POINTS = 50


def nyquist_response(
    sysdata: Any,
    omega: Any = None,
    omega_limits: Any = None,
    omega_num: int | None = None,
    return_contour: bool = False,
    warn_encirclements: bool = True,
    *,
    indent_direction: str = "right",
    indent_radius: float | None = None,
) -> Any:
    """Return the Nyquist curve of a SISO loop and its clockwise encirclements of -1.

    Parameters
    ----------
    sysdata : system or list of systems
        The open loops. Discrete-time systems and frequency data go to python-control.
    omega, omega_limits, omega_num : optional
        The frequencies of the curve, as in python-control. The count never depends on them.
    return_contour : bool, optional
        Whether the result unpacks to ``count, contour``.
    warn_encirclements : bool, optional
        Whether to warn if the curve passes through -1.
    indent_direction : {'right', 'left'}, optional
        On which side the contour passes poles on the imaginary axis.
    indent_radius : float, optional
        At what distance; by default one that suits the system's own time scale.

    Returns
    -------
    control.NyquistResponseData or list of them
        Its `count` is the number of unstable closed-loop roots less that of open-loop ones.

    Raises
    ------
    ValueError
        If the curve encircles -1 infinitely often.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> cd.nyquist_response(ct.tf(2, [1, 1]) * cd.delay(300)).count
    166
    """
    if isinstance(sysdata, list | tuple):
        options: dict[str, Any] = {
            "indent_direction": indent_direction,
            "indent_radius": indent_radius,
        }
        arguments = omega, omega_limits, omega_num, return_contour, warn_encirclements
        return ct.NyquistResponseList(
            nyquist_response(sys, *arguments, **options) for sys in sysdata
        )
    if isinstance(sysdata, ct.FrequencyResponseData) or (
        isinstance(sysdata, ct.LTI) and sysdata.isdtime(strict=True)
    ):
        return ct.nyquist_response(
            sysdata, omega, omega_limits, omega_num, return_contour, warn_encirclements
        )
    left = one_of(indent_direction, "indent_direction", ("right", "left")) == "left"
    radius = None if indent_radius is None else positive_number(indent_radius, "indent_radius")
    with working_on(sysdata) as system:
        if system.D.shape != (1, 1):
            raise ct.ControlMIMONotImplemented(
                "A Nyquist curve needs a SISO system; use sys[i, j]."
            )
        small = small_equivalent(system)
        closed = feedback(small, gain(np.eye(1)), -1.0)
        count = _count(small, closed, left, warn_encirclements)
        grid = shared_omega([small, closed], omega, omega_limits, omega_num)
        if omega is None and omega_limits is None:
            grid = np.concatenate([[0], log_grid(grid[0] / 100, grid[0])[:-1], grid])
        contour = _indented(small, grid, -1 if left else 1, radius)
        values = evaluate(small, contour)[:, 0, 0]
    return ct.NyquistResponseData(count, contour, values, 0, sysdata.name, return_contour)


def vet_samples(sys: Any, values: Array) -> None:
    """Raise if the samples that control.nyquist_response took would give it a wrong count."""
    true = nyquist_response(sys, [1.0], warn_encirclements=False).count
    angles = np.unwrap(np.angle(1 + values))
    if not abs((angles[0] - angles[-1]) / np.pi - true) < 0.5:
        raise ValueError(
            "control.nyquist_response would miscount the encirclements of this delay system on "
            "its grid. Use control_delay_bt.nyquist_response or nyquist_plot."
        )


def _count(loop: Realization, closed: Realization, with_axis: bool, check: bool) -> int:
    """Return the winding of 1 + L, which is that of det Delta closed less that of it open."""
    before, after = Spectrum(loop), Spectrum(closed)
    if max(before.chain, after.chain) >= 0:
        raise ValueError(
            "The Nyquist curve does not fall inside the unit circle at high frequency and turns "
            "about -1 infinitely often: the loop is neutral and unstable. Add roll-off."
        )
    try:
        counts = [
            [s.count_unstable(side) for s in (after, before)] for side in (with_axis, not with_axis)
        ]
    except TooManyRootsError as error:
        raise ValueError(f"The encirclements cannot be counted. {error}") from None
    if (
        check
        and after.touches_axis()
        and abs(counts[0][0] - counts[1][0]) > abs(counts[0][1] - counts[1][1])
    ):
        warn(
            "The Nyquist curve passes through -1: the closed loop has roots on the imaginary axis."
        )
    return counts[0][0] - counts[0][1]


def _indented(loop: Realization, omega: Array, side: int, radius: float | None) -> Array:
    """Return i `omega`, with a half circle around each pole on the axis."""
    contour, spectrum = 1j * omega, Spectrum(loop)
    roots = spectrum.roots(0.0) if spectrum.touches_axis() else contour[:0]
    slowest = feature_range(loop)[0]
    for pole in np.unique(roots[(roots.real == 0) & (roots.imag >= 0)].imag):
        size = radius or _INDENT * max(pole / 10, slowest)
        if not omega[0] - size <= pole <= omega[-1] + size:
            continue
        angles = np.linspace(-np.pi / 2 * (pole > 0), np.pi / 2, _INDENT_POINTS)
        arc = 1j * pole + size * (side * np.cos(angles) + 1j * np.sin(angles))
        contour = np.concatenate(
            [contour[contour.imag < pole - size], arc, contour[contour.imag > pole + size]]
        )
    return contour
