"""The variables of a MATLAB file. SciPy trusts every size and type, so each is checked first."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import scipy.io

from generators.instance import InputError
from generators.readers.files import MAX_BYTES, MAX_DIMENSION, MAX_MIB, check_limit

_HEADER = 128
# The format's codes for the types of elements, and for the classes of arrays.
_ARRAY, _COMPRESSED, _NUMBERS = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _PLAIN, _OPAQUE = 5, range(4, 16), 17


def read_variables(content: bytes, simplify_cells: bool = False) -> dict[str, Any]:
    """What `scipy.io.loadmat` returns."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[_HEADER - 4 : _HEADER])
    if order is None:
        raise InputError("not a MATLAB file of version 5 to 7. Save it with save(..., '-v7').")
    room = MAX_BYTES
    try:
        for kind, body in _elements(memoryview(content)[_HEADER:], order):
            if kind == _COMPRESSED:
                expanded = zlib.decompressobj().decompress(body, room + 1)
                if (room := room - len(expanded)) < 0:
                    raise InputError(f"once decompressed, the file is larger than {MAX_MIB} MiB.")
                _, body = next(_elements(memoryview(expanded), order))
            _check_array(body, order)
        return scipy.io.loadmat(io.BytesIO(content), spmatrix=False, simplify_cells=simplify_cells)
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds for damaged files
        raise InputError(f"the file is damaged or truncated ({error}).") from error


def _check_array(body: memoryview, order: str) -> None:
    """Flags, shape and name come first. Then come the values, or the arrays within this one."""
    if not (parts := list(_elements(body, order))):
        return
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    array_class, is_complex = flags & 0xFF, flags >> 11 & 1
    if array_class != _OPAQUE:
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}I", parts[1][1])
        if array_class == _SPARSE:
            check_limit(max(shape), MAX_DIMENSION, "rows or columns in a sparse matrix")
        elif math.prod(shape) > len(body):
            raise ValueError("an array is shorter than it declares")
    expected = 4 + 2 * (array_class == _SPARSE) + is_complex
    for kind, part in parts:
        if kind == _ARRAY and array_class not in _PLAIN:
            _check_array(part, order)
        elif kind not in _NUMBERS or (array_class in _PLAIN and len(parts) != expected):
            raise ValueError("an array has an unknown type")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and body of each tagged element."""
    while data:
        kind, length = struct.unpack_from(order + "II", data)
        if kind >> 16:  # a short element, packed into its own tag
            yield kind & 0xFFFF, data[4:8]
            length = 0
        elif length > len(data) - 8:
            raise ValueError("an array is shorter than it declares")
        else:
            yield kind, data[8 : 8 + length]
        data = data[8 + length + (0 if kind == _COMPRESSED else -length % 8) :]
