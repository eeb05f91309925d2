"""Train a forecaster through the dispatch problems, with any method, and measure that."""

# mypy: ignore-errors
from bench.training.task import Training


def check(cell, files, paths):
    return Training(cell).check(paths, 0)


def prepare(cell, folder, files, paths):
    Training(cell).prepare(folder, paths)


def train(cell, folder, files, memory_bytes, paths, round):
    return Training(cell).run(folder, paths, memory_bytes=memory_bytes, round=round)
