"""From guesses to roots of the exact equation, each as often as its multiplicity."""

from __future__ import annotations

from math import fsum

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._linalg.matrices import EPS, Array
from .._model.delayed_matrix import delay_rate
from .._model.realization import Realization
from .argument_principle import NOISE_LIMIT
from .determinant import sample

_MAX_ITERATIONS = 30
#: Newton's method has converged once a step is this small beside the root's own scale.
_CONVERGED = 1e-11
#: A sparse determinant has no estimate of its rounding. Points this close may then be one root.
_CLUSTER = 1e-5
#: The distances, beside that over which det Delta varies, from which a root is looked at.
_VIEWS = (1e-5, 1e-3, 3e-2, 0.4)
#: With less rounding than this, a sample of det Delta is well away from every root.
_CLEAR = 1e-2 * NOISE_LIMIT
_CIRCLE_POINTS = 32
#: Most roots that the moments on one circle can tell apart.
_MAX_MOMENTS = 8


def newton(block: Realization, guesses: Array) -> Array:
    """Return the roots that the guesses lead to, reflected into Im s >= 0; the rest is dropped.

    This is Newton's method on f/f', which converges quadratically at any multiplicity. It ends
    where the step vanishes, or where f is as small as its rounding. Each such point must then
    pass `multiplicities`.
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
        usable = np.isfinite(step) & (found.noise < 1)
        at_root = ~(found.noise <= NOISE_LIMIT)
        # Within rounding of a root the step is noise too, and is taken only if it is short.
        usable &= ~at_root | (np.abs(step) < _VIEWS[0] * _reach(block, points[active]))
        points[active[usable]] += step[usable]
        spacing[active[usable]] = np.abs(step[usable])
        at_root |= usable & (np.abs(step) <= _CONVERGED * _scale(block, points[active]))
        done[active[at_root]] = True
        active = active[usable & ~at_root]
    roots = points[done][multiplicities(block, points[done]) > 0.5]
    return roots.real + 1j * np.abs(roots.imag)


def multiplicities(block: Realization, points: Array) -> Array:
    """Return about how many roots lie at each point, and 0 if the equation confirms none.

    A small f proves nothing far to the left, where huge terms cancel and all is rounding. So f is
    looked at from both sides, from as near as it is clear of rounding: beside k roots,
    f'/f is k over the distance.
    """
    counts, waiting = np.zeros(len(points)), np.arange(len(points))
    for view in _VIEWS:
        if waiting.size == 0:
            break
        offset = view * _reach(block, points[waiting]) * np.exp(0.7j)
        both = np.append(points[waiting] + offset, points[waiting] - offset)
        found = sample(block, both, np.tile(np.abs(offset), 2))
        clear = np.all(found.noise.reshape(2, -1) <= NOISE_LIMIT, axis=0)
        slopes = found.slope.reshape(2, -1)[:, clear]
        counts[waiting[clear]] = ((slopes[0] - slopes[1]) * offset[clear]).real / 2
        waiting = waiting[~clear]
    return np.nan_to_num(counts, nan=0.0, posinf=0.0)


def with_multiplicity(block: Realization, points: Array, thorough: bool = False) -> Array:
    """Return the roots at or very near `points` (Im s >= 0), with conjugates and multiplicity.

    Points that rounding does not tell apart form a cluster. Unless it is plainly one simple root,
    and the call is not `thorough`, a circle round it decides what it holds.
    """
    points = points[_distinct(points, 100 * _CONVERGED * _scale(block, points))]
    label, real = _clusters(block, points)
    simple = np.abs(multiplicities(block, points) - 1) < 0.1
    roots = [np.empty(0, dtype=complex)]
    for k in np.unique(label):
        members, on_real_axis = points[label == k], real[label == k].any()
        centre = complex(members.real.mean() if on_real_axis else members.mean())
        inside = None
        if thorough or not simple[label == k].all():
            others = np.append(points[label != k], [] if on_real_axis else centre.conjugate())
            gap = np.abs(others - centre).min(initial=np.inf)
            # A wide circle keeps clear of rounding, but finite differences need a narrow one.
            width = _VIEWS[-2] / 3 if block.sparse else 2 * _VIEWS[-1]
            radius = min(gap / 3, width * _reach(block, np.array([centre]))[0])
            inside = _inside_circle(block, centre, radius)
        inside = np.array([centre]) if inside is None else inside
        roots += [inside] if on_real_axis else [inside, inside.conjugate()]
    return np.concatenate(roots)


def _clusters(block: Realization, points: Array) -> tuple[Array, Array]:
    """Label the points by cluster, and tell which are in one with their own conjugate."""
    count = len(points)
    first, second = np.triu_indices(count)
    other = np.where(first == second, points[second].conjugate(), points[second])
    gaps = np.abs(points[first] - other)
    linked = gaps <= (_CLUSTER if block.sparse else 100 * _CONVERGED) * _scale(block, other)
    near = ~linked & (gaps <= _VIEWS[-1] * _reach(block, other)) & (not block.sparse)
    # Off the middle, where a third root might happen to lie.
    between = points[first[near]] + 0.4371 * (other - points[first])[near]
    linked[near] = sample(block, between, 0.0).noise > _CLEAR
    graph = sp.csr_array((linked, (first, second)), (count, count))
    graph.eliminate_zeros()
    return connected_components(graph, directed=False)[1], linked[first == second]


def _distinct(points: Array, tolerance: Array) -> Array:
    """Mark the points that repeat no earlier one."""
    return ~np.tril(np.abs(points[:, None] - points) <= tolerance, -1).any(axis=1)


def _inside_circle(block: Realization, centre: complex, radius: float) -> Array | None:
    """Return the roots at `centre` from the moments of f'/f on a circle; None if unclear.

    The circle shrinks until it holds only roots that it cannot tell apart, which are returned as
    their mean. If it runs into rounding first, the moments of the last clear circle decide.
    """
    circle = np.exp(2j * np.pi * (np.arange(_CIRCLE_POINTS) + 0.5) / _CIRCLE_POINTS)
    roots = None
    for _ in range(8):
        found = sample(block, centre + radius * circle, radius / 30)
        if not found.noise.max() <= NOISE_LIMIT:
            break
        weights = radius * circle * found.slope / _CIRCLE_POINTS
        count = round(weights.sum().real)
        rounding = found.noise.max() + _CIRCLE_POINTS * EPS
        error = abs(weights.sum() - count)
        # Otherwise a root that nobody guessed is near the circle.
        if error <= (1e-3 if block.sparse else max(30 * count * rounding, 1e-12)):
            if count == 0:
                return np.empty(0, dtype=complex) if roots is None else roots
            mean = weights @ circle / count
            powers = range(1, min(count, _MAX_MOMENTS) + 1)
            sums = np.array([weights @ (circle - mean) ** k for k in powers])
            mean = mean if centre.imag else mean.real
            if np.abs(sums).max() <= 30 * count * (error + rounding):
                return np.full(count, centre + radius * mean, dtype=complex)
            if count <= _MAX_MOMENTS:
                offsets = _from_power_sums(sums if centre.imag else sums.real)
                roots = centre + radius * (mean + _merged(offsets, count * (error + rounding)))
        radius /= 4
    return roots


def _from_power_sums(sums: Array) -> Array:
    """Return the numbers whose first powers have these sums, by Newton's identities."""
    coefficients = [1.0]
    for k in range(1, len(sums) + 1):
        coefficients.append(-np.dot(sums[:k], coefficients[::-1]) / k)
    return np.roots(coefficients) + 0j


