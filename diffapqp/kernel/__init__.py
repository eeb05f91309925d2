"""The layer's compiled code. Importing it compiles it with Numba, or loads it from the cache.

Nothing here allocates memory or holds the GIL, and nothing is imported from the rest of the layer,
so that the cache can be keyed by this folder's sources alone.
"""

from . import batch, check, sample, sparse
from .active_set import Gram
from .batch import Answers, Factors
from .dense import DenseQP, Workspace
from .jit import entry_point
from .sample import ProblemData
from .sparse import CSR
from .varying import Varying

check_answer = entry_point(check.check_answer)
components = entry_point(sparse.components)
evaluate = entry_point(sample.evaluate)
largest_sizes = entry_point(sample.largest_sizes)
multiply_back = entry_point(sparse.multiply_back)
multiply_rows = entry_point(sparse.multiply_rows)
rebalance = entry_point(sample.rebalance)
solve_batch = entry_point(batch.solve_batch)
solve_kkt_batch = entry_point(batch.solve_kkt_batch)
typical_sizes = entry_point(sample.typical_sizes)

__all__ = [
    "CSR",
    "Answers",
    "DenseQP",
    "Factors",
    "Gram",
    "ProblemData",
    "Varying",
    "Workspace",
    "check_answer",
    "components",
    "evaluate",
    "largest_sizes",
    "multiply_back",
    "multiply_rows",
    "rebalance",
    "solve_batch",
    "solve_kkt_batch",
    "typical_sizes",
]
