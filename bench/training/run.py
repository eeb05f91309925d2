"""From a training cell to its row."""

from __future__ import annotations

import time
from contextlib import closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import psutil
import torch

from bench.measuring.resources import Sampler, limited_threads
from bench.measuring.run import BUILT_IN, failure, noted_warnings, unavailable
from bench.measuring.settings import skip_reason
from bench.measuring.trial import load_libraries
from bench.training import checkpoint
from bench.training.audit import Audit, NotFiniteError
from bench.training.chain import Chain, problems_of
from bench.training.data import Data, Split, split_days
from bench.training.forecaster import Forecaster
from bench.training.loop import LEARNING_RATE, Pass, Trainer
from bench.training.oracle import Oracle
from bench.training.pretraining import pretrain
from bench.training.similarity import gradient_similarity
from generators import DispatchFiles, InputError
from generators.catalogue import DEFAULT_HOURS
from generators.power import load_system
from reports.cell import Cell, Row

__all__ = ["prepare", "train"]

# Generous bytes that one day holds until its backward pass, for each hour: in the network for
# each bus, and in a layer for each coefficient of the flow equations.
NETWORK_BYTES = 6_000
LAYER_BYTES = {"cvxpylayers": 2_000, "diffapqp": 50}


@dataclass(frozen=True)
class Shared:
    """What every method starts from. `pretrained` and `truth` are made once for a folder."""

    data: Data
    days: Split
    pretrained: dict[str, Any]
    truth: dict[str, Any]
    oracle: Oracle


@dataclass
class Progress:
    """All that a checkpoint keeps beside the forecaster and its optimiser."""

    epochs: list[dict[str, Any]] = field(default_factory=list)
    suspects: dict[str, Any] = field(default_factory=dict)
    samples: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    peak_memory_bytes: int = 0


def prepare(cell: Cell, folder: Path, files: DispatchFiles = BUILT_IN) -> None:
    """Pre-train the forecaster and find the days' true costs, unless `folder` has them."""
    with limited_threads(cell.cores):
        _shared(cell, folder, files)


def train(
    cell: Cell, folder: Path, files: DispatchFiles = BUILT_IN, memory_bytes: float | None = None
) -> Row:
    """Fine-tune in this process, from the last finished epoch. A method's failure is a row.

    `memory_bytes` is what the run may use. By default that is all that is free.
    """
    row: Row = {**asdict(cell), "epochs": [], "test_loss": None, "notes": []}
    if reason := skip_reason(cell) or _cannot_train(cell) or unavailable(cell):
        return row | {"status": "skipped", "reason": reason}
    with limited_threads(cell.cores):
        shared = _shared(cell, folder, files)
        path = folder / "training" / f"{cell.key}-checkpoint.pt"
        saved = checkpoint.load(path)
        progress = Progress(**saved["progress"]) if saved else Progress()
        part_size = _part_size(cell, shared.data, memory_bytes or psutil.virtual_memory().available)
        try:
            with noted_warnings(progress.notes):
                row |= _fine_tune(cell, shared, part_size, path, saved, progress)
        except (KeyboardInterrupt, SystemExit, MemoryError, OSError):
            raise  # The checkpoint stays, for the next attempt.
        except NotFiniteError as error:
            row |= {"status": "wrong", "reason": str(error)}
        except BaseException as error:  # a panic in a Rust solver is not an Exception
            row |= failure(error)
        if row["status"] == "ok" and progress.samples:
            row["gradient_similarity"] = _similarity(cell, folder, shared, progress)
    path.unlink(missing_ok=True)
    notes = dict.fromkeys([*shared.data.system.notes, *progress.notes])
    return row | _background(cell, shared) | {"epochs": progress.epochs, "notes": list(notes)}


def _cannot_train(cell: Cell) -> str | None:
    if cell.backward is None:
        return "training needs a backward pass"
    if cell.setting == "closed-loop" and cell.backward == "value":
        return "the closed loop needs the gradient of ED's plan, which the value layer lacks"
    if cell.regularization_eps:
        return "training takes no regulariser"
    return None


def _stored(folder: Path, cell: Cell, name: str, **depends_on: Any) -> Path:
    """The file that all cells with this data, and these further fields, have in common."""
    common = Cell(cell.problem, hours=cell.hours, seed=cell.seed, inputs=cell.inputs, **depends_on)
    return folder / "training" / f"{common.key}-{name}.pt"


def _shared(cell: Cell, folder: Path, files: DispatchFiles) -> Shared:
    steps = cell.pretrain_steps
    if cell.setting not in ("closed-loop", "counterfactual"):
        raise InputError(f"The setting must be closed-loop or counterfactual: {cell.setting!r}.")
    if steps is None or steps < 0 or min(cell.n_epochs or 0, cell.batch) < 1:
        raise InputError("Training needs an epoch, a day in each batch, and pre-training steps.")
    system, hours = load_system(files, cell.seed), cell.hours or DEFAULT_HOURS
    data = Data(system, hours, split_days(system.n_days, hours, cell.seed, cell.days))
    days, oracle = data.split.first(cell.days or data.split.sizes), Oracle(data)
    # The true costs come first: a grid that cannot be dispatched should not wait for pre-training.
    truth = checkpoint.load_or_make(
        _stored(folder, cell, "true-costs", days=days.sizes),
        lambda: oracle.true_dispatch(days.train + days.validation + days.test),
    )
    pretrained = checkpoint.load_or_make(
        _stored(folder, cell, "pretrained", days=data.split.sizes, pretrain_steps=steps),
        lambda: pretrain(data, steps, cell.seed),
    )
    return Shared(data, days, pretrained, truth, oracle)


