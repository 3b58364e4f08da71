"""From guesses to roots of the exact equation, each as often as its multiplicity."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._linalg.matrices import EPS, Array
from .._model.realization import Realization
from .contour import NOISE_LIMIT
from .determinant import sample

_MAX_ITERATIONS = 30
#: Newton's method has converged once a step is this small beside the root's own scale.
_CONVERGED = 1e-11
#: Points closer than this, relatively, may be one root; a contour around them decides.
_CLUSTER = 1e-5
_CIRCLE_POINTS = 32
#: Most roots that the moments on one circle can tell apart.
_MAX_MOMENTS = 8


def newton(block: Realization, guesses: Array) -> Array:
    """Return the roots that the guesses lead to, reflected into Im s >= 0; the rest is dropped.

    This is Newton's method on f/f', which converges quadratically at any multiplicity.
    """
    points = np.array(guesses, dtype=complex)
    done, active = np.zeros(len(points), dtype=bool), np.arange(len(points))
    spacing = 1e-2 * _scale(block, points)
    for _ in range(_MAX_ITERATIONS):
        if active.size == 0:
            break
        found = sample(block, points[active], spacing[active])
        with np.errstate(all="ignore"):
            step = found.slope / found.curvature
            # Far from every root the step means nothing, and noise there is overflow.
            usable = np.isfinite(step) & (found.noise < 1)
            at_root = (found.noise > NOISE_LIMIT) & (found.log.real < np.inf)
            at_root &= np.abs(points[active]) * max(block.A.delays, default=0) < 1e-6 / EPS
        points[active[usable]] += step[usable]
        spacing[active[usable]] = np.abs(step[usable])
        small = usable & (np.abs(step) <= _CONVERGED * _scale(block, points[active]))
        # The step also vanishes where f' does. At a root, f'/f times the step is its multiplicity.
        at_root[small] |= np.abs(found.slope[small] * step[small]) > 0.5
        done[active[at_root]] = True
        active = active[usable & ~small & ~at_root]
    roots = points[done]
    return roots.real + 1j * np.abs(roots.imag)


def with_multiplicity(block: Realization, points: Array, thorough: bool = False) -> Array:
    """Return the roots at or very near `points` (Im s >= 0), with conjugates and multiplicity.

    A lone point is taken as a simple root unless `thorough`.
    """
    scale = _scale(block, points)
    points = np.where(points.imag <= _CLUSTER * _CLUSTER * scale, points.real, points)
    close = np.abs(points[:, None] - points) <= _CLUSTER * np.maximum(scale[:, None], scale)
    count, label = connected_components(sp.csr_array(close), directed=False)
    roots = [np.empty(0, dtype=complex)]
    for k in range(count):
        members, size = points[label == k], scale[label == k].max()
        centre = members.mean()
        real = members.imag.min() <= _CLUSTER * size
        centre = complex(centre.real) if real else centre
        inside = None
        if thorough or len(members) > 1 or (real and members[0].imag):
            others = np.append(points[label != k], [] if real else centre.conjugate())
            gap = np.abs(others - centre).min(initial=np.inf)
            inside = _inside_circle(block, centre, min(gap / 3, 1e-2 * size))
        if inside is None:
            inside = _distinct(members, 100 * _CONVERGED * size)
            roots += [inside, inside[inside.imag > 0].conjugate()]
        else:
            roots += [inside] if real else [inside, inside.conjugate()]
    return np.concatenate(roots)


def _distinct(points: Array, tolerance: float) -> Array:
    earlier = np.tril(np.abs(points[:, None] - points) <= tolerance, -1)
    return points[~earlier.any(axis=1)]


def _inside_circle(block: Realization, centre: complex, radius: float) -> Array | None:
    """Return the roots in a circle from the moments of f'/f, or None if those are unclear."""
    circle = np.exp(2j * np.pi * (np.arange(_CIRCLE_POINTS) + 0.5) / _CIRCLE_POINTS)
    for _ in range(4):
        found = sample(block, centre + radius * circle, radius / 30)
        weights = radius * circle * found.slope / _CIRCLE_POINTS
        count = int(np.round(np.nan_to_num(weights.sum().real)))
        error = abs(weights.sum() - count) + found.noise.max() + _CIRCLE_POINTS * EPS
        if error < (1e-3 if block.sparse else 1e-7) or (error < 1e-2 and found.noise.max() > 1e-9):
            break
        radius /= 4  # a root that nobody guessed is near the circle
    else:
        return None
    if count == 0:
        return np.empty(0, dtype=complex)
    mean = weights @ circle / count
    sums = [weights @ (circle - mean) ** k for k in range(1, min(count, _MAX_MOMENTS) + 1)]
    offsets = np.zeros(count, dtype=complex)
    if np.abs(sums).max() > 30 * count * error:
        if count > _MAX_MOMENTS:
            return None
        coefficients = [1.0 + 0j]  # Newton's identities
        for k in range(1, count + 1):
            coefficients.append(-np.dot(sums[:k], coefficients[::-1]) / k)
        offsets += np.roots(coefficients if centre.imag else np.real(coefficients))
    return centre + radius * ((mean if centre.imag else mean.real) + offsets)


def _scale(block: Realization, points: Array) -> Array:
    """Return the distance over which det Delta varies around each point, roots apart."""
    return np.abs(points) + block.cached(_slow_rate)


def _slow_rate(block: Realization) -> float:
    pull, mass = block.A.magnitude().sum(axis=1), abs(block.E).sum(axis=1)
    rates = pull[mass > 0] / mass[mass > 0]
    return float(rates.min(initial=1 / max(block.A.delays, default=1e-300)))
