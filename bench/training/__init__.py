"""Train a forecaster through the dispatch problems, with any method, and measure that."""

from bench.training.run import prepare, train

__all__ = ["prepare", "train"]
