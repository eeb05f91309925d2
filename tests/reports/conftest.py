"""Made-up rows whose ratios are known, for testing the arithmetic and nothing else."""

import itertools
import json
from dataclasses import asdict, fields

import matplotlib as mpl
import pytest

from reports import store
from reports.cell import Cell
from reports.render.figures import STYLE, Sheet

CELL_FIELDS = {field.name for field in fields(Cell)}
MACHINE = {"cpu": "Test CPU", "cores": 32, "packages": {"scs": "3.4.0"}, "commit": "a", "code": "a"}
BASELINE = {"method": "cvxpylayers", "mode": None, "backward": "default"}


def _row(defaults, changes):
    keys = defaults | (BASELINE if changes.pop("baseline", False) else {}) | changes
    figures = {name: value for name, value in keys.items() if name not in CELL_FIELDS}
    return asdict(Cell.of(keys)) | {"format": 1, "status": "ok", "environment": "one"} | figures


@pytest.fixture(scope="session")
def row():
    """A cell at the paper's settings that takes 1 s forward and 1 s backward."""
    defaults = {
        **{"problem": "qp-dense-random", "size": (700, 1000, 400), "batch": 32, "cores": 32},
        **{"solver": "scs", "mode": "wu", "backward": "reduced", "loss": "objective", "repeats": 3},
        **{"forward_s": [1.0] * 3, "backward_s": [1.0] * 3, "cpu_s": [4.0] * 3},
        **{"peak_memory_bytes": 2**30, "gradient_error": [1e-4, None], "violation": [0.0, 0.0]},
    }
    return lambda **changes: _row(defaults, changes)


@pytest.fixture(scope="session")
def in_rounds(row):
    """A cell that took turns with the others in three rounds, with no noise unless it is given."""

    def make(forward=1.0, backward_time=1.0, noise=(1, 1, 1), **changes):
        times = {
            "forward_s": forward,
            "backward_s": backward_time,
            "cpu_s": forward + backward_time,
        }
        figures = {name: [time * factor for factor in noise] for name, time in times.items()}
        peaks = [changes.get("peak_memory_bytes", 2**30)] * 3
        rounds = {"round": [0, 1, 2], "turns": ["a", "b", "c"], "round_peak_memory_bytes": peaks}
        return row(**figures | rounds | changes)

    return make


@pytest.fixture(scope="session")
def training_row():
    """A closed-loop cell. Its first epoch is far slower, and must not enter any mean."""
    defaults = {
        **{"problem": "ed", "setting": "closed-loop", "hours": 24, "days": (255, 54, 56)},
        **{"solver": "scs", "mode": "ws", "backward": "reduced", "batch": 32, "cores": 32},
        **{
            "n_epochs": 5,
            "initial_test_loss": 1001.3,
            "test_loss": 1000.0,
            "peak_memory_bytes": 2**30,
        },
        "notes": ["synthetic data"],
    }

    def make(forward=4.0, backward_time=3.0, **changes):
        rest = {"nn_forward_s": 0.5, "nn_backward_s": 0.5, "validation_s": 2.0, "mean_cores": 1.5}
        rest |= {"opt_backward_s": backward_time, "train_loss": 900.0, "validation_loss": 950.0}
        epochs = [rest | {"opt_forward_s": time} for time in (500.0, *[forward] * 4)]
        if changes.get("replay_days"):
            epochs = [epochs[1] | {"round": number} for number in range(3)]
            changes = {"turns": ["a", "b", "c"], "test_loss": None} | changes
        return _row(defaults | {"epochs": epochs}, changes)

    return make


@pytest.fixture
def folder(tmp_path):
    """Writes experiments' rows as a results folder. A row with status "missing" is only planned."""
    numbers = itertools.count()

    def write(experiments, **environments):
        path = tmp_path / f"results-{next(numbers)}"
        path.mkdir()
        plan = {name: [Cell.of(row) for row in rows] for name, rows in experiments.items()}
        store.write_plan(path, store.Results(experiments=plan, command="diffapqp-bench reproduce"))
        changed = {key: MACHINE | changes for key, changes in environments.items()}
        store.write_environments(path, {"one": MACHINE} | changed)
        rows = [row for rows in experiments.values() for row in rows if row["status"] != "missing"]
        (path / "results.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        return path

    return write


@pytest.fixture(scope="session")
def drawn():
    def draw(figure):
        with mpl.rc_context(STYLE):
            sheet = Sheet(figure)
            figure.draw(sheet)
        return sheet.canvas

    return draw
