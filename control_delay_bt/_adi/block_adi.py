"""Real block ADI on the delay state space (Reis, Operator-ADI balanced truncation of delay
differential systems), for delays on all of A, B, C and D.

With K and L of the shift basis, acting on the last axis of X and Y::

    E   X K - sum_h A_h   X exp(-h K) = sum_h B_h   L exp(-h K)
    E^T Y K - sum_h A_h^T Y exp(-h K) = sum_h C_h^T L exp(-h K)

The histories that complete the two Gramian factors follow from X and Y exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from .._linalg.factorisation import Factorisation
from .._linalg.matrices import EPS, Array, Matrix, nonzeros_along
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization
from .basis import Flow, basis_matrices, block_starts, matrix_function, on_left, on_right

#: The products gather about this many roundings of their largest terms.
_ROUNDINGS = 10
_SIGNS = np.array([[1.0, 1.0], [1.0, -1.0]])


@dataclass(frozen=True)
class Factors:
    """Both Gramian factors and their products, for q basis functions.

    X is (n, m, q) and Y is (n, p, q). The compressed Hankel operator `hankel` is (q, p, m, q),
    `inputs` (the paper's B_f) is (q, p, m), and `outputs` (its C_f) is (p, m, q).
    """

    shifts: Array
    K: Array
    L: Array
    X: Array
    Y: Array
    hankel: Array
    inputs: Array
    outputs: Array
    #: The gain at infinity, which a truncation keeps.
    feedthrough: Array
    #: About what rounding can add to a singular value of `hankel`.
    rounding: float
    #: W_out(K) and W_in(K), each (rows, columns, q, q), or None for no weight on that side.
    output_weight: Array | None = None
    input_weight: Array | None = None

    @property
    def size(self) -> int:
        return len(self.L)

    def leading(self, count: int) -> Factors:
        """Return the factors as they were after the first `count` shifts."""
        q = slice(block_starts(self.shifts)[count])
        return Factors(
            self.shifts[:count],
            self.K[q, q],
            self.L[q],
            self.X[..., q],
            self.Y[..., q],
            self.hankel[q, ..., q],
            self.inputs[q],
            self.outputs[..., q],
            self.feedthrough,
            self.rounding,
            *(w if w is None else w[..., q, q] for w in (self.output_weight, self.input_weight)),
        )

    @property
    def weighted_outputs(self) -> Array:
        """C_f of the weighted system W_out (G - D) W_in."""
        outputs = self.outputs
        if self.input_weight is not None:
            outputs = np.tensordot(outputs, self.input_weight, ((1, 2), (0, 2)))
        if self.output_weight is not None:
            outputs = np.tensordot(outputs, self.output_weight, ((0, 2), (1, 2))).swapaxes(0, 1)
        return outputs


class OperatorADI:
    """The iteration for one stable system, whose gain at s = +infinity is `feedthrough`."""

    def __init__(self, system: Realization, feedthrough: Array) -> None:
        self._system, self._feedthrough = system, feedthrough
        self._matrices = [system.E, *(-matrix for matrix in system.A.terms.values())]
        stack = sp.hstack if system.sparse else np.hstack
        #: [E, -A_0, -A_h, ...], and the same of the transposes.
        self._rows = stack(self._matrices), stack([matrix.T for matrix in self._matrices])
        self._shifts = np.empty(0, dtype=complex)
        self._X: Array = np.empty((system.nstates, system.ninputs, 0))
        self._Y: Array = np.empty((system.nstates, system.noutputs, 0))

    def extend(self, shifts: Array) -> Factors:
        """Add shifts in the right half-plane, each real or standing for a conjugate pair."""
        system = self._system
        K, L, flows, inputs, outputs = self._advance(shifts)
        X, Y = self._X, self._Y
        hankel = _between(Y, system.E, X)
        for delay, flow in flows.items():
            rows, columns, left, right = self._coupling(delay, L)
            if len(left):
                hankel[:, rows, columns] += flow.convolution(left, right).swapaxes(0, 1)
        rounding = (
            _ROUNDINGS
            * EPS
            * float(np.linalg.norm(X, axis=(1, 2)) @ np.linalg.norm(Y, axis=(1, 2)))
        )
        return Factors(
            self._shifts, K, L, X, Y, hankel, inputs, outputs, self._feedthrough, rounding
        )

    def at_basis(self, shifts: Array) -> Array:
        """Return G(K) with shape (p, m, q, q), for `shifts` that begin with the earlier ones."""
        K, L, _, _, outputs = self._advance(shifts[len(self._shifts) :])
        result = np.multiply.outer(self._feedthrough, np.eye(len(L)))
        for entry in np.ndindex(outputs.shape[:2]):
            if outputs[entry].any():
                result[entry] += matrix_function(K, L, outputs[entry])  # C_f is L (G - D)(K)
        return result

    def _advance(self, shifts: Array) -> tuple[Array, Array, dict[float, Flow], Array, Array]:
        """Extend X and Y, and return K, L, the flow of each delay, B_f and C_f."""
        system, done = self._system, len(self._shifts)
        self._shifts = np.append(self._shifts, shifts)
        K, L = basis_matrices(self._shifts)
        parts = (system.A, system.B, system.C, system.D)
        flows = {h: Flow(K, h) for h in {h for part in parts for h in part.delays}}
        delayed = {0.0: np.eye(len(L)), **{h: flow.exponential for h, flow in flows.items()}}

        def driven(part: DelayedMatrix) -> Array:
            terms = (np.multiply.outer(m, L @ delayed[h]) for h, m in part.terms.items())
            return sum(terms, np.zeros((*part.shape, len(L))))

        functions = np.array([K, *(delayed[h] for h in system.A.terms)])
        self._solve(functions, done, driven(system.B), driven(system.C.T))
        # What G keeps at infinity through algebraic states belongs to D, not to the factors.
        through = driven(system.D - DelayedMatrix.constant(self._feedthrough))
        outputs, inputs = through, through.transpose(2, 0, 1)
        for delay, C in system.C.terms.items():
            outputs = outputs + on_right(np.tensordot(C, self._X, 1), delayed[delay])
        for delay, B in system.B.terms.items():
            inputs = inputs + on_left(delayed[delay], np.tensordot(self._Y.T, B, 1))
        return K, L, flows, inputs, outputs

    def _solve(self, functions: Array, done: int, *sources: Array) -> None:
        """Solve both block triangular equations for the new shifts, one factorisation each."""
        n, starts = self._system.nstates, block_starts(self._shifts)
        factors: list[Array] = [np.zeros(source.shape) for source in sources]
        for factor, old in zip(factors, (self._X, self._Y), strict=True):
            factor[..., : starts[done]] = old
        for start, stop in pairwise(starts[done:]):
            width = stop - start
            solver = Factorisation(self._coupled(functions[:, start:stop, start:stop]))
            for side, (factor, source) in enumerate(zip(factors, sources, strict=True)):
                channels = factor.shape[1]
                earlier = (
                    factor.reshape(n * channels, starts[-1])[:, :start]
                    @ functions[:, :start, start:stop]
                )
                earlier = self._rows[side] @ earlier.reshape(len(functions) * n, channels * width)
                rhs = source[..., start:stop] - earlier.reshape(n, channels, width)
                # A pair's block is similar to its transpose through diag(1, -1), so the
                # factorisation of the primal equation serves the dual one too.
                sign = _SIGNS[side][:width]
                rhs = (rhs * sign).transpose(2, 0, 1).reshape(width * n, channels)
                solution = solver.solve(rhs, transpose=bool(side)).reshape(width, n, channels)
                factor[..., start:stop] = solution.transpose(1, 2, 0) * sign
        self._X, self._Y = factors

    def _coupled(self, blocks: Array) -> Matrix:
        """Return Delta at a real shift, or the real matrix of twice the size for a pair."""
        if self._system.sparse:
            terms = zip(blocks, self._matrices, strict=True)
            return sum(sp.kron(block.T, matrix, format="csc") for block, matrix in terms)
        n, width = self._system.nstates, blocks.shape[1]
        entries = blocks.T.reshape(width**2, -1) @ self._rows[0].reshape(n, len(blocks), n)
        return (
            entries.reshape(n, width, width, n).transpose(1, 0, 2, 3).reshape(width * n, width * n)
        )

    def _coupling(self, delay: float, L: Array) -> tuple[Array, Array, Array, Array]:
        """Return Z_h, which the histories of one delay contribute to the cross product.

        It comes as the outputs and inputs of the entries of G that the delay touches, and for
        each entry two factors of its q x q block.
        """
        system, X, Y = self._system, self._X, self._Y
        (p, m), q = system.D.shape, len(L)
        # Pairs of factors, of shapes that broadcast to (p, m, rank, q).
        pairs, ones = [], L[None, None, None]
        if delay in system.A.terms:
            A = system.A.terms[delay]
            used = np.flatnonzero(nonzeros_along(A, 1))
            if len(used) < q:
                image = (A @ X.reshape(len(X), m * q))[used].reshape(-1, m, q)
                pairs.append((Y[used].swapaxes(0, 1)[:, None], image.swapaxes(0, 1)[None]))
            else:
                pairs.append((np.eye(q)[None, None], _between(Y, A, X).transpose(1, 2, 0, 3)))
        if delay in system.B.terms:
            pairs.append(
                (np.tensordot(system.B.terms[delay].T, Y, 1).swapaxes(0, 1)[:, :, None], ones)
            )
        if delay in system.C.terms:
            pairs.append((ones, np.tensordot(system.C.terms[delay], X, 1)[:, :, None]))
        if delay in system.D.terms:
            pairs.append((ones, np.multiply.outer(system.D.terms[delay], L)[:, :, None]))
        left, right = (
            np.concatenate([np.broadcast_to(f, (p, m, *f.shape[2:])) for f in side], axis=2)
            for side in zip(*pairs, strict=True)
        )
        rows, columns = np.nonzero(np.sum(left.any(axis=3) & right.any(axis=3), axis=2))
        return rows, columns, left[rows, columns].swapaxes(1, 2), right[rows, columns]


def _between(Y: Array, matrix: Matrix, X: Array) -> Array:
    """Return Y^T matrix X with shape (q, p, m, q)."""
    return np.tensordot(
        Y.T, (matrix @ X.reshape(len(X), X.shape[1] * X.shape[2])).reshape(X.shape), 1
    )
