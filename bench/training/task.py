"""Fine-tuning, a replay of it, and the pricing of forecasts, as tasks of the pipeline.

The planning process uses this, so torch and CVXPY are imported only by what a worker calls.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

from bench.cells import Figures, Paths, dispatch_files
from bench.measuring.task import RunOptions, Task
from bench.resources import limited_threads
from bench.sources import source_label
from generators import DISPATCH_PROBLEMS, InputError
from reports.cell import PAPER_BASELINE, Cell
from reports.result import Result

if TYPE_CHECKING:
    from bench.training.setup import Setup

SETTINGS = ("closed-loop", "counterfactual")
# Each stands for an economic dispatch together with its redispatch.
DISPATCHES = tuple(name for name in DISPATCH_PROBLEMS if name.startswith("ed"))
# The run whose gradients the paper compares the others' with: its method, solver and pass.
_BASELINE = PAPER_BASELINE, "clarabel", "default"
# The training days of a whole year.
_YEAR = 255


class Training(Task):
    """Fine-tune a forecaster, or estimate how long that takes by replaying a few days."""

    # Torch's optimisers import its compiler.
    preload = (
        *("bench.measuring.run", "bench.training.fine_tuning", "bench.training.replay"),
        *("bench.training.pricing", "torch._dynamo", "torch.utils.serialization"),
        "torch.profiler._cupti_monitor",
    )

    @property
    def name(self) -> str:
        return "replay" if self.cell.replay_days else "training"

    @property
    def preparation_key(self) -> Hashable:
        cell = self.cell
        schedule = cell.setting, cell.days, cell.pretrain_steps, cell.learning_rate
        draws = cell.split, cell.training_seed
        return super().preparation_key, schedule, draws, cell.replay_days and cell.n_epochs

    @property
    def is_baseline(self) -> bool:
        cell = self.cell
        return (cell.method, cell.solver, cell.backward) == _BASELINE and not cell.options

    @property
    def work(self) -> int:
        """The days that a round solves. A replay solves each twice: as before, and then timed."""
        cell = self.cell
        return 2 * cell.replay_days if cell.replay_days else _days(cell) * (cell.n_epochs or 1)

    def round_seconds(self, like: Result, repeats: int) -> float:
        epochs = [
            sum(seconds or 0 for name, seconds in epoch if name.endswith("_s"))
            for epoch in like.epochs or ()
        ]
        return median(epochs or [0.0]) / _days(like.cell) * self.work

    def with_baselines(self, result: Result, folder: Path) -> Result:
        found = result.gradient_similarity
        if not found or found["all_samples"]["cvxpylayers"] or self.is_baseline:
            return result
        from bench.training.similarity import with_baseline

        return result.replace(gradient_similarity=with_baseline(found, folder, self.cell))

    def skip_reason(self) -> str | None:
        if self.cell.backward is None:
            return "training needs a backward pass"
        if self.cell.setting == "closed-loop" and self.cell.backward == "value":
            return "the closed loop needs the gradient of ED's plan, which the value layer lacks"
        return super().skip_reason()

    def check(self, paths: Paths, memory_bytes: float) -> list[str]:
        setup = self._setup(Path(), paths)
        setup.make_forecaster(setup.data)
        for name, stage in setup.exact.dispatch.items():
            # Only its reference shows that a user's problem is an APQP.
            _ = setup.exact.reference(name) if "dispatch" in self.cell.inputs else stage.problem
        return list(setup.data.system.notes)

    def prepare(self, folder: Path, paths: Paths, built: Callable[[], None] = lambda: None) -> None:
        setup = self._setup(folder, paths)
        built()
        with limited_threads(self.cell.cores):
            setup.prepare()

    def _run(self, folder: Path, paths: Paths, options: RunOptions) -> Figures:
        from bench.measuring.run import figures_or_failure
        from bench.training.fine_tuning import FineTuning
        from bench.training.replay import Replay

        setup = self._setup(folder, paths)
        with limited_threads(self.cell.cores):
            setup.prepare()
            work: Replay | FineTuning = (
                Replay(setup, options.round)
                if self.cell.replay_days
                else FineTuning(setup, options.environment, self.is_baseline)
            )
            part_size = setup.part_size(options.memory_bytes)
            # After these errors the checkpoint stays, for the next attempt.
            fatal = MemoryError, OSError
            figures = figures_or_failure(lambda: work.run(part_size), work.notes, fatal)
            if options.baselines and figures["status"] == "ok" and not self.cell.replay_days:
                figures |= self._priced(folder, paths, work.notes, setup)
            figures |= work.finish()
        return figures | _about_data(setup, work.notes)

    def _priced(self, folder: Path, paths: Paths, notes: list[str], tuned: Setup | None) -> Figures:
        from bench.measuring.run import figures_or_failure
        from bench.training.pricing import decisions

        setup = self._closed_loop(folder, paths)
        return figures_or_failure(lambda: decisions(setup, tuned), notes, (MemoryError, OSError))

    def _closed_loop(self, folder: Path, paths: Paths) -> Setup:
        """What prices a forecast, whatever the cell's own setting and method."""
        from bench.training.setup import with_exact_layer

        cell = with_exact_layer(replace(self.cell, setting="closed-loop", n_epochs=1))
        return Training(replace(cell, pretrain_steps=cell.pretrain_steps or 0))._setup(
            folder, paths
        )

    def _setup(self, folder: Path, paths: Paths) -> Setup:
        from bench.training.setup import Setup

        cell, steps = self.cell, self.cell.pretrain_steps
        if cell.setting not in SETTINGS:
            raise InputError(f"The setting must be {' or '.join(SETTINGS)}: {cell.setting!r}.")
        if cell.problem not in DISPATCHES and "dispatch" not in cell.inputs:
            raise InputError(f"Training needs one of {', '.join(DISPATCHES)}: {cell.problem!r}.")
        if steps is None or steps < 0 or min(cell.n_epochs or 0, cell.batch) < 1:
            raise InputError(
                "Training needs an epoch, a day in each batch, and pre-training steps."
            )
        if cell.replay_days and cell.n_epochs == 1:
            raise InputError("A replay needs two epochs or more, since the first only evaluates.")
        own = (_users_function(cell, role, paths) for role in ("forecaster", "dispatch"))
        return Setup.of(cell, folder, dispatch_files(cell.inputs, paths), *own)


