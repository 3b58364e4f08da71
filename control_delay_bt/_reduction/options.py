"""The options of a reduction, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._adi.iteration import MAX_SHIFTS
from .._adi.shifts import parse_shifts
from .._checks import one_of, positive_number, real_number, whole_number
from .._linalg.matrices import Array
from .._model.realization import Realization

#: The default of `max_order`, and the most that it can be.
DEFAULT_MAX_ORDER, ORDER_LIMIT = 200, 1000
#: The tolerance when neither an order nor a tolerance is given.
DEFAULT_RTOL = 1e-2
#: The same with a controller: the loop mismatch that keeps S within about 5% of the model's.
DEFAULT_MISMATCH = 0.05


@dataclass(frozen=True, eq=False)
class Options:
    """`orders` is empty exactly when a tolerance decides."""

    orders: list[int]
    method: str = "truncate"
    atol: float = 0.0
    rtol: float = 0.0
    band: tuple[float, float] | None = None
    shifts: str | Array = "adaptive"
    stopping: str = "error"
    max_order: int = DEFAULT_MAX_ORDER
    output_weight: Realization | None = None
    input_weight: Realization | None = None
    controller: Realization | None = None
    #: Whether the tolerance is only the default, so that missing it is no error.
    best_effort: bool = False

    @property
    def is_weighted(self) -> bool:
        return bool(self.output_weight or self.input_weight or self.controller)


def parse_order(order: Any, name: str, max_order: int) -> int:
    """Return one order, which must not be above `max_order`."""
    order = whole_number(order, name)
    if order > max_order:
        raise ValueError(
            f"{name} = {order} is above the limit max_order = {max_order}. Raise max_order, to at "
            f"most {ORDER_LIMIT}, or ask for a lower order."
        )
    return order


def parse_options(
    orders: Any,
    method: Any,
    atol: Any,
    rtol: Any,
    omega_limits: Any,
    shifts: Any,
    stopping: Any,
    max_order: Any,
    weights: tuple[Realization | None, Realization | None],
    controller: Realization | None,
    name: str,
) -> Options:
    """Check the arguments of balred_delay; `name` is that of its `orders`."""
    max_order = whole_number(max_order, "max_order", 1, ORDER_LIMIT)
    listed = (
        []
        if orders is None
        else list(orders)
        if np.iterable(orders) and not isinstance(orders, str)
        else [orders]
    )
    if orders is not None and not listed:
        raise ValueError(f"{name} is empty; give an order, a list of orders, or a tolerance.")
    if listed and (atol is not None or rtol is not None):
        raise ValueError(f"Give either {name} or a tolerance (atol, rtol), not both.")
    best_effort = not listed and atol is None and rtol is None
    if best_effort:
        atol, rtol = (DEFAULT_MISMATCH, None) if controller else (None, DEFAULT_RTOL)
    if not (isinstance(shifts, str) and shifts in ("adaptive", "roots")):
        shifts = parse_shifts(shifts)
        if len(shifts) + np.count_nonzero(shifts.imag) > MAX_SHIFTS:
            raise ValueError(f"shifts holds more than the limit of {MAX_SHIFTS} values.")
    tolerances = [
        0.0 if x is None else real_number(x, k) for x, k in ((atol, "atol"), (rtol, "rtol"))
    ]
    if not listed and (min(tolerances) < 0 or max(tolerances) == 0):
        raise ValueError(f"atol and rtol must be positive, got atol={atol!r} and rtol={rtol!r}.")
    options = Options(
        [parse_order(order, name, max_order) for order in listed],
        one_of(method, "method", ("truncate", "matchdc", "minimax")),
        tolerances[0],
        tolerances[1],
        None if omega_limits is None else _parse_band(omega_limits),
        shifts,
        one_of(stopping, "stopping", ("error", "nested")),
        max_order,
        *weights,
        controller,
        best_effort,
    )
    if controller and any(weights):
        raise ValueError(
            "Give either weight or controller, not both: a controller K stands for the weight "
            "K (I + G K)^-1. To weigh that further, build the product and give it as weight."
        )
    if options.is_weighted and options.band:
        raise ValueError(
            "omega_limits cannot be combined with weight or controller: each says which "
            "frequencies matter. Leave one out, or put a band-pass filter into the weight."
        )
    if options.is_weighted and stopping == "nested":
        raise ValueError(
            "stopping='nested' judges the unweighted error, so it cannot be combined with weight "
            "or controller. Leave it out."
        )
    uses_adi = options.stopping == "nested" or not isinstance(shifts, str) or shifts == "roots"
    if options.band and uses_adi:
        raise ValueError("omega_limits fits a model without ADI; leave out shifts and stopping.")
    if options.band and method == "matchdc" and options.band[0] > 0:
        raise ValueError("method='matchdc' needs omega_limits that start at 0.")
    return options


def _parse_band(limits: Any) -> tuple[float, float]:
    if np.shape(np.array(limits, dtype=object)) != (2,):
        raise ValueError(f"omega_limits must be a pair (low, high), got {limits!r}.")
    low, high = (
        real_number(limits[0], "omega_limits[0]"),
        positive_number(limits[1], "omega_limits[1]"),
    )
    if not 0 <= low < high:
        raise ValueError(f"omega_limits must satisfy 0 <= low < high, got {limits!r}.")
    return low, high
