"""Cosines between a cell's gradient and those of the methods that the paper compares with.

Every cell keeps its gradient in the results folder, so that it does not matter which ran first.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench import methods
from bench.cells import reference_key
from reports.cell import Cell, Row

if TYPE_CHECKING:
    from bench.measuring.expected import Expected
    from bench.model import Arrays

__all__ = [
    "baseline_name",
    "gradient_file",
    "keep",
    "reference_file",
    "related",
    "training_file",
    "with_baselines",
]


def reference_file(folder: Path, cell: Cell, *parts: str) -> Path:
    return folder / "references" / f"{'-'.join([reference_key(cell), *parts])}.npz"


def baseline_name(cell: Cell) -> str | None:
    """The name under which other cells give their cosines with this one, if they do."""
    plain = cell.backward == "default" and cell.mode in (None, "cs") and not cell.options
    is_baseline = plain and not cell.setting and cell.solver in methods.find(cell.method).baselines
    return cell.solver if is_baseline else None


def gradient_file(folder: Path, cell: Cell, name: str | None = None) -> Path:
    """Of the cell, or of the baseline with that name on the same problem and loss."""
    name = name or baseline_name(cell) or replace(cell, repeats=1).key
    return reference_file(folder, cell, cell.loss or "objective", name)


def training_file(folder: Path, cell: Cell) -> Path:
    return folder / "training" / f"{cell.key}-gradients.pt"


def related(row: Row, folder: Path, cell: Cell) -> Row:
    """The row, compared with every baseline whose gradients `folder` now has."""
    if row.get("cosine"):
        return row | {"cosine": with_baselines(row["cosine"], folder, cell)}
    similarity = row.get("gradient_similarity")
    if (
        similarity
        and not similarity["all_samples"]["cvxpylayers"]
        and training_file(folder, cell).exists()
    ):
        from bench.training.similarity import with_baseline

        return row | {"gradient_similarity": with_baseline(similarity, folder, cell)}
    return row


def keep(folder: Path, cell: Cell, gradient: Arrays, status: str) -> None:
    from bench.measuring.expected import save_arrays

    if status == "ok" or not baseline_name(cell):
        save_arrays(gradient_file(folder, cell), {k: g.astype("f4") for k, g in gradient.items()})


def with_baselines(
    cosine: dict[str, Any], folder: Path, cell: Cell, expected: Expected | None = None
) -> dict[str, Any]:
    """A row's `cosine`, with each parameter's mean against the baselines that `folder` has."""
    names = [name for method in methods.built_in() for name in methods.find(method).baselines]
    cosine = {parameter: dict.fromkeys(names) | means for parameter, means in cosine.items()}
    present = [name for name in names if gradient_file(folder, cell, name).exists()]
    if not present:
        return cosine
    from bench.measuring import checks
    from bench.measuring.expected import Expected, load_arrays

    def load(name: str | None) -> Arrays:
        arrays = load_arrays(gradient_file(folder, cell, name)) or {}
        return {parameter: values.astype(float) for parameter, values in arrays.items()}

    own, expected = load(None), expected or Expected.load(reference_file(folder, cell))
    for name in present:
        if own and expected and (other := load(name)):
            for parameter, mean in checks.mean_cosines(expected, cell.loss, own, other).items():
                cosine[parameter][name] = mean
    return cosine
