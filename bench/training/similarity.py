"""How a method's forecast gradients compare with CvxpyLayers' and with the exact ones."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from bench.measuring.checks import cosines, gradient_errors
from bench.measuring.model import Arrays
from bench.measuring.reference import NoReferenceError
from bench.training.oracle import Oracle, as_arrays
from reports.cell import Cell

__all__ = ["gradient_similarity"]

# An exact gradient can cost more than a method's whole batch. So many are taken from the first
# batch, and as many again from the later ones.
EXACT_SAMPLES = 4

Samples = list[dict[str, Any]]
# By a sample's place in the epoch: the gradient to compare with, and the entries that count.
Others = dict[int, tuple[Arrays, Arrays]]


def gradient_similarity(
    cell: Cell, samples: Samples, peer: Samples | None, oracle: Oracle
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
        with suppress(NoReferenceError):
            references["exact"][index] = oracle.loss_gradient(cell.setting, day, forecast)
    return {
        scope: {
            name: _compare(samples, {i: other for i, other in others.items() if i in chosen})
            for name, others in references.items()
        }
        for scope, chosen in (("first_batch", first), ("all_samples", places))
    }


def _compare(samples: Samples, others: Others) -> dict[str, Any] | None:
    if not others:
        return None
    ours = _stacked([as_arrays(samples[index]["gradient"]) for index in others])
    theirs, unique = (_stacked(list(each)) for each in zip(*others.values(), strict=True))
    figures: dict[str, Any] = {"samples": len(others)}
    for kind, values in cosines(ours, theirs, unique).items():
        known = values[np.isfinite(values)]
        figures[kind] = {
            "mean": float(known.mean()) if known.size else None,
            "p05": float(np.quantile(known, 0.05)) if known.size else None,
        }
    errors = gradient_errors(ours, theirs, unique)
    return figures | {"error": float(np.nanmean(errors)) if np.isfinite(errors).any() else None}


def _stacked(samples: list[Arrays]) -> Arrays:
    return {kind: np.stack([sample[kind] for sample in samples]) for kind in samples[0]}
