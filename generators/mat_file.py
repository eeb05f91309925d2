"""MATLAB files that hold P, q, r, A, l and u, as the Maros-Meszaros set is distributed."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from generators.instance import InputError
from generators.problem_file import MAX_BYTES, RangedQP, check_bytes, check_dimensions

_REQUIRED = ("P", "q", "A", "l", "u")
_NAMES = (*_REQUIRED, "r")
# With any of these the file follows another convention, and ignoring them would change the answer.
_FOREIGN = ("G", "h", "b", "lb", "ub", "Aeq", "beq")
_NUMERIC = ("double", "single", "sparse", "logical", "int", "uint")
_HEADER = 128
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}


def read_mat(content: bytes) -> RangedQP:
    try:
        arrays = _load(content)
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds for damaged files
        raise InputError(f"the file is damaged or truncated ({error}).") from error
    if missing := [name for name in _REQUIRED if name not in arrays]:
        raise InputError(f"it lacks {', '.join(missing)}. It must hold P, q, A, l and u.")

    q, lower, upper = (_vector(arrays[name], name) for name in "qlu")
    r = _vector(arrays.get("r", np.zeros(1)), "r")
    if r.size != 1:
        raise InputError(f"r must be one number, not {r.size}.")
    if lower.size != upper.size:
        raise InputError(f"l has {lower.size} entries, but u has {upper.size}.")
    P, A = _matrix(arrays["P"], (q.size, q.size)), _matrix(arrays["A"], (0, q.size))
    for name, found, rows in (("P", P.shape, q.size), ("A", A.shape, lower.size)):
        if found != (rows, q.size):
            raise InputError(f"{name} has shape {found}, but q and l imply {(rows, q.size)}.")
    return RangedQP(P, q, float(r[0]), A, lower, upper)


def _load(content: bytes) -> dict[str, Any]:
    """The wanted arrays. SciPy trusts every size and type in a file, so each is checked first."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[_HEADER - 4 : _HEADER])
    if order is None:
        raise InputError("not a MATLAB file of version 5 to 7. Save it with save(..., '-v7').")
    arrays, total = {}, 0
    for kind, body in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            expanded = zlib.decompressobj().decompress(body, MAX_BYTES - total + 1)
            check_bytes(total + len(expanded), "once decompressed, the file")
            kind, body = next(_elements(memoryview(expanded), order))
        total += len(body)
        check_bytes(total, "once decompressed, the file")
        single = io.BytesIO(content[:_HEADER] + struct.pack(order + "II", kind, len(body)) + body)
        parts = [part for part, _ in _elements(body, order)]
        name, shape, matlab_class = scipy.io.whosmat(single)[0]
        if name in _FOREIGN:
            raise InputError(f"it holds {name}. State all constraints as rows of l <= Ax <= u.")
        if name not in _NAMES:
            continue
        check_dimensions(shape, name)
        # Flags, shape and name come first; then the values, and a sparse matrix's two indices.
        if not matlab_class.startswith(_NUMERIC) or len(shape) != 2 or len(parts) not in (4, 6):
            raise InputError(f"{name} must be a real numeric vector or matrix.")
        if not _NUMBER_TYPES.issuperset(parts):
            raise ValueError(f"{name} has an unknown type")
        arrays[name] = array = scipy.io.loadmat(single, spmatrix=False)[name]
        if sp.issparse(array):
            array.check_format(full_check=True)
    return arrays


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


def _vector(array: Any, name: str) -> np.ndarray:
    if math.prod(array.shape) > max(array.shape):
        raise InputError(f"{name} must be a vector, not a matrix of shape {array.shape}.")
    # Whole numbers are often stored as unsigned integers, which negation would wrap around.
    return np.ravel(array.toarray() if sp.issparse(array) else array).astype(float)


def _matrix(array: Any, shape_if_empty: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array(shape_if_empty if 0 in array.shape else array, dtype=float)
