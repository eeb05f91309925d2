"""What the fork server does once, so that no cell does it anew. None of it may start a thread."""

from __future__ import annotations

import contextlib
import importlib
import pkgutil

import generators
from reports.cell import Cell


def common() -> None:
    _load("bench.measuring.run", "multiprocessing.dummy", "multiprocessing.synchronize")
    _load("multiprocessing.queues", "encodings.cp437", "scs._scs_mkl")
    _load("cvxpylayers.interfaces.diffcp_if", "cvxpylayers.interfaces.moreau_if")
    layer = importlib.import_module("diffapqp")
    _load(*(part.name for part in pkgutil.walk_packages(layer.__path__, "diffapqp.")))
    # CVXPY's first model fills the caches of its many abstract classes. Nothing is solved.
    toy = generators.build("qp-dense-random", batch=1, seed=0, size=(4, 6, 2)).problem
    for solver in ("OSQP", "SCS"):
        toy.get_problem_data(solver)


def for_cell(cell: Cell) -> None:
    """These take seconds to import, so a sweep that does not need them goes without."""
    if cell.problem in generators.DISPATCH_PROBLEMS:
        _load("generators.power")
    if "problem" in cell.inputs:
        _load(*(f"generators.{name}" for name in ("mat_file", "mps_file", "problem_file")))
    if cell.setting:
        # Torch's optimisers pull in its compiler.
        _load("bench.training", "torch._dynamo", "torch.utils.serialization")


def _load(*names: str) -> None:
    for name in names:
        # What is missing is optional, or else fails again in the cell, which then says so.
        with contextlib.suppress(ImportError):
            importlib.import_module(name)
