"""Gives a stable model the DC gain of the plant: through D, or where D must stay, without it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._frequency.peak import Response
from .._linalg.matrices import Array
from .._model.rational import Rational

#: A DC gain is matched if it is off by less than this share of the gains involved.
_MATCHED = 1e-11


def with_dcgain(model: Rational, response: Response) -> Rational:
    """Adjust D so that the DC gain is that of the response, to the last digits."""
    return replace(model, D=model.D + (response.values[0].real - _dcgain(model)))


def matched_through_ports(model: Rational, hsv: Array, dcgain: Array) -> list[Rational]:
    """Return those of two models, one with another C and one with another B, that have `dcgain`.

    `model` is balanced with the Gramians diag(`hsv`), so each change is the least in the
    weighted H2 norm.
    """
    scale, missing = 1 / np.sqrt(hsv), dcgain - _dcgain(model)
    reached = scale[:, None] * np.linalg.solve(-model.A, model.B)
    seen = scale * np.linalg.solve(-model.A.T, model.C.T).T
    models = [
        replace(model, C=model.C + missing @ np.linalg.pinv(reached) * scale),
        replace(model, B=model.B + scale[:, None] * np.linalg.pinv(seen) @ missing),
    ]
    allowed = _MATCHED * np.abs([dcgain, missing]).max()
    return [model for model in models if np.abs(dcgain - _dcgain(model)).max() <= allowed]


def matched_through_lags(
    truncation: Callable[[int], Rational | None], order: int, dcgain: Array, omega: Array
) -> list[Rational]:
    """Return shorter truncations, filled up to `order` by lags that carry the missing DC gain.

    This works also where a truncation leaves a whole channel out. There is one model for each of
    some of the rates `omega`, and none if the order is too low.
    """
    for count in range(1, min(order, *dcgain.shape) + 1):
        if (model := truncation(order - count)) is None:
            continue
        U, values, Vt = np.linalg.svd(dcgain - _dcgain(model))
        if values[count:].max(initial=0.0) <= _MATCHED * max(values[0], np.abs(dcgain).max()):
            C = U[:, :count] * values[:count]
            return [
                model + Rational(-rate * np.eye(count), rate * Vt[:count], C, 0 * dcgain)
                for rate in np.geomspace(omega[1], omega[-1], 20)
            ]
    return []


def _dcgain(model: Rational) -> Array:
    return model.D - model.C @ np.linalg.solve(model.A, model.B)
