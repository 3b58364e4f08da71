"""From a recurrence to a state-space model with few shift states.

A signal that is read may have a line of shift states that holds its past, which all its readers
tap. A signal that is written may have a line that holds what is on its way to it, into which all
its sources add. A term with a delay of j samples can use both: a tap at a, and an entry at j - a.
A connected group of states may also run some samples early or late. The shortest lines solve a
linear program, as in the retiming of digital circuits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from .._linalg.matrices import Array
from .._model.realization import Realization


@dataclass(frozen=True)
class Lines:
    """The lines of shift states for one recurrence."""

    recurrence: Realization
    #: The length of the line behind each state and input, and before each state and output.
    behind: Array
    before: Array
    #: By how many samples each state runs late.
    lateness: Array

    @property
    def nstates(self) -> int:
        return self.recurrence.nstates + int(self.behind.sum() + self.before.sum())

    def system_matrix(self) -> sp.csr_array:
        """Return [[A, B], [C, D]], with the states of the recurrence first."""
        n, size = self.recurrence.nstates, self.nstates
        p, m = self.recurrence.D.shape
        first = n + np.cumsum([0, *self.behind, *self.before])

        def place(signals: Array, depths: Array, offset: int = 0) -> Array:
            itself = np.where(signals < n, signals, signals - n + size)
            return np.where(depths > 0, first[signals + offset] + depths - 1, itself)

        rows, columns, delays, values = _entries(self.recurrence)
        late = np.append(self.lateness, np.zeros(max(p, m), dtype=int))
        delays = delays + late[rows] - late[columns]
        taps = np.minimum(delays, self.behind[columns])
        entries = [(place(rows, delays - taps, n + m), place(columns, taps), values)]
        signals, depths = _positions(self.behind)
        entries.append((place(signals, depths), place(signals, depths - 1), np.ones(len(depths))))
        signals, depths = _positions(self.before)
        moved = place(signals, depths - 1, n + m), place(signals, depths, n + m)
        entries.append((*moved, np.ones(len(depths))))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=(size + p, size + m))


def shortest_lines(recurrence: Realization) -> Lines:
    """Return the lines with the fewest states in all.

    Among equally short ones, states that run on time and lines behind the inputs are preferred.
    """
    n, (p, m) = recurrence.nstates, recurrence.D.shape
    rows, columns, delays, _ = _entries(recurrence)
    if not delays.any():
        return Lines(recurrence, *(np.zeros(k, dtype=int) for k in (n + m, n + p, n)))
    groups, group = connected_components(sp.csr_array(recurrence.A.magnitude()), connection="weak")
    # The inputs and outputs are on time, so they belong to no group.
    member = sp.csr_array((np.ones(n), (np.arange(n), group)), shape=(n + max(p, m), groups))
    binding = (delays > 0) | (rows >= n) | (columns >= n)
    least, most = np.full((n + p, n + m), delays.max()), np.full((n + p, n + m), -1)
    np.minimum.at(least, (rows[binding], columns[binding]), delays[binding])
    np.maximum.at(most, (rows[binding], columns[binding]), delays[binding])
    written, row_kind, row_counts = _kinds(least, most, group)
    read, column_kind, column_counts = _kinds(least.T, most.T, group)
    i, j = np.nonzero(most[np.ix_(written, read)] >= 0)
    rows, columns = written[i], read[j]

    # The unknowns are the two kinds of lengths, and how late and how early each group runs.
    behind, before = (sp.eye_array(len(x), format="csr")[k] for x, k in ((read, j), (written, i)))
    added = member[rows] - member[columns]
    long_enough = sp.hstack([behind, before, -added, added])
    not_negative = sp.hstack([0 * behind, 0 * before, added, -added])
    bounds = np.append(most[rows, columns], -least[rows, columns])
    # All the ties together weigh less than one state, and the second kind less than the first.
    tie = 0.25 / ((groups + 1) * (delays.max() + 1))
    row_cost = (1 + 0.5 * tie / (n + p)) * row_counts
    cost = np.concatenate([column_counts, row_cost, np.full(2 * groups, tie)])
    solution = milp(
        cost,
        constraints=LinearConstraint(sp.vstack([long_enough, not_negative]), bounds),
        integrality=np.ones(len(cost)),
        options={"mip_rel_gap": 0},
    )
    if not solution.success:
        raise RuntimeError(f"The shift states could not be laid out: {solution.message}")
    parts = np.split(np.rint(solution.x).astype(int), np.cumsum([len(read), len(written), groups]))
    return Lines(
        recurrence, parts[0][column_kind], parts[1][row_kind], (parts[2] - parts[3])[group]
    )


def _kinds(least: Array, most: Array, group: Array) -> tuple[Array, Array, Array]:
    """Return one row of each kind, the kind of each row, and how many there are of each.

    Rows of one group with the same delays need lines of one length, which is then one unknown.
    """
    groups = np.append(group, np.full(len(most) - len(group), -1))
    keys = np.column_stack([groups, least, most])
    _, first, kind, counts = np.unique(
        keys, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    return first, kind.ravel(), counts


def _entries(recurrence: Realization) -> tuple[Array, Array, Array, Array]:
    """Return the row, column, delay and value of each term in [[A, B], [C, D]]."""
    n, entries = recurrence.nstates, []
    for part, top, left in zip("ABCD", (0, 0, n, n), (0, n, 0, n), strict=True):
        for delay, term in getattr(recurrence, part).as_mapping().items():
            i, j = np.nonzero(term)
            entries.append((top + i, left + j, np.full(len(i), int(delay)), term[i, j]))
    rows, columns, delays, values = map(np.concatenate, zip(*entries, strict=True))
    return rows, columns, delays, values


def _positions(lengths: Array) -> tuple[Array, Array]:
    """Return the signal of each shift state, and its depth in the line, from 1 on."""
    signals = np.repeat(np.arange(len(lengths)), lengths)
    return signals, np.arange(len(signals)) - (np.cumsum(lengths) - lengths)[signals] + 1
