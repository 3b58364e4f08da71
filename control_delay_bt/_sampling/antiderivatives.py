"""The exact recurrence of a system whose kernels have a low degree, as a moving average has.

Integration by parts turns such a term into repeated integrals of its signal, read at the two ends
of the span. That system has only lumped delays, so it is sampled by matrix exponentials, however
large it is and however fast its modes are. The integrators are then divided out of the recurrence,
which leaves finite sums over the span and no mode at 1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from .._kernels.lags import Profile, Span
from .._linalg.matrices import Array
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization
from .channels import channels_of
from .exact import exact_recurrence, reachability
from .holds import Hold
from .retiming import has_delay_in_a_loop
from .windows import in_series

#: The largest cancellation between the ends of the spans along a path, and the highest degree.
_MAX_CANCELLATION, _MAX_DEGREE = 1e4, 4


def recurrence_by_parts(system: Realization, hold: Hold) -> Realization | None:
    """Return the recurrence for x[k] = x(k), or None if this way would cost too many digits.

    The system has E = I, its time in samples, and no delay inside a loop.
    """
    n, (p, m) = system.nstates, system.D.shape
    A, B, C = (part - part.lumped for part in (system.A, system.B, system.C))
    spread = DelayedMatrix.block([[A, B], [C, DelayedMatrix.zeros(p, m)]])
    if max(map(len, spread.kernels.values())) > _MAX_DEGREE + 1:
        return None
    parts = [_by_parts(span, matrices) for span, matrices in spread.kernels.items()]
    ends = DelayedMatrix.block([[part.ends for part in parts]])
    lengths = np.concatenate([part.lengths for part in parts])
    # Each channel feeds the first integrator of its chain, and each integrator the next.
    chains = DelayedMatrix.constant(scipy.linalg.block_diag(*(np.eye(k, k=-1) for k in lengths)))
    first = scipy.linalg.block_diag(*(np.eye(k, 1) for k in lengths))
    feed = DelayedMatrix.constant(first @ np.vstack([part.channels for part in parts]))
    lumped = Realization(
        DelayedMatrix.block([[system.A.lumped, ends[:n, :]], [feed[:, :n], chains]]),
        DelayedMatrix.block([[system.B.lumped], [feed[:, n:]]]),
        DelayedMatrix.block([[system.C.lumped, ends[n:, :]]]),
        system.D,
    )
    if has_delay_in_a_loop(lumped):  # channels that are shared can close one in appearance
        return None
    own, firsts = np.concatenate([part.cancellation for part in parts]), n + first.argmax(axis=0)
    upstream = reachability(lumped.A.magnitude())[np.ix_(firsts, firsts)] - np.eye(len(own))
    # The cancellations multiply along a path, so the channels upstream are taken first.
    total = own.copy()
    for channel in np.argsort(upstream.sum(axis=1)):
        total[channel] *= (upstream[channel] * total).max(initial=1.0)
        if total[channel] > _MAX_CANCELLATION:
            return None
    recurrence = exact_recurrence(lumped, hold)
    for length in reversed(lengths):
        recurrence = _without_last_chain(recurrence, length)
    return recurrence


class _ByParts(NamedTuple):
    """The terms of one span, as chains of integrators."""

    #: For each chain, the combination of the states and inputs that it integrates.
    channels: Array
    lengths: Array
    #: By what factor the terms that read each chain can exceed their sum.
    cancellation: Array
    #: The terms that read the integrators, at the two ends of the span.
    ends: DelayedMatrix


def _by_parts(span: Span, matrices: list[Array]) -> _ByParts:
    # No signal may pass for rounding because of its unit.
    units = np.abs(matrices).max(axis=(0, 1))
    scaled = [(Profile(*span, k), m / np.where(units, units, 1)) for k, m in enumerate(matrices)]
    R, factors = channels_of(DelayedMatrix(scaled, matrices[0].shape))
    length = span[1] - span[0]
    series = np.array(factors.kernels[span]) / length
    lengths = (np.arange(1, len(series) + 1)[:, None] * series.any(axis=1)).max(axis=0, initial=1)
    size, bound = length * np.abs(series).sum(axis=0), np.zeros(factors.shape)
    firsts, ends = np.cumsum(lengths) - lengths, np.zeros((2, len(size), lengths.sum()))
    for order in range(len(series)):
        bound += np.abs(series).sum(axis=0) * (length + 1) ** (order + 1) / math.factorial(order)
        used = lengths > order
        for term, side in zip(ends, (-1.0, 1.0), strict=True):
            term[:, firsts[used] + order] = -side * legendre.legval(side, series)[:, used]
        series = legendre.legder(series, scl=2 / length)
    cancellation = (bound / np.where(size > 0, size, 1)).max(axis=0)
    terms = DelayedMatrix(zip(span, ends, strict=True), (len(size), lengths.sum()))
    return _ByParts(R * units, lengths, cancellation, terms)


def _without_last_chain(recurrence: Realization, length: int) -> Realization:
    """Remove the last states q, for which q[k+1] = N q[k] + r[k], in favour of past values of r."""
    x, q = slice(recurrence.nstates - length), slice(recurrence.nstates - length, None)
    A, B, C, D = recurrence.A, recurrence.B, recurrence.C, recurrence.D
    states, outputs = (_quotient(reader, A.instantaneous[q, q]) for reader in (A[x, q], C[:, q]))
    n, p = recurrence.nstates - length, recurrence.noutputs
    return Realization(
        A[x, x] + in_series(states, A[q, x], n),
        B[x, :] + in_series(states, B[q, :], n),
        C[:, x] + in_series(outputs, A[q, x], p),
        D + in_series(outputs, B[q, :], p),
    )


def _quotient(reader: DelayedMatrix, N: Array) -> list[tuple[int, Array]]:
    """Return the terms of W, where `reader` is W (z I - N). Its remainder is only rounding."""
    last = np.zeros(reader.shape[0], dtype=int)
    for back, term in reader.terms.items():
        last[term.any(axis=1)] = back
    terms, term = [], np.zeros(reader.shape)
    for back in range(last.max(initial=0)):
        term = (reader.terms.get(back, 0) + term @ N) * (back < last)[:, None]
        if term.any():
            terms.append((back + 1, term))
    return terms
