"""The equations of a system, signal by signal or with matrices."""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Matrix, is_identity
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization
from .notation import Notation, SignalNames, Term

#: More equations than this, or more terms in one, are easier to read as matrices.
_MAX_EQUATIONS, _MAX_TERMS = 16, 10
#: A summary shows this many delayed terms of each of A, B, C and D.
_MAX_MATRICES = 8

#: The left and right sides.
Equation = tuple[str, str]


def scalar_equations(
    system: Realization, names: SignalNames, notation: Notation
) -> list[Equation] | None:
    """Return an equation for each state and output, or None if they would be too long to read."""
    if system.nstates + system.noutputs > _MAX_EQUATIONS:
        return None
    system = system.dense()
    states = names.states or [f"x[{i}]" for i in range(system.nstates)]
    x, u, y = _short_labels(states, names.inputs, names.outputs)

    def terms(matrix: DelayedMatrix, row: int, labels: list[str]) -> list[Term]:
        return [
            (term[row, k], notation.signal(labels[k], delay))
            for delay, term in matrix.terms.items()
            for k in np.flatnonzero(term[row])
        ]

    rates = [notation.signal(label, derivative=True) for label in x]
    left = [notation.sum(zip(row, rates, strict=True)) for row in system.E]
    left += [notation.signal(label) for label in y]
    right = [terms(system.A, i, x) + terms(system.B, i, u) for i in range(len(x))]
    right += [terms(system.C, i, x) + terms(system.D, i, u) for i in range(len(y))]
    if max(map(len, right), default=0) > _MAX_TERMS:
        return None
    return list(zip(left, map(notation.sum, right), strict=True))


def matrix_equations(
    system: Realization, notation: Notation
) -> tuple[list[Equation], list[tuple[str, Matrix]]]:
    """Return the equations of the state and the output, and the matrices that they name."""
    matrices = [] if is_identity(system.E) else [("E", system.E)]
    rate = notation.product("E" * len(matrices), notation.signal("x", derivative=True))

    def side(of_state: str, of_input: str) -> str:
        terms = []
        for letter, label in ((of_state, "x"), (of_input, "u")):
            items = list(getattr(system, letter).terms.items())
            for delay, matrix in items[:_MAX_MATRICES]:
                name = notation.matrix_name(letter, delay)
                matrices.append((name, matrix))
                terms.append((1.0, notation.product(name, notation.signal(label, delay))))
            terms += [(1.0, "...")] * (len(items) > _MAX_MATRICES)
        return notation.sum(terms)

    equations = [(rate, side("A", "B"))] if system.nstates else []
    return [*equations, (notation.signal("y"), side("C", "D"))], matrices


def _short_labels(states: list[str], inputs: list[str], outputs: list[str]) -> list[list[str]]:
    """Return the labels, with x, u and y for lone signals that have the default ones."""
    taken = {*states, *inputs, *outputs}
    return [
        [letter] if labels == [f"{letter}[0]"] and letter not in taken else labels
        for letter, labels in zip("xuy", (states, inputs, outputs), strict=True)
    ]
