"""Expands a smooth kernel into the profiles of its span, to rounding."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.fft import dct

from .._linalg.matrices import EPS, Array

#: The highest degree of an expansion.
MAX_DEGREE = 256
#: The values of a kernel may be this noisy, beside its largest.
_NOISE = 1e-13
#: A small kernel is sampled finely at once, so that no narrow feature is missed. A large one
#: starts with as many points as give this many numbers.
_FIRST_NUMBERS, _LEAST_POINTS = 4_000_000, 32


class RoughKernelError(ValueError):
    """No polynomial within the limit on the degree matches the kernel to rounding."""


def expansion(kernel: Callable[[Array], Array], span: tuple[float, float], entries: int) -> Array:
    """Return the coefficients of the profiles, with shape (degree + 1, `entries`).

    `kernel` gives an array of shape (k, `entries`) for k points inside the span. Each entry is
    held to the rounding of its own largest value, or to its noise.
    """
    (start, end), count = span, 2 * MAX_DEGREE
    while count > _LEAST_POINTS and count * entries > _FIRST_NUMBERS:
        count //= 2
    while True:
        values = kernel(start + (end - start) * (1 + _chebyshev_points(count)) / 2)
        series = dct(values, axis=0) / count
        series[0] /= 2
        sizes, noise = np.abs(values).max(axis=0), np.abs(series[count // 2 :]).max(axis=0)
        last = count >= 2 * MAX_DEGREE
        if np.all(noise <= (_NOISE * sizes.max(initial=0.0) if last else 4 * EPS * sizes)):
            break
        if last:
            raise RoughKernelError(f"{noise.max() / sizes.max():.0e}")
        count *= 2
    significant = np.abs(series) > np.maximum(EPS * sizes, 2 * noise)
    # A term of an entry counts if it, or a later one, stands out.
    kept = np.logical_or.accumulate(significant[::-1], axis=0)[::-1]
    count = max(1, int(kept.any(axis=1).sum()))
    nodes, kept = _chebyshev_points(count), kept[:count]
    values = chebyshev.chebvander(nodes, count - 1) @ (series[:count] * kept)
    coefficients = np.linalg.solve(legendre.legvander(nodes, count - 1), values)
    return (end - start) * coefficients * (kept & (np.abs(coefficients) > EPS * sizes))


def _chebyshev_points(count: int) -> Array:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)
