"""Square-root balancing: one SVD of the compressed Hankel operator serves every order."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from .._frequency.weights import Weights
from .._linalg.matrices import EPS, Array
from .._model.rational import Rational
from .basis import on_right
from .block_adi import Factors
from .weighted_bound import weighted_bounds

#: Hankel values below this many roundings belong to no state.
_NOISE = 200.0
#: Hankel values this close, relatively, are equal: their singular vectors can be mixed at will.
_EQUAL = 1e-6
_MIXINGS = 8


class Balancing:
    """The balanced realization that a pair of Gramian factors gives.

    With weights it is that of Enns: the factors are X W_in(K) and Y W_out(K).
    """

    def __init__(self, factors: Factors, weights: Weights) -> None:
        self.factors, self.weights = factors, weights
        q, p, m, _ = factors.hankel.shape
        matrix = factors.hankel.reshape(q * p, m * q)
        before = after = None
        if factors.output_weight is not None:
            before = factors.output_weight.transpose(2, 1, 3, 0).reshape(q * p, -1)
            matrix = before.T @ matrix
        if factors.input_weight is not None:
            after = factors.input_weight.transpose(0, 2, 1, 3).reshape(m * q, -1)
            matrix = matrix @ after
        try:
            left, self.values, right = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:
            left, self.values, right = scipy.linalg.svd(matrix, False, lapack_driver="gesvd")
        self._left = left if before is None else before @ left
        self._right = right.T if after is None else after @ right.T
        self._widest: Rational | None = None
        #: The level of rounding in the Hankel values.
        self.noise = max(_NOISE * EPS * self.values[0], factors.rounding * weights.peak)
        self.rank = int(np.sum(self.values > self.noise))

    def value(self, index: int) -> float:
        """Return the Hankel value after the first `index`. With weights it bounds nothing."""
        return float(self.values[index]) if index < len(self.values) else 0.0

    @cached_property
    def bounds(self) -> Array:
        """For each order, a lower bound on the error of every model."""
        return weighted_bounds(self.factors, self.weights) if self.weights else self.values

    def bound(self, order: int) -> float:
        return float(self.bounds[order]) if order < len(self.bounds) else 0.0

    def truncation(self, order: int) -> Rational:
        """Return the balanced truncation, as it comes."""
        if self._widest is None or order > self._widest.order:
            self._widest = self._projected(min(self.rank, order + order // 4), *self._shifted)
        whole = self._widest
        return Rational(whole.A[:order, :order], whole.B[:order], whole.C[:, :order], whole.D)

    def stable_truncation(self, order: int) -> Rational | None:
        """Return the balanced truncation, or None if it is not stable."""
        return self._stable(self.truncation(order), partial(self._projected, order, *self._shifted))

    def stable_residualisation(self, order: int, dcgain: Array) -> Rational | None:
        """Return the singular perturbation model with this DC gain, or None if it is not stable.

        It is the reciprocal of the truncation of G(1/s), which has the same Gramians; that needs
        none of the poorly converged states that are left out.
        """
        f = self.factors
        inverse, dynamic = np.linalg.inv(f.K), dcgain - f.feedthrough
        inputs = np.tensordot(inverse.T, f.inputs - np.multiply.outer(f.L, dynamic), 1)
        outputs = on_right(f.outputs - np.multiply.outer(dynamic, f.L), inverse)
        states = on_right(f.hankel + np.multiply.outer(inputs, f.L), inverse)

        def build(mixing: Array | None = None) -> Rational:
            reciprocal = self._projected(order, states, inputs, outputs, mixing)
            A = np.linalg.pinv(reciprocal.A, rcond=0)
            B, C = A @ reciprocal.B, reciprocal.C @ A
            return Rational(A, B, C, dcgain + C @ reciprocal.B)

        return self._stable(build(), build)

    @cached_property
    def _shifted(self) -> tuple[Array, Array, Array]:
        """The paper's F = M K - B_f L, B_f and C_f: the system between the two factors."""
        f = self.factors
        return on_right(f.hankel, f.K) - np.multiply.outer(f.inputs, f.L), f.inputs, f.outputs

    def _projected(
        self, order: int, A: Array, B: Array, C: Array, mixing: Array | None = None
    ) -> Rational:
        count = order if mixing is None else len(mixing)
        left, right = (
            M[:, :count] / np.sqrt(self.values[:count]) for M in (self._left, self._right)
        )
        if mixing is not None:
            left, right = left @ mixing, right @ mixing
        rows, columns = len(left), len(right)
        return Rational(
            left.T @ A.reshape(rows, columns) @ right,
            left.T @ B.reshape(rows, -1),
            C.reshape(-1, columns) @ right,
            self.factors.feedthrough,
        )

    def _stable(self, model: Rational, build: Callable[[Array], Rational]) -> Rational | None:
        """Return `model`, or where its order splits equal values, the best-damped mixture."""
        models, order = [model], model.order
        equal = np.flatnonzero(np.isclose(self.values[: self.rank], self.value(order), _EQUAL, 0))
        if equal.size and equal[0] < order:
            random = np.random.default_rng(0)
            for _ in range(_MIXINGS):
                rotation = np.linalg.qr(random.standard_normal((equal.size, order - equal[0])))[0]
                models.append(build(scipy.linalg.block_diag(np.eye(equal[0]), rotation)))
        stable = [model for model in models if model.is_stable]
        return max(stable, key=_least_damping, default=None)


def _least_damping(model: Rational) -> float:
    return float(np.min(-model.poles.real, initial=np.inf))
