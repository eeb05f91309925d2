"""Exact solutions and gradients of a QP with parameters. None of this is shared with the layer.

exact = Reference(problem).solve(params)    # one sample, with no batch axis
exact.primal, exact.objective
exact.gradient({"x": weights})              # of sum(weights * x), by parameter name
exact.value_gradient()
exact.unique_gradient                       # which of their entries are determined
exact.sizes                                 # what an answer's errors are measured against

A sample is put into natural units (`units`), solved tightly and polished on its active rows
(`optimum`), and believed only if every row and variable meets its condition to 1e-10 of its own
terms (`kkt`). If that holds only to 1e-6, answers are checked and gradients are not. A claim that
there is no optimum needs a certificate, which is verified on the problem's own data (`family`).

An error is relative to a size that rescales with the problem:

- A variable's entry: its exact value, but at least the usual one in its natural unit.
- A row: the larger of its bound and the norm of its terms, with each variable at its size.
- The cost: the larger of the optimal cost without its constant, and its quadratic part. `sizes`
  has the floors for terms that cancel or vanish.
- A parameter's entry: the change that would move the rows and costs that hold it by their size.

Natural units are powers of two, so a figure can differ by a small factor between two spellings.
"""

from bench.measuring.reference.exact import Exact, Reference
from bench.measuring.reference.family import NoOptimumError, NoReferenceError

__all__ = ["Exact", "NoOptimumError", "NoReferenceError", "Reference"]
