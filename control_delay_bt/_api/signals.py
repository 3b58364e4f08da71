"""Names of inputs, outputs and states, and selection by them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Labels: TypeAlias = int | str | Sequence[str] | None


def checked_labels(labels: Labels, count: int, name: str) -> list[str] | None:
    """Check the names of `count` signals. None stands for the default ones."""
    if labels is None or (isinstance(labels, int | np.integer) and labels == count):
        return None
    if isinstance(labels, int | np.integer):
        raise ValueError(f"{name} is {labels}, but the matrices have {count} {name}.")
    names = [labels] if isinstance(labels, str) else list(labels)
    if not all(isinstance(label, str) for label in names):
        raise TypeError(f"{name} must be a list of strings, got {labels!r}.")
    if names and (len(names) != count or len(set(names)) != count):
        raise ValueError(f"{name} must be {count} distinct names, got {names}.")
    return [str(label) for label in names] or None


def if_distinct(labels: list[str]) -> list[str] | None:
    """Return `labels`, or None for the default ones if a signal was selected twice."""
    return labels if len(set(labels)) == len(labels) else None


def positions_of(key: Any, labels: list[str], kind: str) -> list[int]:
    """Return the positions that an index, name, slice or list of them selects."""
    keys = list(range(len(labels))[key]) if isinstance(key, slice) else key
    positions = []
    for item in keys if isinstance(keys, list | tuple | np.ndarray) else [keys]:
        if isinstance(item, str):
            if item not in labels:
                raise ValueError(f"There is no {kind} named {item!r}; the {kind}s are {labels}.")
            item = labels.index(item)
        if isinstance(item, bool) or not isinstance(item, int | np.integer):
            raise TypeError(f"An {kind} index must be a position, name or slice, got {item!r}.")
        if not -len(labels) <= item < len(labels):
            raise IndexError(f"There is no {kind} {item}; the system has {len(labels)}.")
        positions.append(int(item))
    if not positions:
        raise IndexError(f"The index {key!r} selects no {kind}.")
    return positions
