"""From a cell to its row."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import diffapqp
import generators
from bench.measuring import checks, cosines
from bench.measuring.expected import Expected, compute_expected
from bench.measuring.trial import Repeat, Rounds, Trial, in_turn, run_trial
from bench.methods import find
from bench.model import Evaluator, mean_of_known, regularized
from generators.instance import DispatchFiles, Instance
from reports.cell import Cell, Row

__all__ = ["build_instance", "failure", "measure", "noted_warnings", "prepare"]

BUILT_IN = DispatchFiles()
FIGURES = (
    *("setup_s", "forward_s", "backward_s", "cpu_s", "iterations", "counters"),
    *("peak_memory_bytes", "memory_kind", "memory_below_resolution"),
    *("objective", "violation", "objective_gap", "solution_error"),
    *("gradient_error", "gradient_coverage", "cosine"),
)
LONGEST_MESSAGE = 400


def build_instance(
    cell: Cell, files: DispatchFiles = BUILT_IN, source: str | None = None
) -> Instance:
    return generators.build(
        source or cell.problem,
        batch=cell.batch,
        seed=cell.seed,
        size=cell.size,
        hours=cell.hours,
        files=files,
    )


def prepare(
    cell: Cell, folder: Path, files: DispatchFiles = BUILT_IN, source: str | None = None
) -> None:
    """Keep the cell's exact answers and gradients under `folder`, unless they are there."""
    if Expected.load(cosines.reference_file(folder, cell)) is None:
        _expected(cell, folder, build_instance(cell, files, source))


def measure(
    cell: Cell,
    folder: Path,
    files: DispatchFiles = BUILT_IN,
    source: str | None = None,
    *,
    rounds: Rounds = in_turn,
) -> Row:
    """Measure a cell in this process. A method's failure is a row and not an exception.

    `source` is the real path behind a problem that is a file or a user's model.
    """
    method = find(cell.method)
    row: Row = {**asdict(cell), **method.look(cell), **dict.fromkeys(FIGURES), "notes": []}
    if reason := method.skip_reason(cell):
        return row | {"status": "skipped", "reason": reason}
    instance = build_instance(cell, files, source)
    expected = _expected(cell, folder, instance)
    row |= {"notes": list(instance.notes), "synthetic": instance.synthetic}
    try:
        with noted_warnings(row["notes"]):
            trial = run_trial(cell, instance, expected, rounds)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust solver is not an Exception
        return row | failure(error)
    row["notes"] += trial.notes
    if cell.backward is not None:
        row["notes"] += checks.reference_notes(expected, cell.loss, cell.backward == "value")
    if trial.memory.kind == "rss":
        row["notes"].append("memory is the resident size: this platform has no proportional one")
    return row | _costs(cell, trial) | _accuracy(cell, folder, instance, expected, trial.repeats)


@contextmanager
def noted_warnings(notes: list[str]) -> Iterator[None]:
    """Append to `notes` the first warning of each kind that the block gives."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", ResourceWarning)
        yield
    first_of_each_kind = {each.category: each.message for each in reversed(caught)}
    notes += map(_message, first_of_each_kind.values())


def _expected(cell: Cell, folder: Path, instance: Instance) -> Expected:
    path = cosines.reference_file(folder, cell)
    expected = Expected.load(path)
    if expected is None or not expected.belongs_to(instance, cell.regularization_eps):
        for gradient in path.parent.glob(f"{path.stem}-*.npz"):
            gradient.unlink(missing_ok=True)
        expected = compute_expected(instance, cell.regularization_eps, cell.seed)
        expected.save(path)
    return expected


def failure(error: BaseException) -> Row:
    """The status and reason of a cell whose method raised `error`."""
    if isinstance(error, diffapqp.SolverUnavailableError):
        return {"status": "skipped", "reason": str(error)}
    status = "out_of_memory" if isinstance(error, MemoryError) else "failed"
    return {"status": status, "reason": _message(error)}


def _message(error: BaseException | str) -> str:
    text = " ".join([str(error)[:LONGEST_MESSAGE], *getattr(error, "__notes__", ())])
    return f"{type(error).__name__}: {' '.join(text.split())}"


def _costs(cell: Cell, trial: Trial) -> Row:
    repeats = trial.repeats
    return {
        "setup_s": trial.setup_s,
        "forward_s": [repeat.forward_s for repeat in repeats],
        "backward_s": [repeat.backward_s for repeat in repeats] if cell.backward else None,
        "cpu_s": [repeat.cpu_s for repeat in repeats],
        "iterations": mean_of_known(repeat.iterations for repeat in repeats),
        "counters": dict(repeats[-1].counters),
        "peak_memory_bytes": trial.memory.peak_bytes,
        "memory_kind": trial.memory.kind,
        "memory_below_resolution": trial.memory.below_resolution,
    }


def _accuracy(
    cell: Cell, folder: Path, instance: Instance, expected: Expected, repeats: list[Repeat]
) -> Row:
    """Every repeat is checked, and each sample's worst figures are reported."""
    evaluate = Evaluator(regularized(instance.problem, cell.regularization_eps))
    answers = [
        checks.Answer(
            repeat.primal,
            repeat.gradient if cell.backward else None,
            repeat.value if cell.backward == "value" else None,
        )
        for repeat in repeats
    ]
    exact = find(cell.method).claims_exact(cell)
    figures = checks.judge(expected, evaluate, answers, cell.loss, exact=exact)
    if cell.backward:
        gradient = checks.total_gradient(expected, answers[-1], cell.loss)
        cosines.keep(folder, cell, gradient, figures["status"])
        figures["cosine"] = cosines.with_baselines(figures["cosine"], folder, cell, expected)
    return figures
