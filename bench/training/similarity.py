"""How a method's forecast gradients compare with CvxpyLayers' and with the exact ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from bench.measuring.gradients import Target
from bench.measuring.model import Arrays
from bench.measuring.reference import NoReferenceError
from bench.training.oracle import Oracle, as_arrays
from reports.cell import Cell

__all__ = ["gradient_similarity"]

# An exact gradient can cost more than a method's whole batch. So many are taken from the first
# batch, and as many again from the later ones.
EXACT_SAMPLES = 4
# Most of a day's cost does not depend on the forecast. Its gradient is judged against this share.
FORECASTS_SHARE = 1e-3

Samples = list[dict[str, Any]]
# By a sample's place in the epoch: the gradient to compare with, and the entries that count.
Others = dict[int, tuple[Arrays, Arrays]]


def gradient_similarity(
    cell: Cell, samples: Samples, peer: Samples | None, oracle: Oracle, typical_loss: float
) -> dict[str, Any]:
    """`samples` and `peer` are of the first epoch that updates, whose order all methods share."""
    references: dict[str, Others] = {"cvxpylayers": {}, "exact": {}}
    for index, theirs in enumerate(peer or ()):
        # At a forecast of zero, a plant's two limits meet and the derivative is not unique.
        ours = samples[index]["forecast"]
        positive = {kind: (y > 0) & (ours[kind] > 0) for kind, y in theirs["forecast"].items()}
        references["cvxpylayers"][index] = as_arrays(theirs["gradient"]), as_arrays(positive)
    places = range(len(samples))
    first, later = places[: cell.batch], places[cell.batch :]
    for index in (*first[:EXACT_SAMPLES], *later[:: -(-len(later) // EXACT_SAMPLES) or 1]):
        day, forecast = samples[index]["day"], as_arrays(samples[index]["forecast"])
        try:
            references["exact"][index] = oracle.loss_gradient(day, forecast)
        except NoReferenceError:
            nothing = {kind: np.zeros(y.shape, bool) for kind, y in forecast.items()}
            references["exact"][index] = {kind: 0 * y for kind, y in forecast.items()}, nothing
    return {
        scope: {
            name: _compare(samples, {i: others[i] for i in others if i in chosen}, typical_loss)
            for name, others in references.items()
        }
        for scope, chosen in (("first_batch", first), ("all_samples", places))
    }


def _compare(samples: Samples, others: Others, typical_loss: float) -> dict[str, Any] | None:
    if not others:
        return None
    ours = _stacked([as_arrays(samples[index]["gradient"]) for index in others])
    theirs, unique = (_stacked(list(each)) for each in zip(*others.values(), strict=True))
    # Forecasts are all in per-unit, so they need no sizes of their own.
    sizes = {kind: np.ones(1) for kind in theirs}
    target = Target(theirs, unique, sizes, np.full(len(others), FORECASTS_SHARE * typical_loss))
    figures: dict[str, Any] = {"samples": len(others), "coverage": float(target.coverage.mean())}
    for kind, values in target.cosines(ours, theirs).items():
        known = values[np.isfinite(values)]
        figures[kind] = {
            "mean": float(known.mean()) if known.size else None,
            "p05": float(np.quantile(known, 0.05)) if known.size else None,
        }
    errors = target.errors(ours)
    return figures | {"error": float(np.nanmean(errors)) if np.isfinite(errors).any() else None}


def _stacked(samples: list[Arrays]) -> Arrays:
    return {kind: np.stack([sample[kind] for sample in samples]) for kind in samples[0]}
