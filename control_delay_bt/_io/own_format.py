"""The layout that save_mat writes.

Version 1: `control_delay_bt_format` (the version, first in the file); the cell arrays A, B, C
and D, with their delays in the rows hA, hB, hC and hD; E, empty for the identity; the text
`name`; and the cell arrays of text `inputs`, `outputs` and `states`, the last empty for the
default names.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .layouts import LayoutError
from .variables import Variables

MARKER = "control_delay_bt_format"
VERSION = 1
_LABELS = ("inputs", "outputs", "states")


def to_variables(matrices: dict[str, Any], names: dict[str, Any]) -> dict[str, Any]:
    """Return the variables to save, in order, for the matrices and the names of a system."""
    variables: dict[str, Any] = {MARKER: float(VERSION)}
    for letter in "ABCD":
        variables[letter] = _cell(list(matrices[letter].values()))
        variables[f"h{letter}"] = np.array([list(matrices[letter])])
    variables["E"] = np.zeros((0, 0)) if matrices["E"] is None else matrices["E"]
    return (
        variables | {"name": names["name"]} | {key: _cell(names.get(key) or []) for key in _LABELS}
    )


def from_variables(stored: Variables) -> dict[str, Any]:
    """Return the matrices and the names, by keyword."""
    if stored[MARKER].kind != "matrix" or stored[MARKER].size != 1:
        raise LayoutError(f"it was edited: {MARKER} is no longer a number")
    version = stored[MARKER].decoded().sum()
    if version != VERSION:
        raise ValueError(
            f"The file has format version {version:g}, but this release reads only version "
            f"{VERSION}. Upgrade control_delay_bt."
        )
    expected = [*"ABCDE", "hA", "hB", "hC", "hD", "name", *_LABELS]
    if missing := [name for name in expected if name not in stored]:
        raise LayoutError(f"it is truncated or was edited: {', '.join(missing)} is missing")
    variables = {name: stored[name].decoded() for name in expected}
    if objects := [name for name in expected if stored[name].kind == "object"]:
        raise LayoutError(f"it was edited: {', '.join(objects)} is now a MATLAB object")
    arguments = {key: list(variables[key]) or None for key in _LABELS} | {"name": variables["name"]}
    for letter in "ABCD":
        delays, matrices = np.ravel(variables[f"h{letter}"]), variables[letter]
        if not len(set(delays)) == len(delays) == len(matrices):
            raise LayoutError(f"it was edited: h{letter} no longer has one delay for each term")
        arguments[letter] = dict(zip(delays, matrices, strict=True))
    return arguments | {"E": None if 0 in variables["E"].shape else variables["E"]}


def _cell(items: list[Any]) -> Any:
    cell = np.empty((1, len(items)), dtype=object)
    for k, item in enumerate(items):
        cell[0, k] = item
    return cell
