"""An entry of a transfer matrix, written the way that it was most likely typed."""

from __future__ import annotations

import sys
from fractions import Fraction

from .entries import Entry
from .notation import TYPED_DIGITS, Notation, Term
from .polynomials import Polynomial


def formula(entry: Entry, notation: Notation) -> str:
    """Return the sum of the delayed terms. Those with the same poles share their denominator.

    Raises OverflowError if a coefficient is outside the range of a float.
    """
    groups: dict[tuple[str, ...], tuple[Polynomial, dict[float, Polynomial]]] = {}
    for delay, ratio in entry.items():
        leading = [c for c in ratio.denominator if c][-1]
        monic = [c / leading for c in ratio.denominator]
        _, numerators = groups.setdefault(_digits(monic), (monic, {}))
        numerators[delay] = [c / leading for c in ratio.numerator]
    return notation.sum(term for group in groups.values() for term in _terms(*group, notation))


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