class Evaluation(Training):
    """Price the forecasts that need no network."""

    def skip_reason(self) -> str | None:
        return None

    def prepare(self, folder: Path, paths: Paths, built: Callable[[], None] = lambda: None) -> None:
        built()

    def _run(self, folder: Path, paths: Paths, options: RunOptions) -> Figures:
        notes: list[str] = []
        with limited_threads(self.cell.cores):
            figures = {"status": "ok"} | self._priced(folder, paths, notes, None)
        return figures | _about_data(self._setup(folder, paths), notes)

    _setup = Training._closed_loop


def _about_data(setup: Setup, notes: list[str]) -> Figures:
    system = setup.data.system
    return {"notes": list(dict.fromkeys([*system.notes, *notes])), "synthetic": system.synthetic}


def function_label(path: Path, function: str) -> str:
    """As in "net.py:forecaster@digest". The digest changes with the file and its neighbours."""
    name, _, digest = source_label(path).rpartition("@")
    return f"{name}:{function}@{digest}"


def _users_function(cell: Cell, role: str, paths: Paths) -> tuple[Path, str] | None:
    """The file and the function's name behind the cell's forecaster or dispatch, if its own."""
    if (label := cell.inputs.get(role)) is None:
        return None
    if label not in paths:
        raise InputError(f"The {role} {label} needs the path of its file.")
    function = label.rpartition("@")[0].rpartition(":")[2]
    if function_label(paths[label], function) != label:
        raise InputError(f"{paths[label]} was changed while the run went on. Run it again.")
    return paths[label], function


def _days(cell: Cell) -> int:
    return cell.days[0] if cell.days else _YEAR
