"""A real run of fine-tuning, which can be resumed after any epoch.

Losses are divided by the mean true daily cost, or its square, and not by the paper's fixed 1e6, so
that small grids train too. A gradient that is summed over parts is the same unless the network uses
dropout or batch normalisation. A run starts again if the machine or the software has changed, since
its epochs' times could not be compared.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

from bench.cells import Figures
from bench.measuring.timing import load_libraries
from bench.resources import PeakMemory
from bench.training import checkpoint
from bench.training.loop import PassLog, Trainer
from bench.training.setup import Setup
from bench.training.similarity import gradient_similarity


@dataclass
class Progress:
    """All that a checkpoint keeps beside the forecaster and its optimiser."""

    epochs: list[dict[str, Any]] = field(default_factory=list)
    # The least feasible answers, for `AnswerCheck`. Stored checkpoints fix these fields' names.
    suspects: dict[str, Any] = field(default_factory=dict)
    samples: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    peak_memory_bytes: int = 0


class FineTuning:
    def __init__(self, setup: Setup, environment: str | None, is_baseline: bool) -> None:
        self._setup, self._cell, self._is_baseline = setup, setup.cell, is_baseline
        self._path = setup.folder / "training" / f"{setup.cell.key}-checkpoint.pt"
        mark = self._path.with_name(f"{setup.cell.key}-environment.txt")
        if environment and not (mark.exists() and mark.read_text() == environment):
            self._path.unlink(missing_ok=True)
            mark.write_text(environment)
        self._saved = checkpoint.load(self._path)
        self._progress = Progress(**self._saved["progress"]) if self._saved else Progress()
        self.notes = self._progress.notes

    def run(self, part_size: int) -> Figures:
        """Raises whatever the method does."""
        setup, cell, progress = self._setup, self._cell, self._progress
        start, check = setup.start(self._saved), setup.answer_check(progress.suspects)
        if part_size < cell.batch:
            self.notes.append(f"each batch's gradient was summed over parts of {part_size} days")
        if cell.mode in ("ws", "wu") and len(setup.days.train) <= cell.batch:
            self.notes.append("with one batch, epoch 2's warm starts are already its answers")
        load_libraries(cell)

        tuned = setup.weights_file
        with PeakMemory() as memory:
            started = time.perf_counter()
            with setup.trainer(start, check, part_size) as trainer:
                setup_s = time.perf_counter() - started
                self._run_epochs(trainer, memory)
                after = trainer.run("the test", setup.days.test)
                checkpoint.save(tuned, {"weights": trainer.model.state_dict()})
                trainer.model.load_state_dict(setup.pretrained["weights"])
                before = trainer.run("the test", setup.days.test)

        started, result = time.perf_counter(), check.verdict()
        if result["status"] == "ok" and progress.samples:
            result["gradient_similarity"] = gradient_similarity(
                setup, progress.samples, self._is_baseline
            )
        return result | {
            "setup_s": setup_s,
            "check_s": check.seconds + time.perf_counter() - started,
            "test_loss": after.loss,
            "test_losses": after.losses,
            "initial_test_loss": before.loss,
            "initial_test_losses": before.losses,
            "dispatch_day": self._dispatch_day(before, after),
            **memory.figures(),
            "peak_memory_bytes": max(progress.peak_memory_bytes, memory.peak_bytes),
            "part_size": part_size,
            "forecaster": f"training/{tuned.name}",
        }

    def finish(self) -> Figures:
        """Ends the run. Returns the epochs so far, and the figures that no method affects."""
        self._path.unlink(missing_ok=True)
        setup, closed = self._setup, self._cell.setting == "closed-loop"
        dollars = float(setup.data.system.grid.dollars)
        return {
            "epochs": self._progress.epochs,
            "perfect_test_loss": setup.perfect_cost * dollars if closed else 0.0,
            "forecast_mse": setup.pretrained["errors"],
            "pretrain_steps_taken": setup.pretrained["steps"],
            "days_congested": setup.true_dispatch["congested"],
            "days_shed": setup.true_dispatch["shed"],
            "days_counted": len(setup.true_dispatch["costs"]),
        }

    def _run_epochs(self, trainer: Trainer, memory: PeakMemory) -> None:
        cell, progress = self._cell, self._progress
        first = len(progress.epochs) + 1
        for number in range(first, (cell.n_epochs or 0) + 1):
            figures, trained, _ = trainer.epoch(number, self._setup.days)
            lost = number == first > 1 and cell.mode in ("ws", "up", "wu")
            if lost:
                self.notes.append(
                    f"resumed at epoch {number}, which had no warm start or workspace"
                )
            progress.epochs.append(figures | {"warm_starts_lost": lost})
            progress.samples = progress.samples or trained.samples
            progress.peak_memory_bytes = max(progress.peak_memory_bytes, memory.peak_bytes)
            checkpoint.save(self._path, trainer.state() | {"progress": vars(progress)})

    def _dispatch_day(self, before: PassLog, after: PassLog) -> dict[str, Any]:
        system, hours = self._setup.data.system, self._setup.data.hours
        window = system.day(self._setup.days.test[0], hours)

        def megawatts(per_unit: Any) -> list[float]:
            return [round(float(value * system.grid.base_mva), 3) for value in per_unit]

        return {
            "hours": [window.start % 24 + hour for hour in range(hours)],
            "load": megawatts(system.load[window].sum(axis=1)),
            "before": {name: megawatts(values) for name, values in before.first_day.items()},
            "after": {name: megawatts(values) for name, values in after.first_day.items()},
        }
