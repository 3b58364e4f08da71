"""An entry of a transfer matrix, written the way that it was most likely typed."""

from __future__ import annotations

import itertools
import math
import sys
from fractions import Fraction

from .entries import Entry, LumpedSum
from .kernels import KernelWriter, ScalarKernel, as_factor
from .notation import TYPED_DIGITS, Notation, Term
from .polynomials import Polynomial, Ratio
from .products import Product


def formula(entry: Entry, writer: KernelWriter) -> str:
    """Return the sum of the delayed terms. Those with the same poles share their denominator.

    Raises OverflowError if a coefficient is outside the range of a float.
    """
    terms: list[Term] = []
    for product, lumped in entry.items():
        if product:
            terms.append(_with_kernels(lumped, product, writer))
        else:
            terms += _lumped_terms(lumped, writer.notation)
    return writer.notation.sum(terms)


def _with_kernels(lumped: LumpedSum, product: Product, writer: KernelWriter) -> Term:
    """Return a lumped sum times the transforms of some kernels.

    The gain is shared out in the way that takes the fewest digits. So a constant kernel is written
    (1 - exp(-T s))/(T s) or (1 - exp(-T s))/s, and a polynomial may start with one.
    """
    notation = writer.notation

    def transform(kernel: ScalarKernel, averages: bool, from_one: bool) -> tuple[Fraction, str]:
        if kernel.degree == 0:
            gain = Fraction(kernel.coefficients[0]) / Fraction(1 if averages else kernel.length)
            return gain, notation.hold(kernel.length, averages)
        size, function = writer.term(kernel, from_one)
        return Fraction(size), notation.transform(kernel.span, function)

    def written(averages: bool, from_one: bool) -> tuple[int, list[Term], list[str]]:
        transforms = [transform(kernel, averages, from_one) for kernel in product]
        scale, factors = math.prod(gain for gain, _ in transforms), [x for _, x in transforms]
        scaled = {
            delay: Ratio([scale * c for c in ratio.numerator], ratio.denominator)
            for delay, ratio in lumped.items()
        }
        terms = _lumped_terms(scaled, notation)
        # A lone gain of one is not written, and the length of a hold is written in any case.
        texts = [notation.sum((c, text or "s") for c, text in terms)]
        texts += [text for kernel, text in zip(product, factors, strict=True) if kernel.degree]
        return sum(map(str.isdigit, "".join(texts))), terms, factors

    options = itertools.starmap(written, itertools.product((True, False), (False, True)))
    _, terms, factors = min(options, key=lambda option: option[0])
    gain, symbols = as_factor(terms, notation)
    return gain, notation.times(*filter(None, [symbols, *factors]))


def _lumped_terms(lumped: LumpedSum, notation: Notation) -> list[Term]:
    groups: dict[tuple[str, ...], tuple[Polynomial, dict[float, Polynomial]]] = {}
    for delay, ratio in lumped.items():
        leading = [c for c in ratio.denominator if c][-1]
        monic = [c / leading for c in ratio.denominator]
        _, numerators = groups.setdefault(_digits(monic), (monic, {}))
        numerators[delay] = [c / leading for c in ratio.numerator]
    return [term for group in groups.values() for term in _terms(*group, notation)]


def _terms(
    monic: Polynomial, numerators: dict[float, Polynomial], notation: Notation
) -> list[Term]:
    """Return the terms over one denominator, in the form that takes fewer digits.

    That is the form with time constants, 12.8/(16.7 s + 1), or with poles, 1/(s + 3). A monic
    numerator, as in (s + 2)/(3 s + 7), is less usual, and must halve the digits.
    """

    def length(scale: Fraction) -> int:
        parts = ([c / scale for c in part] for part in (monic, *numerators.values()))
        return sum(len(text) for part in parts for text in _digits(part))

    scale = min([abs(next(c for c in monic if c)), Fraction(1)], key=length)
    gain = abs([c for c in numerators[min(numerators)] if c][-1])
    scale = gain if any(monic[1:]) and 2 * length(gain) < length(scale) else scale
    bottom = notation.polynomial([_float(c / scale) for c in monic])
    top: list[Term] = []
    for delay, numerator in numerators.items():
        terms = notation.polynomial([_float(c / scale) for c in numerator])
        if delay and len(terms) > 1:
            terms = [(1.0, notation.bracketed(notation.sum(terms)))]
        top += [(c, notation.product(symbols, notation.dead_time(delay))) for c, symbols in terms]
    return [notation.fraction(top, bottom)] if any(monic[1:]) else top


def _digits(polynomial: Polynomial) -> tuple[str, ...]:
    degree = max(k for k, c in enumerate(polynomial) if c)
    return tuple(f"{_float(c):.{TYPED_DIGITS}g}" for c in polynomial[: degree + 1])


def _float(value: Fraction) -> float:
    if 0 < abs(value) < sys.float_info.min:
        raise OverflowError("A coefficient is too small for a float.")
    return float(value)
