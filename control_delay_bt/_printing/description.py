"""Which form a system is shown in: the first of these that fits.

1. Its transfer function, entry by entry, if it has only dead times.
2. An equation for each state and output.
3. The equations with matrices. Text gives only the size of a large matrix, and a notebook then
   falls back on the one-line summary.
"""

from __future__ import annotations

import scipy.sparse as sp

from .._linalg.matrices import Matrix, count_nonzero, to_dense
from .._linalg.threads import single_thread
from .._model.realization import Realization
from .entries import transfer_matrix
from .equations import Equation, matrix_equations, scalar_equations
from .formulas import formula
from .notation import LatexNotation, Notation, SignalNames, distinguishing_digits

#: A matrix with more rows or columns than this is not written out.
_MAX_SIDE = 10


def as_text(system: Realization, names: SignalNames) -> str:
    """Return the system in plain text."""
    notation = Notation(distinguishing_digits(system.delays))
    if (rows := _formulas(system, Notation)) is not None:
        if system.D.shape == (1, 1):
            return rows[0][0]
        lines = [
            (f"{source} -> {target}:", text)
            for target, row in zip(names.outputs, rows, strict=True)
            for source, text in zip(names.inputs, row, strict=True)
        ]
        width = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:{width}}  {text}" for label, text in lines)
    if (equations := scalar_equations(system, names, notation)) is not None:
        return _text_lines(equations)
    equations, matrices = matrix_equations(system, notation)
    values = (f"{name} = {_matrix_text(m, len(name) + 3, notation)}" for name, m in matrices)
    return "\n\n".join([_text_lines(equations), *values])


def as_latex(system: Realization, names: SignalNames) -> str | None:
    """Return the system as a displayed formula, or None if it is too large for one."""
    notation = LatexNotation(distinguishing_digits(system.delays))
    if (rows := _formulas(system, LatexNotation)) is not None:
        return f"$${rows[0][0] if system.D.shape == (1, 1) else notation.array(rows)}$$"
    equations = scalar_equations(system, names, notation)
    if equations is None:
        equations, matrices = matrix_equations(system, notation)
        if any(_is_large(matrix) for _, matrix in matrices):
            return None
        equations += [(name, notation.matrix(to_dense(m), 0)) for name, m in matrices]
    body = r" \\ ".join(f"{left} &= {right}" for left, right in equations)
    return rf"$$\begin{{aligned}} {body} \end{{aligned}}$$"


def _formulas(system: Realization, kind: type[Notation]) -> list[list[str]] | None:
    with single_thread():
        rows = system.cached(transfer_matrix)
    if rows is None:
        return None
    notation = kind(distinguishing_digits([h for row in rows for entry in row for h in entry]))
    try:
        return [[formula(entry, notation) for entry in row] for row in rows]
    except OverflowError:
        return None


def _text_lines(equations: list[Equation]) -> str:
    return "\n".join(f"{left} = {right}" for left, right in equations)


def _matrix_text(matrix: Matrix, indent: int, notation: Notation) -> str:
    if not _is_large(matrix):
        return notation.matrix(to_dense(matrix), indent)
    if sp.issparse(matrix):
        return f"sparse {matrix.shape}, {count_nonzero(matrix)} entries"
    return f"dense {matrix.shape}"


def _is_large(matrix: Matrix) -> bool:
    return max(matrix.shape) > _MAX_SIDE
