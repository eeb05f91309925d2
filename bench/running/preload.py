"""What the fork server does once, so that no cell does it anew.

None of it may start a thread, solve a problem or read a user's file.
"""

from __future__ import annotations

import contextlib
import importlib
import pkgutil
import sys

import generators
from bench import methods
from bench.cells import dispatch_files
from bench.resources import loaded_threadpools
from bench.running.job import Job
from bench.tasks import task_of


def common() -> None:
    _load("multiprocessing.dummy", "multiprocessing.synchronize", "multiprocessing.queues")
    _load("joblib", "encodings.cp437", "scs._scs_mkl")
    layer = importlib.import_module("diffapqp")
    _load(*(part.name for part in pkgutil.walk_packages(layer.__path__, "diffapqp.")))
    # An older layer, which the gate may measure, has no kernel. A broken one fails in its cell.
    with contextlib.suppress(Exception):
        layer.compile_kernel()
    _compile_toys()


def for_job(job: Job) -> None:
    """These take seconds, so a run that does not need them goes without."""
    cell, loaded = job.cell, len(sys.modules)
    _load(*task_of(cell).preload)
    if cell.method in methods.built_in():
        _load(*methods.find(cell.method).preload)
    if cell.problem in generators.DISPATCH_PROBLEMS:
        _load("generators.power")
        if not job.paths.keys() & cell.inputs.values():
            from generators.power import load_system

            # It keeps the synthetic year. A mistake in the grid's name is the cell's to report.
            with contextlib.suppress(generators.InputError):
                load_system(dispatch_files(cell.inputs, {}), cell.seed)
    if "problem" in cell.inputs:
        _load("generators.problems.from_file")
    # An import that registers an abstract class empties the caches of them all.
    if len(sys.modules) > loaded:
        _compile_toys()
    loaded_threadpools()


def _compile_toys() -> None:
    """The first models fill the caches of CVXPY's many abstract classes."""
    from bench.model import Evaluator, regularized

    for name, eps in (("qp-dense-random", 0.0), ("lp-sparse-random", 1.0)):
        toy = generators.build(name, batch=1, seed=0, size=(20, 30, 4)).problem
        toy = regularized(toy, eps)
        Evaluator(toy)
        # One chain of reductions ends in a QP, and the other in a cone program.
        for solver in ("OSQP", "DIFFCP"):
            toy.get_problem_data(solver, enforce_dpp=True, canon_backend="COO")


def _load(*names: str) -> None:
    for name in names:
        # What is missing is optional, or else fails again in the cell, which then says so.
        with contextlib.suppress(Exception):
            importlib.import_module(name)
