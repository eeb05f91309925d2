"""How a method's forecast gradients compare with CvxpyLayers' and with the exact ones."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bench.measuring.gradients import GradientTarget
from bench.measuring.reference import NoReferenceError
from bench.measuring.stored import cosines
from bench.model import Arrays
from bench.training import checkpoint
from bench.training.dispatch import typical_loss
from bench.training.exact import as_arrays
from bench.training.setup import Setup
from reports.cell import Cell

# An exact gradient can cost more than a method's whole batch. So many are taken from the first
# batch, and as many again from the later ones.
EXACT_SAMPLES = 4
# Most of a day's cost does not depend on the forecast. Its gradient is judged against this share.
FORECAST_SHARE = 1e-3

# By scope ("first_batch", "all_samples") and by what the gradients are compared with.
ByScope = dict[str, dict[str, Any]]
Samples = list[dict[str, Any]]
# By a sample's place in the epoch: the gradient to compare with, and the entries that count.
Others = dict[int, tuple[Arrays, Arrays]]


def gradient_similarity(setup: Setup, samples: Samples, is_baseline: bool) -> ByScope:
    """`samples` are of the first epoch that updates, whose order all methods share.

    They are kept in the folder, so that it does not matter whether the baseline ran first.
    """
    cell, exact = setup.cell, {}
    first, later = range(len(samples))[: cell.batch], range(len(samples))[cell.batch :]
    for index in (*first[:EXACT_SAMPLES], *later[:: -(-len(later) // EXACT_SAMPLES) or 1]):
        day, forecast = samples[index]["day"], as_arrays(samples[index]["forecast"])
        try:
            exact[index] = setup.exact.loss_gradient(day, forecast)
        except NoReferenceError:
            nothing = {kind: np.zeros(y.shape, bool) for kind, y in forecast.items()}
            exact[index] = {kind: 0 * y for kind, y in forecast.items()}, nothing
    size = typical_loss(cell.setting, setup.true_dispatch["costs"])
    found = {
        scope: {"cvxpylayers": None, "exact": figures}
        for scope, figures in _by_scope(cell, samples, exact, size).items()
    }
    baseline = setup.schedule_file("cvxpylayers-gradients")
    if is_baseline:
        checkpoint.save(baseline, {"samples": samples})
        return found
    kept = {"samples": samples, "typical_loss": float(size), "baseline": baseline.name}
    checkpoint.save(_gradients_file(setup.folder, cell), kept)
    return with_baseline(found, setup.folder, cell)


def with_baseline(similarity: ByScope, folder: Path, cell: Cell) -> ByScope:
    """With the figures against CvxpyLayers, if `folder` has both its gradients and the cell's."""
    path = _gradients_file(folder, cell)
    own = checkpoint.load(path)
    peer = own and checkpoint.load(path.with_name(Path(own["baseline"]).name))
    if not (own and peer):
        return similarity
    samples = own["samples"]
    others: Others = {}
    for index, theirs in enumerate(peer["samples"]):
        # At a forecast of zero, a plant's two limits meet and the derivative is not unique.
        ours = samples[index]["forecast"]
        positive = {kind: (y > 0) & (ours[kind] > 0) for kind, y in theirs["forecast"].items()}
        others[index] = as_arrays(theirs["gradient"]), as_arrays(positive)
    found = _by_scope(cell, samples, others, own["typical_loss"])
    return {scope: similarity[scope] | {"cvxpylayers": found[scope]} for scope in similarity}


def _gradients_file(folder: Path, cell: Cell) -> Path:
    return folder / "training" / f"{cell.key}-gradients.pt"


def _by_scope(cell: Cell, samples: Samples, others: Others, size: float) -> dict[str, Any]:
    first = {index: other for index, other in others.items() if index < cell.batch}
    return {
        "first_batch": _compare(samples, first, size),
        "all_samples": _compare(samples, others, size),
    }


def _compare(samples: Samples, others: Others, size: float) -> dict[str, Any] | None:
    if not others:
        return None
    ours = _stacked([as_arrays(samples[index]["gradient"]) for index in others])
    theirs, unique = (_stacked(list(each)) for each in zip(*others.values(), strict=True))
    # Forecasts are all in per-unit, so they need no sizes of their own.
    sizes = {kind: np.ones(1) for kind in theirs}
    target = GradientTarget(theirs, unique, sizes, np.full(len(others), FORECAST_SHARE * size))
    figures: dict[str, Any] = {"samples": len(others), "coverage": float(target.coverage.mean())}
    compared = target.compared(ours)
    for kind, right in target.compared(theirs).items():
        found = cosines(compared[kind], right)
        figures[kind] = {
            "mean": float(np.mean(found)) if found else None,
            "p05": float(np.quantile(found, 0.05)) if found else None,
        }
    errors = target.errors(ours)
    return figures | {"error": float(np.nanmean(errors)) if np.isfinite(errors).any() else None}


def _stacked(samples: list[Arrays]) -> Arrays:
    return {kind: np.stack([sample[kind] for sample in samples]) for kind in samples[0]}
