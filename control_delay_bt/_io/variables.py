"""The variables of a MAT file of any version, in one plain form.

A matrix is an array or a sparse array, text is a str, a cell array is a `Cell`, a struct array
is a `Struct`, and anything else is an `Opaque`.
"""

from __future__ import annotations

import os
import warnings
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp


class Cell(list[Any]):
    """The elements of a cell array, in MATLAB's order."""


class Struct(list[dict[str, Any]]):
    """The elements of a struct array, in MATLAB's order."""


class Opaque:
    """A MATLAB object or function handle, which only MATLAB can read."""


def read_variables(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the variables by name."""
    with open(path, "rb") as file:
        try:
            if scipy.io.matlab.matfile_version(file)[0] == 2:
                return _read_hdf5(file)
            with warnings.catch_warnings():
                # SciPy only warns of a variable that it cannot read, and goes on without it.
                warnings.filterwarnings("error", message="Unreadable variable")
                raw = scipy.io.loadmat(file, spmatrix=False)
            return {name: _plain(value) for name, value in raw.items() if not name.startswith("__")}
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # SciPy and h5py raise a dozen types on a damaged file
            raise ValueError(
                f"{os.fspath(path)} is truncated, damaged or not a MAT file ({error}). "
                "Save or copy it again."
            ) from error


def describe(variables: dict[str, Any]) -> str:
    """List the variables with their kinds, for an error message."""

    def kind(value: Any) -> str:
        if isinstance(value, Struct):
            return f"struct with {', '.join(value[0]) if value else 'no element'}"
        if isinstance(value, Cell):
            return f"cell of {len(value)}"
        if isinstance(value, Opaque):
            return "MATLAB object, unreadable: save its matrices instead"
        return "text" if isinstance(value, str) else " x ".join(map(str, value.shape))

    return ", ".join(f"{name} ({kind(value)})" for name, value in variables.items()) or "nothing"


def _plain(value: Any) -> Any:
    matlab = scipy.io.matlab
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject | matlab.MatlabFunction):
        return Opaque()
    if sp.issparse(value):
        return _checked(value)
    if not isinstance(value, np.ndarray):
        return Opaque()
    elements = value.ravel(order="F")
    if value.dtype.names:
        return Struct({name: _plain(item[name]) for name in value.dtype.names} for item in elements)
    if value.dtype.kind == "O":
        return Cell(map(_plain, elements))
    return "\n".join(elements) if value.dtype.kind == "U" else value


def _checked(matrix: Any) -> Any:
    matrix = sp.csc_array(matrix.astype(matrix.dtype.newbyteorder("=")))
    matrix.check_format(full_check=True)
    return matrix


def _read_hdf5(file: BinaryIO) -> dict[str, Any]:
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            "This is a MATLAB v7.3 file, which needs h5py. Install it with pip install h5py, or "
            "save the file again in MATLAB with the option -v7."
        ) from error
    file.seek(0)
    with h5py.File(file, "r") as root:
        return {name: _from_hdf5(node) for name, node in root.items() if not name.startswith("#")}


def _from_hdf5(node: Any) -> Any:
    """Convert one node. HDF5 holds MATLAB's arrays with their axes reversed."""
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_object_decode" in node.attrs:
        return Opaque()
    if "MATLAB_sparse" in node.attrs:
        starts = node["jc"][()].ravel().astype(np.int64)
        rows, data = (
            node[key][()].ravel() if key in node else np.zeros(0) for key in ("ir", "data")
        )
        shape = (int(np.ravel(node.attrs["MATLAB_sparse"])[0]), len(starts) - 1)
        return _checked(sp.csc_array((_numbers(data), rows.astype(np.int64), starts), shape=shape))
    if hasattr(node, "keys"):
        # The fields of a struct array are bare references; those of a single struct have a class.
        if all(
            "MATLAB_class" not in f.attrs and getattr(f, "dtype", 0) == "O" for f in node.values()
        ):
            columns = [_from_hdf5(field) for field in node.values()]
            return Struct(dict(zip(node, row, strict=True)) for row in zip(*columns, strict=True))
        return Struct([{name: _from_hdf5(field) for name, field in node.items()}])
    data = np.asarray(node[()])
    if node.attrs.get("MATLAB_empty", 0):
        empty = {"char": "", "cell": Cell(), "struct": Struct()}
        return empty.get(kind, np.zeros(data.ravel().astype(int)))
    if data.dtype.kind == "O":
        return Cell(_from_hdf5(node.file[reference]) for reference in data.ravel())
    if kind == "char":
        return data.T.astype("<u2").tobytes().decode("utf-16-le")
    return np.atleast_2d(_numbers(data).T)


def _numbers(data: Any) -> Any:
    return data["real"] + 1j * data["imag"] if data.dtype.names else data
