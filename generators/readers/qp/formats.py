"""A problem file of any format, and the layout of a `.mat` file: P, q, r, A, l and u."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from generators.instance import InputError
from generators.readers.files import errors_in, read_bytes, read_text, suffix
from generators.readers.mat import read_variables
from generators.readers.qp.highs import read_lp, read_mps
from generators.readers.qp.ranged import RangedQP

# With any of these the file follows another convention, and ignoring them would change the answer.
_FOREIGN = {"G", "h", "b", "lb", "ub", "Aeq", "beq"}


def read_problem(path: Path) -> RangedQP:
    """A .mat, .mps, .qps or .lp file, perhaps gzipped, checked to be a convex problem."""
    content = read_bytes(path) if suffix(path) == ".mat" else read_text(path)
    with errors_in(path):
        if isinstance(content, bytes):
            return _read_mat(read_variables(content))
        return read_lp(content) if suffix(path) == ".lp" else read_mps(content)


def describe_problem(path: Path) -> dict[str, Any]:
    """What `inspect` prints for a problem file."""
    qp = read_problem(path)
    _, _, exact = qp.one_sided()
    return {
        "variables": qp.q.size,
        "equalities": exact["b"].size,
        "inequalities": exact["h"].size,
        "parameters": {name: [values.size] for name, values in exact.items() if values.size},
        "sense": "maximise" if qp.maximise else "minimise",
        "notes": list(qp.notes),
    }


def _read_mat(variables: dict[str, Any]) -> RangedQP:
    if foreign := _FOREIGN & variables.keys():
        raise InputError(f"it holds {min(foreign)}. State all constraints as rows of l <= Ax <= u.")
    if missing := [name for name in "PqAlu" if name not in variables]:
        raise InputError(f"it lacks {', '.join(missing)}. A problem holds P, q, A, l and u.")
    P, q, r, A, lower, upper = (_array(variables.get(n, np.zeros((1, 1))), n) for n in "PqrAlu")
    if r.size != 1:
        raise InputError(f"r must be one number, not {r.size}.")
    if lower.size != upper.size:
        raise InputError(f"l has {lower.size} entries, but u has {upper.size}.")
    P = sp.csr_array((q.size, q.size) if 0 in P.shape else P, dtype=float)
    A = sp.csr_array((0, q.size) if 0 in A.shape else A, dtype=float)
    for name, found, rows in (("P", P.shape, q.size), ("A", A.shape, lower.size)):
        if found != (rows, q.size):
            raise InputError(f"{name} has shape {found}, but q and l imply {(rows, q.size)}.")
    return RangedQP(P, q, float(r[0]), A, lower, upper)


def _array(array: Any, name: str) -> Any:
    """P and A as they are, and the others as flat vectors."""
    if array.dtype.kind not in "biuf" or array.ndim != 2:
        raise InputError(f"{name} must be a real numeric vector or matrix.")
    if sp.issparse(array):
        try:
            array.check_format(full_check=True)
        except ValueError as error:
            raise InputError(f"{name} is damaged ({error}).") from error
    if name in "PA":
        return array
    if math.prod(array.shape) > max(array.shape):
        raise InputError(f"{name} must be a vector, not a matrix of shape {array.shape}.")
    # Whole numbers are often stored as unsigned integers, which negation would wrap around.
    return np.ravel(array.toarray() if sp.issparse(array) else array).astype(float)
