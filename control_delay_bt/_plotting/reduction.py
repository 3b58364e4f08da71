"""The three panels of a reduction report."""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array
from .panels import Drawing, three_panels, with_legends


def draw_reduction(
    hsv: Array,
    order: int,
    omega: Array,
    gains: list[Array],
    error: float,
    bound: float,
    measure: str,
) -> Drawing:
    """Draw the Hankel values, the gains of plant and model, and the error, named `measure`."""
    lines, axes, figure = three_panels()
    values, responses, errors = axes[0]
    index = np.arange(1, len(hsv) + 1)
    shown = np.isfinite(hsv) & (hsv > 0) & (index <= order + max(order // 2, 4))
    lines[0, 0] = [
        *values.semilogy(
            index[shown & (index <= order)], hsv[shown & (index <= order)], "o", label="kept"
        ),
        *values.semilogy(
            index[shown & (index > order)],
            hsv[shown & (index > order)],
            "o",
            mfc="none",
            label="dropped",
        ),
    ]
    lines[0, 1] = [
        *responses.loglog(omega, gains[0], label="delay system"),
        *responses.loglog(omega, gains[1], "--", label=f"order {order}"),
    ]
    lines[0, 2] = [
        *errors.semilogx(omega, gains[2], label=f"{measure}, peak {error:.3g}"),
        errors.axhline(bound, color="k", linestyle=":", label=f"lower bound {bound:.3g}"),
    ]
    kind = "Hankel" if measure == "error" else "Weighted Hankel"
    values.set(title=f"{kind} singular values", xlabel="Index")
    values.xaxis.get_major_locator().set_params(integer=True)
    responses.set(title="Largest singular value", xlabel="Frequency")
    low, high = responses.get_ylim()
    if high < 10 * low:  # an all-pass would be drawn with its rounding magnified
        responses.set_ylim(low / 3, high * 3)
    errors.set(title=measure.capitalize(), xlabel="Frequency", ylim=(0, 1.3 * error or 1.0))
    return with_legends((lines, axes, figure))
