"""Time responses with python-control's signatures and results: the public functions."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from ..._linalg.matrices import Array
from ..._linalg.resources import Solver, using
from ..._linalg.threads import single_thread
from ..._model.parsing import parse_matrix
from ..._simulation import responses
from ..models.system import DelayStateSpace, as_system, realization_of
from .time_arguments import (
    is_even,
    parse_inputs,
    parse_past,
    parse_signals,
    parse_times,
    with_aliases,
)

#: Above this many numbers, the states are left out unless `return_states` asks for them.
_MAX_STATE_ENTRIES = 20_000_000


def step_response(
    sysdata: Any,
    timepts: Any = None,
    initial_state: Any = 0.0,
    input_indices: Any = None,
    output_indices: Any = None,
    timepts_num: int | None = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    params: Any = None,
    *,
    solver: Solver | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Simulate a unit step on each input, with exact delays, to about 1e-8.

    The accuracy does not depend on `timepts`. At a jump, the value is that just after it.

    Parameters
    ----------
    sysdata : system or list of systems
        Plain systems take the same arguments. They go to python-control where it can serve.
    timepts : float or array_like, optional
        The final time, or increasing times; the step comes at the first. By default, a grid that
        shows the system settle.
    initial_state : array_like or callable, optional
        The history of the state: a constant, or a function of the times up to the first.
    input_indices, output_indices : int, str or list, optional
        Which inputs to step, and which outputs to return.
    timepts_num : int, optional
        The number of points of a default grid.
    transpose, return_states, squeeze : bool, optional
        As in python-control. A result of more than 2e7 states holds them only if asked to.
    params : dict, optional
        As in python-control, where linear systems ignore it too.
    solver : callable, optional
        Factorises a sparse matrix, as `scipy.sparse.linalg.splu` does.
    progress : bool, optional
        Whether to show a progress bar. By default, only for long work in a terminal or notebook.
    **kwargs
        python-control's short names, such as `T` and `X0`.

    Returns
    -------
    control.TimeResponseData or control.TimeResponseList
        The response, or one for each system.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> loop = cd.feedback(2 * cd.delay(1) / ct.tf("s"))
    >>> print(cd.step_response(loop, [0, 1, 2, 2.5]).outputs.round(8))
    [0.  0.  2.  2.5]
    """
    return _respond("step", locals())


