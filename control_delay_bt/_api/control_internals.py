"""Whatever exists only to suit python-control's internals.

`control.nyquist_response` checks no type, offers no hook, and counts encirclements from samples
on a grid that knows nothing of delays. The only way to stop a wrong count is to notice, while a
system is evaluated, that this function is asking. In the same way, an error can say
which function to use here only by noticing which of python-control's is at work.
"""

from __future__ import annotations

import inspect
from typing import Any

import control as ct
import numpy as np

from .._checks import warn
from .._linalg.matrices import Array
from .._linalg.threads import single_thread
from .._model.evaluation import evaluate
from .._model.realization import Realization
from .._properties.encirclements import encirclements, open_and_closed

#: The settings whose default gives way to a value that suits the system, as python-control ships
#: them. It keeps its own table of them private.
_SHIPPED = {
    "freqplot.number_of_samples": 1000,
    "freqplot.feature_periphery_decades": 1,
    "nyquist.indent_radius": 1e-4,
}
_MISCOUNT = (
    "control.nyquist_response would miscount the encirclements of this delay system on its grid. "
    "Use control_delay_bt.nyquist_response or nyquist_plot."
)


def changed_setting(key: str) -> Any:
    """Return a setting of python-control's if the user has changed it, and None otherwise."""
    value = ct.config.defaults.get(key)
    return None if value == _SHIPPED[key] else value


def guard_system(sys: Any, points: Array, values: Array) -> None:
    """Raise if `values`, those of `sys` at `points`, are about to give python-control a miscount.

    Warn if it searches them for limit cycles, on a grid of its own choice.
    """
    caller = _nyquist_caller(sys)
    if caller is None:
        return
    contour = caller.get("contour", points)
    if len(points) < len(contour):  # a subclass evaluates the contour piece by piece
        if points[-1] != contour[-1]:
            return
        values = evaluate(sys._realization, contour)
    if _miscounts(values, sys._realization, caller):
        raise ValueError(_MISCOUNT)
    search = _locals_of("control.descfcn", "describing_function_response")
    if search is not None and not caller.get("omega_range_given") and sys.delays.size:
        warn(
            "control.describing_function_response searches a grid that ignores delays, and can "
            "miss limit cycles. Give omega=sys.frequency_response().omega."
        )


def guard_data(data: Any, values: Array, system: Realization) -> None:
    """Warn if `values`, from a delay system's frequency response, are about to be miscounted.

    Data may cover just a part of the axis on purpose, and are then still good for a plot.
    """
    caller = _nyquist_caller(data)
    if caller is None or not caller.get("warn_encirclements", True):
        return
    try:
        wrong = _miscounts(values, system, caller)
    except ValueError:  # there is no finite count
        wrong = True
    if wrong:
        warn(_MISCOUNT)


def calling_functions() -> list[str]:
    """Return the functions of python-control that led to the present call, outermost first.

    The list is empty unless python-control itself made the call, directly or through NumPy.
    """
    names: list[str] = []
    frame = inspect.currentframe()
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package == "control":
            names.append(frame.f_code.co_name)
        elif package not in ("numpy", __name__.partition(".")[0]):
            break
        frame = frame.f_back
    return names[::-1]


def _miscounts(values: Array, system: Realization, caller: dict[str, Any]) -> bool:
    with single_thread():
        with_axis = caller.get("indent_direction") == "left"
        true = encirclements(*open_and_closed(system), with_axis, check=False)
    angles = np.unwrap(np.angle(1 + np.ravel(values)))
    return not abs((angles[0] - angles[-1]) / np.pi - true) < 0.5


def _nyquist_caller(sys: Any) -> dict[str, Any] | None:
    """Return the variables of the control.nyquist_response that is at work on `sys`, if any."""
    caller = _locals_of("control.freqplot", "nyquist_response")
    if caller is None:
        return None
    # A release that names its variables otherwise is taken to be at work on `sys`.
    return caller if "syslist" not in caller or caller.get("sys") is sys else None


def _locals_of(module: str, function: str) -> dict[str, Any] | None:
    """Return the variables of the innermost running call of a function, if there is one.

    The function is known by its name, since a wrapper or a mock may stand in its place. The whole
    stack is searched, since the methods of a subclass may lie in between.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function and frame.f_globals.get("__name__") == module:
            return dict(frame.f_locals)
        frame = frame.f_back
    return None
