"""A CVXPY problem as the harness reads it: evaluated as written, or in standard form."""

from bench.model.evaluation import (
    Arrays,
    Evaluator,
    Sizes,
    dense,
    mean_of_known,
    regularized,
    sample_of,
)
from bench.model.form import Layout, StandardForm, Terms, standard_form

__all__ = [
    "Arrays",
    "Evaluator",
    "Layout",
    "Sizes",
    "StandardForm",
    "Terms",
    "dense",
    "mean_of_known",
    "regularized",
    "sample_of",
    "standard_form",
]
