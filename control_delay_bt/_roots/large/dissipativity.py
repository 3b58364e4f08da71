"""A proof of stability that needs no roots: an energy of the state keeps falling."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import scipy.sparse as sp

from ..._linalg.factorisation import Factorisation, is_m_matrix, is_positive_definite
from ..._linalg.matrices import Matrix, is_diagonal
from ..._model.descriptor import count_algebraic
from ..._model.realization import Realization
from ..bounds import has_definite_mass
from .second_order import SecondOrder, is_symmetric, second_order_form, symmetric_part

#: Symmetric delayed terms are tested with both signs, so their number must stay small.
_MAX_SIGNED_TERMS = 2

Keep = Callable[[Factorisation], None]


def is_dissipative(normal: Realization, left: float = 0.0, keep: Keep | None = None) -> bool:
    """Tell whether Delta(s) is dominant or definite wherever Re s >= `left`.

    If so, no root lies there. If not, nothing follows. `keep` is given the factors of Delta(`left`)
    with its delayed terms at their worst, if the proof has made them.
    """
    if count_algebraic(normal):
        return False
    if form := second_order_form(normal):
        return not normal.A.is_distributed and _loses_energy(form, left)
    if not has_definite_mass(normal):
        return False
    if is_diagonal(normal.E) and _is_dominant(normal, left, keep):
        return True
    delayed = list(normal.A.at_most(left).delayed_terms.values())
    return _outweighs(left * normal.E - normal.A.instantaneous, delayed)


def _is_dominant(normal: Realization, left: float, keep: Keep | None) -> bool:
    """Test diagonal dominance in the best weighted norm, which suits transport."""
    A0 = normal.A.instantaneous
    own = sp.diags_array(A0.diagonal())
    delayed = map(abs, normal.A.at_most(left).delayed_terms.values())
    links = A0 - own
    worst = sp.csc_array(left * normal.E - own - sum(delayed, abs(links)))
    return is_m_matrix(worst, keep if links.min() >= 0 else None)


def _loses_energy(form: SecondOrder, left: float) -> bool:
    """Test the Hermitian part of (M s^2 + D(s) s + K(s)) / s, with s measured from `left`.

    A delayed spring is the same spring undelayed, and a damper of at most h times its size:
    K_h exp(-s h) / s = K_h / s - K_h (1 - exp(-s h)) / s.
    """
    D, K = form.damping.at_most(left), form.stiffness.at_most(left)
    K = K + D * left
    static = K(0.0) + left**2 * form.mass
    if not (is_symmetric(static) and is_positive_definite(symmetric_part(static))):
        return False
    delayed = [*D.delayed_terms.values(), *(h * matrix for h, matrix in K.delayed_terms.items())]
    return _outweighs(D.instantaneous + 2 * left * form.mass, delayed)


def _outweighs(matrix: Matrix, terms: list[Matrix]) -> bool:
    """Tell whether `matrix` + sum z_k `terms`_k has a definite Hermitian part for |z_k| <= 1."""
    base = sp.csc_array(matrix + matrix.T) / 2
    signed: list[Matrix] = []
    for term in map(sp.csc_array, terms):
        if is_symmetric(term) and not is_diagonal(term) and len(signed) < _MAX_SIGNED_TERMS:
            # The Hermitian part of z A_h lies between -A_h and A_h.
            signed.append(symmetric_part(term))
        else:
            base = base - sp.diags_array((abs(term).sum(axis=0) + abs(term).sum(axis=1)) / 2)
    corners = itertools.product(*((term, -term) for term in signed))
    return all(is_positive_definite(sum(corner, base)) for corner in corners)
