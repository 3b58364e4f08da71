"""The keys of a delayed matrix, and the factor that each stands for in the Laplace domain.

A number h stands for exp(-s h). A `Profile` stands for the transform of one Legendre polynomial on
a span, so that the profiles of a span add up to any smooth kernel. No factor has a pole, and none
exceeds 1 right of the imaginary axis.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from .._linalg.matrices import Array
from .legendre import times_position, transforms

#: Delays this close, relatively, differ by the rounding of a few sums (0.1 + 0.2 and 0.3).
SAME_DELAY = 1e-13

Span: TypeAlias = tuple[float, float]


@dataclass(frozen=True, order=True)
class Profile:
    """The kernel P_k(x) / (end - start), where x runs from -1 to 1 as theta runs over the span.

    It is no number, so code that takes it for a lumped delay fails instead of erring.
    """

    start: float
    end: float
    degree: int

    __array_ufunc__ = None

    @property
    def span(self) -> Span:
        return self.start, self.end

    @property
    def length(self) -> float:
        return self.end - self.start


Lag: TypeAlias = float | Profile


def earliest(lag: Lag) -> float:
    """Return the least delay of a term."""
    return lag.start if isinstance(lag, Profile) else lag


def latest(lag: Lag) -> float:
    """Return the greatest delay of a term."""
    return lag.end if isinstance(lag, Profile) else lag


def add_delays(first: float, second: float) -> float:
    """Return the sum, exactly zero where a delay and an advance cancel to rounding."""
    total = first + second
    return 0.0 if abs(total) <= SAME_DELAY * max(abs(first), abs(second)) else total


def shifted(lag: Lag, delay: float) -> Lag:
    """Return the key of the factor times exp(-s delay)."""
    if isinstance(lag, Profile):
        return Profile(add_delays(lag.start, delay), add_delays(lag.end, delay), lag.degree)
    return add_delays(lag, delay)


def by_span(lags: Iterable[Lag]) -> dict[Span, tuple[list[int], list[int]]]:
    """Return, for each span, the positions of its profiles among `lags`, and their degrees."""
    spans: dict[Span, tuple[list[int], list[int]]] = {}
    for position, lag in enumerate(lags):
        if isinstance(lag, Profile):
            positions, degrees = spans.setdefault(lag.span, ([], []))
            positions.append(position)
            degrees.append(lag.degree)
    return spans


@lru_cache(maxsize=256)
def _layout(lags: tuple[Lag, ...]) -> tuple[Array, dict[Span, tuple[list[int], list[int]]]]:
    return np.array([*map(latest, lags)], dtype=float), by_span(lags)


def factors(lags: Sequence[Lag], points: Array, orders: int = 1) -> Array:
    """Return the factors and their derivatives at k points, with shape (`orders`, k, terms)."""
    ends, spans = _layout(tuple(lags))
    values = np.exp(points[:, None] * -ends)[None]
    if orders > 1:
        values = values * (-ends) ** np.arange(orders)[:, None, None]
    for span, (positions, degrees) in spans.items():
        table = transforms(span, max(degrees) + orders, points)
        for order in range(orders):
            values[order][:, positions] = table[:, degrees]
            table = -table @ times_position(span, table.shape[1] - 1)
    return values


def factor_bound(lag: Lag, real_part: float) -> float:
    """Bound the modulus of a factor where Re s >= `real_part`."""
    if not isinstance(lag, Profile):
        return np.exp(-real_part * lag)
    return float(transforms(lag.span, 1, np.array([float(real_part)]))[0, 0])


def decay_bound(profile: Profile, real_part: float) -> float:
    """Bound the modulus of s times the factor of a profile, where Re s >= `real_part`.

    On the axis this is the bound |x j_k(x)| <= (1 + k)^(1/6) on a spherical Bessel function. Right
    of it the maximum principle carries the bound over, and left of it the kernel's symmetry does.
    """
    on_axis = 2 * (1 + profile.degree) ** (1 / 6) / profile.length
    return on_axis * np.exp(-real_part * (profile.start if real_part > 0 else profile.end))


def factor_errors(lags: Sequence[Lag], points: Array) -> Array:
    """Return the rounding errors of the factors over eps, with shape (k, terms).

    Rounding s h turns the phase of exp(-s h), which counts as an error in that term.
    """
    (ends, spans), size = _layout(tuple(lags)), np.abs(points)[:, None]
    errors = np.exp(points.real[:, None] * -ends)
    for (start, end), (positions, _) in spans.items():
        largest = np.maximum(errors[:, positions], np.exp(-start * points.real)[:, None])
        errors[:, positions] = 4 * largest / (1 + size * (end - start) / 2)
    return errors * (1 + size * ends)
