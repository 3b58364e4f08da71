"""Removes what a realization has and its transfer function lacks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from .._algebra.cancellation import undelayed_rates, without_mode
from .._algebra.minimal import AGREEMENT, reachable_part, same_response
from .._kernels.lags import add_delays
from .._linalg.matrices import Array, one_norm
from .._model.delayed_matrix import DelayedMatrix, distinct_delays
from .._model.descriptor import count_algebraic, is_proper, normal_form
from .._model.realization import Realization
from .._roots.argument_principle import TooManyRootsError
from .._roots.spectrum import BlockSpectrum
from .hidden_chains import without_hidden_chains

#: A relation between states may be off by this many times the tolerance before it is verified.
_BOLDNESS = 100.0
#: The search for a relation between delayed states solves for at most this many coefficients.
_MAX_COEFFICIENTS = 400


def connected_states(system: Realization) -> Array:
    """Return the states that lie on some path from an input to an output."""
    links = sp.csr_array(system.A.magnitude() + abs(system.E))

    def reached(graph: sp.csr_array, sources: Array) -> Array:
        # One more node, the last, stands for the signals.
        start = sp.csr_array(1.0 * sources[None])
        whole = sp.block_array([[graph, sp.csr_array((len(sources), 1))], [start, None]])
        return breadth_first_order(whole.tocsr(), len(sources), return_predecessors=False)[1:]

    if system.nstates == 0:
        return np.arange(0)
    driven = reached(links.T, system.B.magnitude().any(axis=1))
    return np.intersect1d(driven, reached(links, system.C.magnitude().any(axis=0)))


def restricted(system: Realization, states: Array) -> Realization:
    """Return the system with only these states and their equations."""
    if len(states) == system.nstates:
        return system
    A, B, C = system.A[states, states], system.B[states, :], system.C[:, states]
    return Realization(A, B, C, system.D, system.E[:, states][states, :])


def without_hidden_modes(system: Realization, tolerance: float = AGREEMENT) -> Realization:
    """Return the smallest realization found whose response is within `tolerance` of this one.

    Unconnected states go first, which is all that a large or improper system gets. The system
    then comes back unchanged unless one of these applies, each as often as it can: a factor of
    a difference equation cancels; the inputs reach only a subspace; one state is a combination of
    the others and their past, at lumped delays or else distributed; or the same holds of the
    transpose.
    """
    system = restricted(system, connected_states(system))
    if system.is_large or not is_proper(system):
        return system
    best = current = normal_form(system)
    while smaller := next(
        (x for x in _reductions(current, tolerance) if same_response(best, x, tolerance)), None
    ):
        current = normal_form(restricted(smaller, connected_states(smaller)))
    return system if current is best else current


def _reductions(normal: Realization, tolerance: float) -> Iterator[Realization]:
    """Yield smaller systems that should have the same response."""
    if (cancelled := without_hidden_chains(normal)) is not normal:
        yield cancelled
    for flip in (False, True):
        system = normal.T if flip else normal
        if (reached := reachable_part(system, tolerance)) is not system:
            yield reached.T if flip else reached
    for flip in () if normal.is_distributed else (False, True):
        for smaller in _without_a_mode(normal.T if flip else normal, _BOLDNESS * tolerance):
            yield smaller.T if flip else smaller
    for name in "ABCD":  # what rounding left of a delayed term that cancelled
        part = getattr(normal, name)
        for delay, matrix in part.lumped.delayed_terms.items():
            if one_norm(matrix) < tolerance * one_norm(part.magnitude()):
                rest = ((h, m) for h, m in part.terms.items() if h != delay)
                change: dict[str, Any] = {name: DelayedMatrix(rest, part.shape)}
                yield replace(normal, **change)
    for rate in _suspected_roots(normal):
        yield from without_mode(normal, rate, tolerance)


def _suspected_roots(normal: Realization) -> Iterator[complex]:
    """Yield the roots that may cancel against the delays, those that are cheaply found first."""
    if not normal.delays or count_algebraic(normal) == normal.nstates:
        return
    yield from undelayed_rates(normal)
    # Closing a loop round such a mode changes the eigenvalues, but leaves its root where it is.
    # Only an unstable one is worth the search.
    with suppress(TooManyRootsError, RuntimeError):
        spectrum = BlockSpectrum(normal)
        if normal.A.delays and spectrum.chain < 0 and not spectrum.stability(False).stable:
            roots = spectrum.roots(0.0)
            yield from np.unique(roots[roots.imag >= 0])[::-1]


def _without_a_mode(normal: Realization, threshold: float) -> Iterator[Realization]:
    """Yield the system less one mode, or pair of modes, that no input reaches.

    Such a mode at the rate r has a row w(s) = sum_d w_d exp(-s d) with w (r E - A) = 0 and
    w B = 0, whatever the factors exp(-s h) are. Then w E x stays zero, which gives one state in
    terms of the others. The rate must be an eigenvalue of the system without its delayed terms.
    """
    n, x = normal.nstates, slice(normal.nstates - count_algebraic(normal))
    size = one_norm(normal.A.magnitude()) or 1 / max(normal.delays, default=1.0)
    ports = normal.B.magnitude().max(axis=0, initial=0.0)
    B = normal.B @ np.diag(size / np.where(ports > 0, ports, 1.0))
    pencil = DelayedMatrix.block([[normal.A, B]])
    generic = pencil(2.1j / max(pencil.delays, default=1.0))
    mass = np.hstack([normal.E, np.zeros(B.shape)])
    for rate in undelayed_rates(normal):
        if scipy.linalg.svdvals(generic - rate * mass)[-1] > threshold * size:
            continue
        terms = {
            **pencil.terms,
            0.0: pencil.instantaneous - (rate if rate.imag else rate.real) * mass,
        }
        for lags in _lag_sets(pencil.delays, n):
            rows = _null_rows(terms, lags, threshold * size)[:, :, x]
            if len(rows):
                relation = _shortest(rows, threshold)
                yield from _substituted(normal, lags, relation, threshold)
                break


def _lag_sets(delays: list[float], nstates: int) -> Iterator[list[float]]:
    """Yield ever larger sets of delays that a relation between the states could hold."""
    lags = [0.0]
    for _ in range(4):
        yield lags
        moved = (add_delays(lag, sign * h) for lag in lags for h in delays for sign in (1, -1))
        longer = distinct_delays([*lags, *(lag for lag in moved if lag > 0)])
        if len(longer) == len(lags) or len(longer) * nstates > _MAX_COEFFICIENTS:
            return
        lags = longer


def _null_rows(terms: dict[float, Array], lags: list[float], threshold: float) -> Array:
    """Return a basis, of shape (count, lags, states), of the rows w(s) that annul `terms`."""
    (n, width), totals = (
        terms[0.0].shape,
        np.array(distinct_delays(d + h for d in lags for h in terms)),
    )
    products = np.zeros((len(lags), n, len(totals), width), dtype=terms[0.0].dtype)
    for k, lag in enumerate(lags):
        for delay, matrix in terms.items():
            products[k, :, np.argmin(np.abs(totals - lag - delay))] += matrix
    U, values, _ = np.linalg.svd(products.reshape(len(lags) * n, -1), full_matrices=False)
    return U[:, values <= threshold].conj().T.reshape(-1, len(lags), n)


def _shortest(rows: Array, threshold: float) -> Array:
    """Return the combination of `rows` with the fewest coefficients from the long delays down.

    A complex one comes as its real and imaginary parts; the shape is (1 or 2, lags, states).
    """
    flat = rows.reshape(len(rows), -1)
    for column in reversed(range(flat.shape[1])):
        if len(flat) > 1 and np.linalg.norm(flat[:, column]) > threshold:
            flat = scipy.linalg.null_space(flat[None, :, column]).T @ flat
    row = flat[0].reshape(rows.shape[1:])
    relation = np.array([row.real, row.imag] if np.iscomplexobj(row) else [row])
    return np.where(np.abs(relation) > threshold / _BOLDNESS**2, relation, 0.0)


def _substituted(
    normal: Realization, lags: list[float], relation: Array, threshold: float
) -> Iterator[Realization]:
    """Yield the system with the `relation` built in, if that can be solved without a new loop.

    It can be solved for the directions T of the state that it involves only undelayed.
    """
    count, _, differential = relation.shape
    delayed = np.vstack([relation[:, 1:].reshape(-1, differential), np.zeros(differential)])
    _, values, Vt = np.linalg.svd(delayed)
    free = Vt[np.sum(values > threshold) :].T
    prompt = relation[:, 0] @ free
    if free.shape[1] < count or scipy.linalg.svdvals(prompt)[-1] < np.sqrt(threshold):
        return
    padding = (0, normal.nstates - differential)
    T = np.pad(free @ np.linalg.pinv(prompt), (padding, (0, 0)))
    T[np.abs(T) < threshold / _BOLDNESS**2 * np.abs(T).max()] = 0
    gone = scipy.linalg.qr(T.T, pivoting=True)[2][:count]
    kept, eye = np.setdiff1d(np.arange(normal.nstates), gone), np.eye(normal.nstates)
    terms = [
        (lag, -T @ np.pad(relation[:, k], ((0, 0), padding))[:, kept]) for k, lag in enumerate(lags)
    ]
    right = DelayedMatrix([(0.0, eye[:, kept]), *terms], (normal.nstates, len(kept)))
    left = eye[kept] - T[kept] @ np.linalg.solve(T[gone], eye[gone])
    A, B, C = left @ normal.A @ right, left @ normal.B, normal.C @ right
    yield Realization(A, B, C, normal.D, normal.E[np.ix_(kept, kept)])
