"""Recognises the formula that a kernel was most likely typed as, from its Legendre coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from .._kernels.lags import Span
from .._kernels.legendre import points_of, profiles
from .._linalg.matrices import Array, Matrix
from .._model.delayed_matrix import CANCELLED
from .notation import Equation, Notation, Term

#: Two kernels that differ by less than this share of their size are the same.
_SAME_KERNEL = 1e-11
#: A formula must match its kernel to this share with only the digits that are printed.
_PRINTED = 5e-5
#: A polynomial of higher degree is the expansion of some other function.
_MAX_DEGREE = 8


@dataclass(frozen=True)
class ScalarKernel:
    """A function on a span, as the coefficients of the profiles. The last is not zero."""

    span: Span
    coefficients: tuple[float, ...]

    @classmethod
    def of(cls, span: Span, coefficients: Array) -> ScalarKernel:
        """Return the kernel without the zeros at the end of its coefficients."""
        return cls(span, tuple(np.trim_zeros(coefficients, "b").tolist()))

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def length(self) -> float:
        return self.span[1] - self.span[0]

    def at(self, theta: Array) -> Array:
        return profiles(self.span, self.degree + 1, theta) @ self.coefficients

    def share_in(self, matrices: Sequence[Matrix]) -> tuple[Matrix, Matrix]:
        """Return M such that M times this kernel is nearest to that of `matrices`, and the misfit.

        The misfit is positive in the entries where the two differ by more than rounding.
        """
        ours = np.pad(self.coefficients, (0, len(matrices) - self.degree - 1))
        largest = int(np.abs(ours).argmax())
        gain = matrices[largest] / ours[largest]
        misfit = sum(abs(matrix - c * gain) for c, matrix in zip(ours, matrices, strict=True))
        return gain, misfit - _SAME_KERNEL * abs(matrices[largest])


@dataclass
class KernelWriter:
    """Writes the kernels of one system, and names those that have no short formula."""

    notation: Notation
    _named: dict[ScalarKernel, str] = field(default_factory=dict)

    def term(self, kernel: ScalarKernel, from_one: bool = False) -> Term:
        """Return the kernel as a gain and a function of the variable of integration."""
        terms = written_out(kernel, self.notation)
        if terms is None:
            name = self.notation.kernel_name(len(self._named) + 1)
            return 1.0, self._named.setdefault(kernel, name)
        return as_factor(terms, self.notation, from_one)

    def legend(self) -> list[Equation]:
        """Return what each name stands for."""
        return [
            (name, self.notation.unwritten_kernel(kernel.span, kernel.degree))
            for kernel, name in self._named.items()
        ]


def as_factor(terms: list[Term], notation: Notation, from_one: bool = False) -> Term:
    """Return a sum as one term, in brackets if it needs them.

    With `from_one`, its first coefficient is taken out of the brackets.
    """
    if len(terms) == 1:
        return terms[0]
    gain = terms[0][0] if from_one else 1.0
    return gain, notation.bracketed(notation.sum((c / gain, text) for c, text in terms))


def written_out(kernel: ScalarKernel, notation: Notation) -> list[Term] | None:
    """Return the shortest polynomial or exponential that is the kernel, or None if none is.

    It is a function of theta, or of theta less the start of the span.
    """
    if kernel.degree == 0:
        return [(kernel.coefficients[0] / kernel.length, "")]
    theta = np.append(points_of(kernel.span, kernel.degree + 2), kernel.span)
    exact = kernel.at(theta)

    def matches(values: Array, tolerance: float) -> bool:
        return bool(np.abs(values - exact).max() <= tolerance * np.abs(exact).max())

    def candidates(origin: float) -> Iterator[list[Term]]:
        shown = np.vectorize(notation.rounded)
        x, x_shown = theta - origin, theta - notation.rounded(origin, notation.delay_digits)
        if kernel.degree > 1:
            gain, rate = _exponential(kernel, origin)
            if matches(gain * np.exp(rate * x), _SAME_KERNEL) and matches(
                shown(gain) * np.exp(shown(rate) * x_shown), _PRINTED
            ):
                yield [(gain, notation.exponential(rate, origin))]
        if kernel.degree <= _MAX_DEGREE:
            powers = _powers(kernel, origin)
            if matches(Polynomial(shown(powers))(x_shown), _PRINTED):
                yield [(c, notation.position(origin, k)) for k, c in enumerate(powers) if c]

    with np.errstate(all="ignore"):  # a formula that overflows does not match
        found = [terms for origin in sorted({0.0, kernel.span[0]}) for terms in candidates(origin)]
    return min(found, key=lambda terms: len(notation.sum(terms)), default=None)


def _exponential(kernel: ScalarKernel, origin: float) -> tuple[float, float]:
    """Return g and r, should the kernel be g exp(r (theta - origin)).

    The coefficients of exp(z x) go as (2 k + 1) i_k(z), and i_0 - i_2 = 3 i_1 / z.
    """
    c = np.array(kernel.coefficients)
    rate = 2 * c[1] / (c[0] - c[2] / 5) / kernel.length
    peak, growth = kernel.span[int(rate > 0)], abs(rate) * kernel.length
    return c[0] * abs(rate) / -np.expm1(-growth) * np.exp(rate * (origin - peak)), rate


def _powers(kernel: ScalarKernel, origin: float) -> Array:
    """Return the coefficients of the powers of theta - origin, less those that are rounding."""
    count, c = kernel.degree + 1, np.array(kernel.coefficients) / kernel.length
    domain = (np.array(kernel.span) - origin) / kernel.length
    change = np.zeros((count, count))
    for k in range(count):
        change[: k + 1, k] = Legendre.basis(k, domain).convert(kind=Polynomial).coef
    powers, rounding = change @ c, CANCELLED * np.abs(c).max() * np.abs(change).sum(axis=1)
    return np.where(np.abs(powers) > rounding, powers, 0.0) / kernel.length ** np.arange(count)
