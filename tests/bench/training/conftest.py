from dataclasses import replace
from pathlib import Path

import pytest

from bench.solvers import solver_args
from bench.tasks import task_of
from bench.training.data import Data, split_days
from generators import DispatchFiles
from generators.power import load_system
from reports.cell import Cell

SMALL = DispatchFiles(case=Path("case14"))
CELL = Cell(
    "ed",
    mode="wu",
    backward="direct",
    hours=2,
    batch=4,
    inputs={"case": "case14"},
    setting="closed-loop",
    days=(8, 2, 2),
    n_epochs=3,
    pretrain_steps=10,
)


@pytest.fixture(scope="session")
def data():
    return Data(load_system(SMALL, 404), 2, split_days(365, 2, 404))


@pytest.fixture(scope="session")
def cell():
    def make(**changes):
        args = solver_args(changes.get("solver", "auto"), "ed")
        return replace(CELL, **{"solver_args": args, **changes})

    return make


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("results")


@pytest.fixture(scope="session")
def train():
    def train(cell, folder, paths=None, **options):
        task = task_of(cell)
        return task.result(**task.run(folder, paths or {}, **options)).to_row()

    return train


@pytest.fixture(scope="session")
def run(cell, folder, train):
    def train_small(memory_bytes=None, **changes):
        return train(cell(**changes), folder, memory_bytes=memory_bytes)

    return train_small
