"""python-control's block-diagram functions, for any mix of delay systems and plain ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import control as ct

from .system import DelayStateSpace, realization_of, wrap


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1, **kwargs: Any) -> Any:
    """Close a feedback loop, keeping every delay exact.

    Parameters
    ----------
    sys1 : system, array or float
        The forward path.
    sys2 : system, array or float, optional
        The feedback path. A SISO one acts on every channel of a square delay system.
    sign : float, optional
        -1 for negative feedback, 1 for positive.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    DelayStateSpace
        Or python-control's own result, if neither path is a delay system.

    Raises
    ------
    ValueError
        If the loop is ill-posed.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> loop = cd.feedback(ct.tf(1, [1, 0]), cd.delay(1.5))
    >>> cd.is_stable(loop)
    True
    """
    first, second = _alike([sys1, sys2])
    if not isinstance(first, DelayStateSpace):
        return ct.feedback(first, second, sign, **kwargs)
    loop = first.feedback(second, sign)
    loop.update_names(**kwargs)
    return loop


def series(*sys: Any, **kwargs: Any) -> Any:
    """Connect systems in series: the signal passes through them in the order given.

    Parameters
    ----------
    *sys : system, array or float
        The systems; ``series(a, b)`` is ``b * a``.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    DelayStateSpace
        Or python-control's own result, if none is a delay system.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> cd.series(cd.delay(1), 3, cd.delay(2)).delays
    array([3.])
    """
    return _joined(ct.series, sys, kwargs)


def parallel(*sys: Any, **kwargs: Any) -> Any:
    """Add systems that share their inputs.

    Parameters
    ----------
    *sys : system, array or float
        The systems.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    DelayStateSpace
        Or python-control's own result, if none is a delay system.

    Examples
    --------
    >>> import control_delay_bt as cd
    >>> print(cd.parallel(1, cd.delay(2)).dcgain())
    2.0
    """
    return _joined(ct.parallel, sys, kwargs)


def append(*sys: Any, **kwargs: Any) -> Any:
    """Place systems side by side, unconnected.

    Parameters
    ----------
    *sys : system, array or float
        The systems, in the order of the diagonal.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    DelayStateSpace
        Or python-control's own result, if none is a delay system.

    Examples
    --------
    >>> import control as ct, control_delay_bt as cd
    >>> cd.append(ct.tf(1, [1, 1]), cd.delay(2)).shape
    (2, 2)
    """
    return _joined(ct.append, sys, kwargs)


def _joined(function: Callable[..., Any], systems: Sequence[Any], names: dict[str, Any]) -> Any:
    if not systems:
        raise TypeError(f"{function.__name__} needs at least one system.")
    return function(*_alike(systems), **names)


def _alike(systems: Sequence[Any]) -> list[Any]:
    """Make all fresh delay systems if one is; python-control renames its result in place."""
    if not any(isinstance(system, DelayStateSpace) for system in systems):
        return list(systems)
    return [wrap(realization_of(system, f"sys{k}")) for k, system in enumerate(systems, 1)]
