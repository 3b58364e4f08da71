"""The variables of a MAT file of version 7.3: HDF5, with the axes of each array reversed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from .variables import Variable, Variables, checked_sparse, empty_matrix, text_from_codes


def open_hdf5(file: BinaryIO) -> Any:
    """Return the root of the file, which the caller must close."""
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            "This is a MATLAB v7.3 file, which needs h5py. Install it with pip install h5py, or "
            "save the file again in MATLAB with the option -v7."
        ) from error
    file.seek(0)
    return h5py.File(file, "r")


def read_version73(root: Any) -> Iterator[tuple[str, Variable]]:
    """Yield the variables with their names."""
    return ((name, _variable(root[name])) for name in root if not name.startswith("#"))


def _variable(node: Any) -> Variable:
    kind: Any = node.attrs.get("MATLAB_class", b"")
    if isinstance(kind, bytes):
        kind = kind.decode()
    if "MATLAB_object_decode" in node.attrs:
        return Variable("object", (), class_name=kind)
    if "MATLAB_sparse" in node.attrs:
        size = (int(np.ravel(node.attrs["MATLAB_sparse"])[0]), node["jc"].size - 1)
        return Variable("matrix", size, lambda: _sparse(node, size))
    if hasattr(node, "keys"):
        return _struct(node)
    if node.attrs.get("MATLAB_empty", 0):  # the data are then the shape
        shape = tuple(map(int, np.ravel(node[()])))
        if kind == "char":
            return Variable("text", shape, str)
        if kind in ("cell", "struct"):
            return Variable("cell" if kind == "cell" else "struct", (0, 0), list)
        return empty_matrix(shape)
    shape = (1, 1, *node.shape[::-1])[-max(node.ndim, 2) :]
    if node.dtype.kind == "O":
        return Variable("cell", shape, lambda: _referenced(node))
    if kind == "char":
        return Variable("text", shape, lambda: text_from_codes(np.atleast_2d(node[()].T)))
    return Variable("matrix", shape, lambda: np.atleast_2d(_numbers(np.asarray(node[()])).T))


def _struct(group: Any) -> Variable:
    fields = tuple(group)
    members = [group[field] for field in fields]
    # The fields of a struct array are bare references; those of a single struct have a class.
    is_array = bool(members) and all(
        "MATLAB_class" not in member.attrs and getattr(member, "dtype", 0) == "O"
        for member in members
    )

    def read() -> list[Variables]:
        columns = [_referenced(member) if is_array else [_variable(member)] for member in members]
        return [dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True)] or [{}]

    return Variable("struct", members[0].shape[::-1] if is_array else (1, 1), read, fields)


def _referenced(node: Any) -> list[Variable]:
    return [_variable(node.file[reference]) for reference in np.ravel(node[()])]


def _sparse(group: Any, shape: tuple[int, int]) -> Any:
    starts = group["jc"][()].ravel().astype(np.int64)
    rows, data = (group[key][()].ravel() if key in group else np.zeros(0) for key in ("ir", "data"))
    return checked_sparse(sp.csc_array((_numbers(data), rows.astype(np.int64), starts), shape))


def _numbers(data: Any) -> Any:
    return data["real"] + 1j * data["imag"] if data.dtype.names else data
