"""A proof of stability that needs no roots: an energy of the state falls whatever the delays."""

from __future__ import annotations

import itertools

import scipy.sparse as sp
from numpy import exp

from .._linalg.factorisation import is_m_matrix, is_positive_definite
from .._linalg.matrices import Matrix, count_nonzero, is_diagonal
from .._model.descriptor import count_algebraic
from .._model.realization import Realization
from .bounds import has_definite_mass

#: Symmetric delayed terms are tested with both signs, so their number must stay small.
_MAX_SIGNED_TERMS = 2


def is_dissipative(normal: Realization, left: float = 0.0) -> bool:
    """Tell whether Delta(s) is dominant or definite wherever Re s >= `left`.

    If so, no root lies there. If not, nothing follows.
    """
    if count_algebraic(normal) or not has_definite_mass(normal):
        return False
    return (is_diagonal(normal.E) and _is_dominant(normal, left)) or _is_definite(normal, left)


def _is_dominant(normal: Realization, left: float) -> bool:
    """Test diagonal dominance in the best weighted norm, which suits transport."""
    A0 = normal.A.instantaneous
    own = sp.diags_array(A0.diagonal())
    delayed = (abs(m) * exp(-left * h) for h, m in normal.A.delayed_terms.items())
    return is_m_matrix(sp.csc_array(left * normal.E - own - sum(delayed, abs(A0 - own))))


def _is_definite(normal: Realization, left: float) -> bool:
    """Test the Hermitian part, which suits diffusion with any mass matrix."""
    A0 = normal.A.instantaneous
    base = sp.csc_array(left * normal.E - (A0 + A0.T) / 2)
    signed: list[Matrix] = []
    for delay, matrix in normal.A.delayed_terms.items():
        term = sp.csc_array(matrix * exp(-left * delay))
        symmetric = not count_nonzero(term - term.T)
        if symmetric and not is_diagonal(term) and len(signed) < _MAX_SIGNED_TERMS:
            signed.append(term)  # the Hermitian part of z A_h lies between -A_h and A_h
        else:
            base = base - sp.diags_array((abs(term).sum(axis=0) + abs(term).sum(axis=1)) / 2)
    corners = itertools.product(*((term, -term) for term in signed))
    return all(is_positive_definite(sum(corner, base)) for corner in corners)
