"""The variables of a MAT file of versions 5 to 7, found from their headers.

After 128 bytes of preamble, the file is a row of elements: a type, a length and that many bytes.
An array is an element that holds further ones: its flags, its shape, its name and its data. SciPy
decodes the numbers. The rest is read here, because SciPy loses the names of MATLAB's objects,
fails on characters beyond 16 bits, and can decode a struct only as a whole.
"""

from __future__ import annotations

import io
import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from .variables import (
    DamagedError,
    Variable,
    Variables,
    checked_sparse,
    empty_matrix,
    text_from_codes,
)

_PREAMBLE, _TAG = 128, 8
#: Types of elements.
_INT8, _UINT16, _ARRAY, _COMPRESSED, _UTF8, _UTF16, _UTF32 = 1, 4, 14, 15, 16, 17, 18
_NUMBER_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13})
#: Classes of arrays. Those from sparse to uint64 are numeric.
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _UINT64, _FUNCTION, _OBJECT = 1, 2, 3, 4, 5, 15, 16, 17
#: Bytes that are inflated at least. A small variable is thus checked against its checksum even if
#: only its name is needed.
_CHUNK = 1 << 16


class _Stream:
    """The bytes of the file, as they are."""

    def __init__(self, file: BinaryIO, order: str) -> None:
        self._file, self.order = file, order

    def read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(end - start)

    def verify(self) -> None:
        """Raise if the bytes fail their checksum. Only compressed ones have any."""


class _Inflated(_Stream):
    """The bytes of a compressed element, inflated as far as they have been asked for."""

    def __init__(self, element: _Element) -> None:
        self._element, self.order = element, element.stream.order
        self._position = element.start
        self._inflater, self._bytes = zlib.decompressobj(), bytearray()

    def read(self, start: int, end: int) -> bytes:
        while len(self._bytes) < end:
            if not self._inflate(max(end - len(self._bytes), _CHUNK)):
                raise DamagedError("a compressed variable is shorter than it claims")
        return bytes(memoryview(self._bytes)[start:end])

    def verify(self) -> None:
        end = next(_elements(self, 0, math.inf)).end
        end += -end % _TAG
        # Some files of MATLAB's own lack the checksum, so the data may end without one.
        while len(self._bytes) <= end:
            if not self._inflate(_CHUNK):
                return
        raise DamagedError("a compressed variable is longer than it claims")

    def _inflate(self, most: int) -> bool:
        """Inflate up to `most` more bytes, and tell whether anything was left to do."""
        if self._inflater.eof:
            return False
        packed = self._inflater.unconsumed_tail
        if not packed:
            stop = min(self._position + _CHUNK, self._element.end)
            packed, self._position = self._element.stream.read(self._position, stop), stop
        more = self._inflater.decompress(packed, most)
        self._bytes += more
        return bool(packed or more)


@dataclass(frozen=True)
class _Element:
    """A type, and where its data lie."""

    type: int
    stream: _Stream
    start: int
    end: int

    def data(self) -> bytes:
        return self.stream.read(self.start, self.end)

    def numbers(self, code: str) -> Any:
        return np.frombuffer(self.data(), self.stream.order + code)

    def name(self) -> str:
        return self.data().decode("latin-1")


def read_version5(file: BinaryIO) -> Iterator[tuple[str, Variable]]:
    """Yield the variables with their names. MATLAB's own store of object data has an empty one."""
    file.seek(_PREAMBLE - 2)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    if order is None:
        raise DamagedError("its header names no byte order")
    for element in _elements(_Stream(file, order), _PREAMBLE, file.seek(0, os.SEEK_END)):
        if element.type == _COMPRESSED:
            element = next(_elements(_Inflated(element), 0, math.inf))
        yield _variable(element)


def _elements(stream: _Stream, position: int, end: float) -> Iterator[_Element]:
    """Yield the elements that lie in a row from `position` to `end`."""
    while position < end:
        if position + _TAG > end:
            raise DamagedError("it ends inside a variable")
        kind, size = struct.unpack(stream.order + "2I", stream.read(position, position + _TAG))
        if kind >> 16:  # up to four bytes of data fit into the tag itself
            kind, size, start, following = kind & 0xFFFF, kind >> 16, position + 4, position + _TAG
        else:
            start = position + _TAG
            following = start + size + (0 if kind == _COMPRESSED else -size % _TAG)
        if start + size > min(end, following):
            raise DamagedError("it ends inside a variable")
        yield _Element(kind, stream, start, start + size)
        position = following