def _part_size(cell: Cell, data: Data, memory_bytes: float) -> int:
    """As many of a batch's days as half the memory holds, in equal parts."""
    grid = data.system.grid
    branches, buses = grid.network.ptdf.shape
    coefficients = branches * (2 * len(grid.units.bus) + sum(data.sites.values()))
    layers = 2 if cell.setting == "closed-loop" else 1
    each = data.hours * (NETWORK_BYTES * buses + layers * LAYER_BYTES[cell.method] * coefficients)
    parts = -(-cell.batch // max(1, int(memory_bytes / 2 / each)))
    return -(-cell.batch // parts)


def _fine_tune(
    cell: Cell,
    shared: Shared,
    part_size: int,
    path: Path,
    saved: dict[str, Any] | None,
    progress: Progress,
) -> Row:
    data, model = shared.data, Forecaster.for_data(shared.data)
    model.load_state_dict((saved or shared.pretrained)["weights"])
    optimiser = torch.optim.Adam(model.parameters(), LEARNING_RATE)
    if saved:
        optimiser.load_state_dict(saved["optimiser"])
    problems = problems_of(cell, data)
    audit = Audit(problems, progress.suspects)
    if part_size < cell.batch:
        progress.notes.append(f"each batch's gradient was summed over parts of {part_size} days")
    if cell.mode in ("ws", "wu") and len(shared.days.train) <= cell.batch:
        progress.notes.append("with one batch, epoch 2's warm starts are already its answers")
    load_libraries(cell)

    with Sampler() as memory:
        started = time.perf_counter()
        with closing(Chain(cell, data, problems, shared.truth["costs"])) as chain:
            setup_s = time.perf_counter() - started
            trainer = Trainer(model, optimiser, chain, audit, part_size)
            _run_epochs(trainer, shared.days, progress, memory, path)
            after = trainer.run("the test", shared.days.test)
            tuned = path.with_name(f"{cell.key}-forecaster.pt")
            checkpoint.save(tuned, {"weights": model.state_dict()})
            model.load_state_dict(shared.pretrained["weights"])
            before = trainer.run("the test", shared.days.test)
    return audit.verdict(shared.oracle) | {
        "setup_s": setup_s,
        "test_loss": after.loss,
        "initial_test_loss": before.loss,
        "dispatch_day": _dispatch_day(shared, before, after),
        "peak_memory_bytes": max(progress.peak_memory_bytes, memory.peak_bytes),
        "memory_kind": memory.kind,
        "memory_below_resolution": memory.below_resolution,
        "part_size": part_size,
        "forecaster": f"training/{tuned.name}",
    }


def _run_epochs(
    trainer: Trainer, days: Split, progress: Progress, memory: Sampler, path: Path
) -> None:
    cell, first = trainer.chain.cell, len(progress.epochs) + 1
    for number in range(first, (cell.n_epochs or 0) + 1):
        figures, trained = trainer.epoch(number, days)
        lost = number == first > 1 and cell.mode in ("ws", "up", "wu")
        if lost:
            progress.notes.append(
                f"resumed at epoch {number}, which had no warm start or workspace"
            )
        progress.epochs.append(figures | {"warm_starts_lost": lost})
        progress.samples = progress.samples or trained.samples
        progress.peak_memory_bytes = max(progress.peak_memory_bytes, memory.peak_bytes)
        state = {"weights": trainer.model.state_dict(), "optimiser": trainer.optimiser.state_dict()}
        checkpoint.save(path, state | {"progress": vars(progress)})


def _similarity(cell: Cell, folder: Path, shared: Shared, progress: Progress) -> dict[str, Any]:
    same = {name: getattr(cell, name) for name in ("setting", "days", "batch", "pretrain_steps")}
    path = _stored(folder, cell, "cvxpylayers-gradients", **same)
    if is_peer := (cell.method, cell.solver) == ("cvxpylayers", "clarabel"):
        checkpoint.save(path, {"samples": progress.samples})
    peer = {} if is_peer else checkpoint.load(path) or {}
    return gradient_similarity(cell, progress.samples, peer.get("samples"), shared.oracle)


def _background(cell: Cell, shared: Shared) -> Row:
    """The figures that no method affects."""
    costs, test = shared.truth["costs"], shared.days.test
    # Given the true profiles, ED's plan is already RD's optimum, so nothing is redispatched.
    perfect = sum(costs[day] for day in test) / len(test) * shared.data.system.grid.dollars
    return {
        "perfect_test_loss": float(perfect) if cell.setting == "closed-loop" else 0.0,
        "forecast_mse": shared.pretrained["errors"],
        "pretrain_steps_taken": shared.pretrained["steps"],
        "days_congested": shared.truth["congested"],
        "days_shed": shared.truth["shed"],
        "days_counted": len(costs),
    }


def _dispatch_day(shared: Shared, before: Pass, after: Pass) -> dict[str, Any]:
    system = shared.data.system
    window = system.day(shared.days.test[0], shared.data.hours)

    def megawatts(per_unit: Any) -> list[float]:
        return [round(float(value * system.grid.base_mva), 3) for value in per_unit]

    return {
        "hours": [window.start % 24 + hour for hour in range(shared.data.hours)],
        "load": megawatts(system.load[window].sum(axis=1)),
        "before": {name: megawatts(values) for name, values in before.first_day.items()},
        "after": {name: megawatts(values) for name, values in after.first_day.items()},
    }