def impulse_response(
    sysdata: Any,
    timepts: Any = None,
    input_indices: Any = None,
    output_indices: Any = None,
    timepts_num: int | None = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    *,
    solver: Solver | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Simulate a unit impulse on each input, with exact delays, to about 1e-8.

    Parameters
    ----------
    sysdata, timepts, input_indices, output_indices, timepts_num, transpose, return_states, squeeze
        As for `step_response`.
    solver, progress
        As for `step_response`.
    **kwargs
        python-control's short names, such as `T`.

    Returns
    -------
    control.TimeResponseData or control.TimeResponseList
        The response, or one for each system.

    Warns
    -----
    UserWarning
        If impulses pass straight to the output, where they cannot be shown.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> print(cd.impulse_response(ct.tf(1, [1, 1]) * cd.delay(2), [0, 1, 2, 3]).outputs.round(4))
    [0.     0.     1.     0.3679]
    """
    return _respond("impulse", locals())


def forced_response(
    sysdata: Any,
    timepts: Any = None,
    inputs: Any = 0.0,
    initial_state: Any = 0.0,
    transpose: bool = False,
    params: Any = None,
    interpolate: bool = False,
    return_states: bool | None = None,
    squeeze: bool | None = None,
    *,
    solver: Solver | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Simulate a sampled input, with exact delays, to about 1e-8.

    Parameters
    ----------
    sysdata : system or list of systems
        Plain systems take the same arguments. They go to python-control where it can serve.
    timepts : array_like
        Increasing times. They need not be evenly spaced, but even ones are much faster.
    inputs : float or array_like, optional
        The input at those times, inputs by times. It is linear between them and zero before.
    initial_state, transpose, return_states, squeeze
        As for `step_response`. `return_states` follows the setting ``forced_response.return_x``.
    params, interpolate
        As in python-control, where continuous linear systems ignore them too.
    solver, progress
        As for `step_response`.
    **kwargs
        python-control's short names, such as `T`, `U` and `X0`.

    Returns
    -------
    control.TimeResponseData or control.TimeResponseList
        The response, or one for each system.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> print(cd.forced_response(cd.delay(1.5), [0, 1, 2, 3], [0, 1, 2, 3]).outputs)
    [0.  0.  0.5 1.5]
    """
    return _respond("forced", locals())


def initial_response(
    sysdata: Any,
    timepts: Any = None,
    initial_state: Any = 0,
    output_indices: Any = None,
    timepts_num: int | None = None,
    params: Any = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    *,
    solver: Solver | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Simulate the free motion from a history, with exact delays, to about 1e-8.

    Parameters
    ----------
    sysdata, timepts
        As for `step_response`.
    initial_state : array_like or callable
        The history of the state: a constant, or a function of the times up to the first. The
        input is zero at all times.
    output_indices, timepts_num, transpose, return_states, squeeze
        As for `step_response`.
    params
        As in python-control, where linear systems ignore it too.
    solver, progress
        As for `step_response`.
    **kwargs
        python-control's short names, such as `T` and `X0`.

    Returns
    -------
    control.TimeResponseData or control.TimeResponseList
        The response, or one for each system.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> shower = cd.DelayStateSpace({1.0: -1.0}, 1, 1)
    >>> print(cd.initial_response(shower, [0, 0.5, 2], 1).outputs.round(8))
    [ 1.   0.5 -0.5]
    """
    return _respond("initial", locals())


def _respond(kind: str, given: dict[str, Any]) -> Any:
    """Run the public function of this `kind` on its arguments."""
    arguments = dict(given)
    sysdata, aliases = arguments.pop("sysdata"), arguments.pop("kwargs")
    solver, progress = arguments.pop("solver"), arguments.pop("progress")
    arguments = with_aliases(arguments, aliases)
    several = isinstance(sysdata, list | tuple)
    systems = list(sysdata) if several else [sysdata]
    plain = all(
        isinstance(sys, ct.InputOutputSystem) and not isinstance(sys, DelayStateSpace)
        for sys in systems
    )
    if plain and not callable(arguments.get("initial_state")):
        if (theirs := _for_python_control(systems, arguments)) is not None:
            return getattr(ct, f"{kind}_response")(sysdata, **theirs)
        systems = [_with_python_controls_states(sys) for sys in systems]
    if kind == "forced":
        if np.size(arguments["timepts"]) < 2:
            raise ValueError("timepts must list the times of the input samples.")
        if arguments["return_states"] is None:
            arguments["return_states"] = ct.config.defaults["forced_response.return_x"]
    with using(solver, progress=progress), single_thread():
        times = parse_times(arguments["timepts"], arguments.get("timepts_num"), systems)
        results = [_one(kind, as_system(sys), times, arguments) for sys in systems]
    return ct.TimeResponseList(results) if several else results[0]


def _for_python_control(systems: list[Any], arguments: dict[str, Any]) -> dict[str, Any] | None:
    """Return the arguments as python-control takes them, or None if it is better done here.

    It takes even times only, and one input or output, by a position that is not negative.
    """
    selections = [parse_signals(arguments, sys) for sys in systems]
    first = selections[0] if selections else {}
    single = all(s == first for s in selections) and all(len(k) == 1 for k in first.values())
    theirs = arguments | ({key: positions[0] for key, positions in first.items()} if single else {})
    if not all(isinstance(sys, ct.LTI) and sys.isctime() for sys in systems):
        if not single:
            raise ValueError(
                "For discrete-time or nonlinear systems, input_indices and output_indices must "
                "each select one signal, at the same position in every system."
            )
        return theirs
    times = arguments["timepts"]
    even = np.size(times) < 2 or is_even(np.ravel(parse_matrix(times, "timepts")))
    return theirs if single and even else None


def _with_python_controls_states(sys: Any) -> Any:
    """Return a system in whose states `initial_state` means what it does in python-control."""
    try:
        return ct.ss(sys, name=sys.name) if isinstance(sys, ct.TransferFunction) else sys
    except ct.ControlMIMONotImplemented:  # without Slycot it has no such states
        return sys


def _one(kind: str, whole: DelayStateSpace, times: Array, arguments: dict[str, Any]) -> Any:
    chosen = parse_signals(arguments, whole)
    sys = whole[chosen.get("output_indices", slice(None)), chosen.get("input_indices", slice(None))]
    traces = sys.ninputs if kind in ("step", "impulse") else 1
    with_states = (
        bool(arguments["return_states"]) or sys.nstates * traces * len(times) <= _MAX_STATE_ENTRIES
    )
    past, elapsed = (
        parse_past(arguments.get("initial_state"), sys.nstates, times[0]),
        times - times[0],
    )
    # As in python-control, a MIMO result keeps its axes unless both signals were chosen.
    issiso = sys.issiso() and (whole.issiso() or len(chosen) == 2)
    details: dict[str, Any] = {"issiso": issiso, "input_labels": sys.input_labels}
    system = realization_of(sys)
    if kind in ("step", "impulse"):
        if kind == "step":
            outputs, states = responses.step(system, elapsed, past, with_states)
        else:
            outputs, states = responses.impulse(system, elapsed, with_states)
        inputs = np.multiply.outer(np.eye(traces), np.full(len(times), float(kind == "step")))
        details |= {"trace_labels": [f"From {label}" for label in sys.input_labels]}
        details |= {"trace_types": [kind] * traces, "plot_inputs": False}
    else:
        inputs = parse_inputs(
            arguments.get("inputs"), sys.ninputs, len(times), arguments["transpose"]
        )
        outputs, states = (
            x[:, 0] for x in responses.forced(system, elapsed, inputs, past, with_states)
        )
        details |= {"trace_types": [kind]}
    if kind == "initial":
        issiso = whole.issiso() or (bool(chosen) and sys.noutputs == 1)
        details |= {"issiso": issiso, "input_labels": None}
    return ct.TimeResponseData(
        times,
        outputs,
        states if with_states else None,
        None if kind == "initial" else inputs,
        output_labels=sys.output_labels,
        state_labels=sys.state_labels if with_states else None,
        sysname=whole.name,
        params=arguments.get("params"),
        title=f"{kind.capitalize()} response for {whole.name}",
        transpose=arguments["transpose"],
        return_x=bool(arguments["return_states"]),
        squeeze=arguments["squeeze"],
        **details,
    )
