"""Recognises a loop whose predictor has made det Delta a polynomial, and finds its roots.

Far left of the axis the terms of such a determinant are huge and cancel, so that no contour there
can confirm that there are no other roots. On the axis it is easy to see that it is a polynomial.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._linalg.matrices import EPS, Array
from .._model.realization import Realization
from .determinant import Samples, sample
from .infinity import state_ranges

#: Most differential states, and the number of fits, each on the roots of the one before.
_MAX_DEGREE, _FITS = 30, 3
#: The polynomial must match det Delta to this many roundings, which must stay below this share.
_ROUNDINGS, _COARSEST = 30, 1e-4
#: Roots this close, relatively, are tried as one multiple root.
_CLUSTER = 1e-2
#: A root with less damping than this is left to the argument principle, which judges the axis.
_LEAST_DAMPING = 1e-3


def finite_spectrum(block: Realization, guesses: Array, left: float) -> Array | None:
    """Return the roots of a dense block, if det Delta is a polynomial with none near the axis.

    `guesses` has the scale of each root. At the real part `left` the delayed terms have their full
    size, so that a weak one cannot pass for none.
    """
    (x, v), rate = state_ranges(block), 1 / max(block.A.delays)
    if not 0 < x.stop <= _MAX_DEGREE:
        return None
    sign, size = np.linalg.slogdet(-block.A.instantaneous[v, v])
    leading = size + 1j * np.angle(sign)
    roots = -np.maximum(np.abs(guesses), rate) + 0j
    for _ in range(_FITS):
        scales = np.append(np.abs(roots), rate * np.array([1, 100]))
        omega = np.geomspace(scales.min() / 10, 10 * scales.max(), 30 + 4 * x.stop)
        samples = sample(block, 1j * np.append(omega, np.abs(roots.imag)), 0.0)
        if not samples.noise.max() < _COARSEST:
            return None
        roots = _fitted(
            samples, leading, np.abs(roots.real) + _LEAST_DAMPING * rate + 1j * roots.imag
        )
        if not _misfit(samples, leading, roots).max() < 1:
            return None
    if np.any(np.abs(roots.real) < _LEAST_DAMPING * np.maximum(np.abs(roots), rate)):
        return None
    # An error in a root counts against the distance to it, which the rounding of f does not show.
    farther = sample(block, left + 1j * rate * np.geomspace(1.3, 50, 8), 0.0)
    samples = Samples.joined([samples, farther])
    close = np.abs(roots[:, None] - roots) < _CLUSTER * np.abs(roots)
    for found in (close @ roots / close.sum(axis=1), roots):
        nearness = np.abs(found / (samples.points[:, None] - found)).sum(axis=1)
        allowed = _ROUNDINGS * (
            samples.noise + np.median(samples.noise) * nearness + EPS * abs(samples.log)
        )
        if np.all(_misfit(samples, leading, found) <= allowed):
            return _in_pairs(found)
    return None


def _misfit(samples: Samples, leading: complex, roots: Array) -> Array:
    """Return the relative difference between det Delta and the polynomial with these roots."""
    gap = samples.log - leading - np.log(samples.points[:, None] - roots).sum(axis=1)
    return np.abs(np.expm1(np.minimum(gap.real, 1) + 1j * gap.imag))


def _fitted(samples: Samples, leading: complex, poles: Array) -> Array:
    """Return the roots of the polynomial that fits best, given poles near their mirror images.

    Over the polynomial with the roots -`poles`, it is 1 plus a sum of orthonormal functions.
    """
    s = np.append(samples.points, samples.points.conjugate())[:, None]
    log = np.append(samples.log - leading, (samples.log - leading).conjugate())
    ratio = np.exp(log - np.log(s + poles).sum(axis=1))
    gains, turns = np.sqrt(2 * poles.real), (s - poles.conjugate()) / (s + poles)
    basis = gains / (s + poles) * np.cumprod(np.hstack([np.ones(s.shape), turns[:, :-1]]), axis=1)
    weights = 1 / (np.abs(ratio) * np.tile(samples.noise + EPS, 2))
    matrix = basis * weights[:, None]
    sizes = np.linalg.norm(matrix, axis=0)
    shares = np.linalg.lstsq(matrix / sizes, (ratio - 1) * weights, rcond=0)[0] / sizes
    chain = np.diag(poles) + np.triu(np.outer(gains, gains), 1)
    return np.linalg.eigvals(-chain - np.outer(shares, gains))


def _in_pairs(roots: Array) -> Array:
    """Make each root exactly real, or the conjugate of another."""
    partners = linear_sum_assignment(np.abs(roots[:, None] - roots.conjugate()))[1]
    roots = (roots + roots[partners].conjugate()) / 2
    return np.where(np.abs(roots.imag) < np.sqrt(EPS) * np.abs(roots), roots.real, roots)
