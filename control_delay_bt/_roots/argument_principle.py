"""The argument principle: follows det Delta along a path, in steps that skip no root."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg.matrices import Array
from .._model.realization import Realization
from .determinant import Samples, nearest_branch, point_limit, sample

#: Where rounding changes det Delta by this share, the point is a root as far as we can tell.
NOISE_LIMIT = 1e-3
#: A step may be as long as the distance to the nearest root: no root fits in between.
_MAX_STEP = 1.0
#: A root between two samples would change step * f'/f by at least 4.
_MAX_SLOPE_CHANGE = 2.0
#: Largest gap between the change of log f and its trapezoidal prediction, far below 2 pi.
_MAX_MISMATCH = 0.5
#: Halving a step this often takes it from any length to rounding.
_MAX_ROUNDS = 120


class RootOnPathError(ArithmeticError):
    """A root lies on the path, to working precision."""

    def __init__(self, point: complex) -> None:
        super().__init__(point)
        self.point = point


class TooManyRootsError(ValueError):
    """The region holds more roots, or lies close to more, than the stated limit."""


def follow(
    system: Realization, path: Array, tolerant: bool = False, most: int | None = None
) -> Samples:
    """Refine the polygon `path`, and return samples on it whose `log` is continuous.

    A root on the path raises RootOnPathError; if `tolerant`, it is stepped over. Needing more
    than `most` samples, by default what the system's size allows, raises TooManyRootsError.
    """
    most = most or point_limit(system)
    gaps = np.abs(np.diff(path))
    samples = sample(system, path, np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)))
    for _ in range(_MAX_ROUNDS):
        step = np.diff(samples.points)
        noisy = samples.noise > NOISE_LIMIT
        with np.errstate(all="ignore"):
            change, pieces = _inspect(samples, step, noisy)
        if pieces.sum() > most:
            raise TooManyRootsError(
                f"Too many characteristic roots lie near the path to follow: it would take more "
                f"than the limit of {most:,} evaluations at this system size."
            )
        if noisy.any() and not tolerant:
            raise RootOnPathError(samples.points[np.argmax(samples.noise)])
        if np.all(pieces == 1):
            angle = samples.log[0].imag + np.append(0, np.cumsum(change))
            log = samples.log.copy()
            log.imag = nearest_branch(log.imag, angle)
            return replace(samples, log=log)
        # Estimates from a coarse step are rough, so large ones are approached in stages.
        pieces = np.minimum(pieces, 32).astype(int)
        points = subdivided(samples.points, pieces)
        new = np.ones(len(points), dtype=bool)
        new[np.append(0, np.cumsum(pieces))] = False
        fresh = sample(system, points[new], np.repeat(np.abs(step) / pieces, pieces - 1))
        order = np.argsort(np.concatenate([np.flatnonzero(~new), np.flatnonzero(new)]))
        samples = Samples.joined([samples, fresh])[order]
    raise RootOnPathError(samples.points[np.argmax(samples.nearness)])


def winding(system: Realization, path: Array) -> float:
    """Return the change of the argument of det Delta along `path`, in turns."""
    log = follow(system, path).log
    return float(log[-1].imag - log[0].imag) / (2 * np.pi)


def subdivided(points: Array, pieces: Array) -> Array:
    """Cut the gap after each point into that many equal pieces."""
    starts = np.cumsum(pieces) - pieces
    within = np.arange(pieces.sum()) - np.repeat(starts, pieces)
    inner = np.repeat(points[:-1], pieces) + within * np.repeat(np.diff(points) / pieces, pieces)
    return np.append(inner, points[-1:])


def _inspect(samples: Samples, step: Array, noisy: Array) -> tuple[Array, Array]:
    """Return the change of argument over each step, and into how many pieces to cut it."""
    length, slope = np.abs(step), samples.slope
    nearness = np.where(noisy, np.inf, samples.nearness)
    predicted = step * (slope[1:] + slope[:-1]) / 2
    blind = noisy[1:] | noisy[:-1]
    predicted[blind] = 0
    change = nearest_branch(np.diff(samples.log.imag), predicted.imag)
    mismatch = np.hypot(np.diff(samples.log.real) - predicted.real, change - predicted.imag)
    accepted = (
        (length * np.maximum(nearness[1:], nearness[:-1]) <= _MAX_STEP)
        & (length * np.abs(np.diff(slope)) <= _MAX_SLOPE_CHANGE)
        & (mismatch <= _MAX_MISMATCH)
    )
    least_noise = np.minimum(samples.noise[1:], samples.noise[:-1])
    # Beside a root on the path, stop once both ends are near the noise or the step is rounding.
    tiny = length <= 1e-14 * np.maximum(np.abs(samples.points[1:]), 1e-12 * length.sum())
    accepted |= blind & ((least_noise > 1e-3 * NOISE_LIMIT) | tiny)
    needed = np.ceil(length * np.minimum(nearness[1:], nearness[:-1]) / _MAX_STEP)
    return change, np.where(accepted, 1, np.where(blind, 2, np.maximum(needed, 2)))