def _merged(numbers: Array, allowed: float) -> Array:
    """Replace the widest clusters by their means that change no power sum by over `allowed`."""
    gaps, powers = np.abs(numbers[:, None] - numbers), np.arange(1, len(numbers) + 1)[:, None]
    for width in np.unique(gaps)[::-1]:
        label = connected_components(gaps <= width, directed=False)[1]
        clusters = (numbers[label == k] for k in label)
        # Exact sums keep the mean of conjugates real.
        means = np.array([complex(fsum(x.real), fsum(x.imag)) / len(x) for x in clusters])
        if np.abs((means**powers - numbers**powers).sum(axis=1)).max() <= allowed:
            return means
    return numbers


def _scale(block: Realization, points: Array) -> Array:
    """Return the size beside which a root at each point is accurate."""
    return np.abs(points) + block.cached(_slow_rate)


def _reach(block: Realization, points: Array) -> Array:
    """Return the distance over which det Delta varies around each point, roots apart."""
    return np.minimum(_scale(block, points), delay_rate(*block.A.delays))


def _slow_rate(block: Realization) -> float:
    pull, mass = block.A.magnitude().sum(axis=1), abs(block.E).sum(axis=1)
    rates = pull[mass > 0] / mass[mass > 0]
    return float(rates[rates > 0].min(initial=delay_rate(*block.A.delays)))
