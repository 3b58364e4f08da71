"""What the delayed terms, lumped or distributed, read of a signal that is known on a mesh."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from .._kernels.lags import SAME_DELAY, Span
from .._kernels.legendre import gauss, points_of
from .._linalg.matrices import Array, Matrix
from .._model.delayed_matrix import CANCELLED, DelayedMatrix
from .mesh import EXACT_RADIANS, EXACT_STAGES, STRETCH, Mesh, pace_of

#: Quadrature points that are held at once.
_BATCH_POINTS = 100_000


def windows(matrix: DelayedMatrix, mesh: Mesh, times: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield the distributed terms at the `times` after a sample, as triples (j, W, M).

    Each adds the sum over r of kron(W[r], M[r]), times the signal at the nodes of the interval that
    lies j samples back. The integrals are exact to rounding on the mesh.
    """
    for span, matrices in matrix.kernels.items():
        series, factors = _separated(matrices)
        terms, longest = len(series), min(mesh.lengths.max() / (span[1] - span[0]), 1)
        if (
            terms > EXACT_STAGES
            and longest * pace_of(series, EXACT_STAGES) <= STRETCH * EXACT_RADIANS
        ):
            terms = EXACT_STAGES  # over one piece, the kernel has no higher degree
        count = (terms + mesh.stages) // 2
        first, last = math.floor(span[0] - times.max()) + 1, math.ceil(span[1] - times.min())
        for back in range(first, last + 1):
            weights = _weights(span, series, mesh, times[:, None] + (back - mesh.edges), count)
            if weights.any():
                yield back, weights, factors


def _separated(matrices: list[Array]) -> tuple[Array, Array]:
    """Return a kernel as few scalar kernels, whose series are columns, and the matrix of each."""
    stack = np.array(matrices)
    entries = stack[:, stack.any(axis=0)]
    vectors, sizes, _ = np.linalg.svd(entries / np.abs(entries).max(axis=0), full_matrices=False)
    series = vectors[:, sizes > CANCELLED]
    return series, np.tensordot(series.T, stack, 1)


def _weights(span: Span, series: Array, mesh: Mesh, ages: Array, count: int) -> Array:
    """Return the weights of the nodes, by `count` Gauss points on each piece.

    `ages` holds how long before each time each edge of the mesh lies.
    """
    start, end = span
    # As shares of the span, the parts add up to all of it, however short it is.
    shares = (ages - start) / (end - start)
    sliver = min(SAME_DELAY * end / (end - start), 0.25)
    shares = np.where(shares < sliver, 0, np.where(shares > 1 - sliver, 1, shares))
    weights = np.zeros((series.shape[1], len(ages), len(mesh.lengths), mesh.stages))
    overlaps = np.argwhere(np.diff(shares) < 0)
    whole = mesh.basis(points_of((1.0, 0.0), count))
    batch = max(1, _BATCH_POINTS // (count * series.shape[1]))
    for first in range(0, len(overlaps), batch):
        time, piece = overlaps[first : first + batch].T
        low, high = shares[time, piece + 1], shares[time, piece]
        points = points_of((low, high), count)
        kernel = legendre.legval(2 * points - 1, series) * np.outer(high - low, gauss(count)[1])
        # Most pieces lie wholly in the window, and those share their quadrature points.
        values, cut = kernel @ whole, (low == 0) | (high == 1)
        since = (ages[time, piece] - start)[cut, None] - (end - start) * points[cut]
        basis = mesh.basis(since / mesh.lengths[piece[cut], None])
        values[:, cut] = (kernel[:, cut].swapaxes(0, 1) @ basis).swapaxes(0, 1)
        weights[:, time, piece] = values
    return weights.reshape(len(weights), len(ages), -1)


def readings(matrix: DelayedMatrix, mesh: Mesh) -> Iterator[tuple[int, Matrix, Array]]:
    """Yield the terms at the nodes as triples (j, W, M): kron(W, M) reads j samples back."""
    for delay, term in matrix.lumped.terms.items():
        for back, rows in mesh.looking_back(delay):
            times, sides = mesh.times + (back - delay), mesh.inside + (back - delay)
            yield back, sp.diags_array(1.0 * rows) @ mesh.interpolation(times, sides), term
    for back, weights, factors in windows(matrix, mesh, mesh.times):
        for reading, term in zip(weights, factors, strict=True):
            yield back, reading, term


def at_sample(matrix: DelayedMatrix, mesh: Mesh) -> Iterator[tuple[int, Array]]:
    """Yield the distributed terms at a sample, as matrices on the signal j samples back."""
    for back, weights, factors in windows(matrix, mesh, np.zeros(1)):
        yield back, np.einsum("rk,rij->ikj", weights[:, 0], factors).reshape(matrix.shape[0], -1)


def in_series(
    terms: Iterable[tuple[int, Array]], signal: DelayedMatrix, rows: int
) -> DelayedMatrix:
    """Return the product of two sums over whole samples, each of which may have thousands."""
    terms = list(terms)
    if not terms or not signal.terms:
        return DelayedMatrix.zeros(rows, signal.shape[1])
    backs, stack = np.array(list(signal.terms), dtype=int), np.array(list(signal.terms.values()))
    total = np.zeros((max(j for j, _ in terms) + np.ptp(backs) + 1, rows, signal.shape[1]))
    for back, term in terms:
        total[back + backs - backs[0]] += term @ stack
    return DelayedMatrix(enumerate(total, backs[0]), (rows, signal.shape[1]))