def _variable(array: _Element) -> tuple[str, Variable]:
    if array.type != _ARRAY:
        raise DamagedError(f"an element of type {array.type} stands where a variable should")
    if array.start == array.end:
        return "", empty_matrix()
    parts = _elements(array.stream, array.start, array.end)

    def following() -> _Element:
        if (part := next(parts, None)) is None:
            raise DamagedError("the header of a variable is incomplete")
        return part

    flags = following()
    kind = int(flags.numbers("u4")[0]) & 0xFF
    if kind == _OBJECT:  # it has no shape, and its type system comes before its class
        name, _, class_name = (following().name() for _ in range(3))
        return name, Variable("object", (), class_name=class_name)
    dimensions, name = following(), following().name()
    shape = tuple(map(int, dimensions.numbers("i4")))
    if min(shape, default=-1) < 0:
        raise DamagedError(f"{name or 'a variable'} has the shape {shape}")

    def body(skip: int = 3) -> list[_Element]:
        array.stream.verify()
        return list(_elements(array.stream, array.start, array.end))[skip:]

    if _SPARSE <= kind <= _UINT64:
        return name, Variable("matrix", shape, lambda: _matrix([flags, dimensions], body()))
    if kind == _CHAR:
        return name, Variable("text", shape, lambda: _text(body()[0], shape))
    if kind == _CELL:
        return name, Variable("cell", shape, lambda: _members(body(), math.prod(shape)))
    if kind == _STRUCT:
        width, names = max(int(following().numbers("i4")[0]), 1), following().name()
        fields = tuple(names[k : k + width].split("\0")[0] for k in range(0, len(names), width))
        return name, Variable("struct", shape, lambda: _records(body(5), fields, shape), fields)
    if kind == _OLD_OBJECT:
        return name, Variable("object", (), class_name=following().name())
    label = "function_handle" if kind == _FUNCTION else f"number {kind}"
    return name, Variable("object", (), class_name=label)


def _members(arrays: list[_Element], count: int) -> list[Variable]:
    if len(arrays) != count:
        raise DamagedError(f"a cell or struct has {len(arrays)} members instead of {count}")
    return [_variable(array)[1] for array in arrays]


def _records(
    arrays: list[_Element], fields: tuple[str, ...], shape: tuple[int, ...]
) -> list[Variables]:
    count = math.prod(shape)
    members = iter(_members(arrays, count * len(fields)))
    return [{field: next(members) for field in fields} for _ in range(count)]


def _matrix(header: list[_Element], body: list[_Element]) -> Any:
    """Hand SciPy a file that holds this one array, under the name x."""
    if not body or any(part.type not in _NUMBER_TYPES for part in body):
        raise DamagedError("a matrix holds something other than numbers")
    order = header[0].stream.order
    parts = [(part.type, part.data()) for part in header + body]
    parts.insert(len(header), (_INT8, b"x"))
    pieces = []
    for kind, data in parts:
        pieces += [struct.pack(order + "2I", kind, len(data)), data, bytes(-len(data) % _TAG)]
    preamble = b"MATLAB".ljust(_PREAMBLE - 4) + struct.pack(order + "2H", 0x0100, 0x4D49)
    tag = struct.pack(order + "2I", _ARRAY, sum(map(len, pieces)))
    matrix = scipy.io.loadmat(io.BytesIO(b"".join([preamble, tag, *pieces])), spmatrix=False)["x"]
    return checked_sparse(matrix) if sp.issparse(matrix) else matrix


def _text(element: _Element, shape: tuple[int, ...]) -> str:
    if element.type in (_UINT16, _UTF16, _UTF32):
        codes = element.numbers("u4" if element.type == _UTF32 else "u2")
    else:
        text = element.data().decode("utf-8" if element.type == _UTF8 else "latin-1", "replace")
        codes = np.array([ord(character) for character in text], dtype=int)
    # Writers differ on whether the shape counts bytes, 16-bit units or characters.
    whole = codes.size == math.prod(shape)
    return text_from_codes(codes.reshape(shape, order="F") if whole else codes[None])
