"""The harness's own verdict on answers and gradients. It never asks a solver how it did."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np
import scipy.sparse as sp

from bench.measuring.expected import Expected
from bench.measuring.form import Layout
from bench.measuring.model import Arrays, Evaluator, sample_of
from bench.measuring.settings import WRONG_ABOVE

__all__ = [
    "AnswerCheck",
    "along_valid_changes",
    "check_answers",
    "cosines",
    "direct_gradient",
    "finite",
    "gradient_errors",
    "reference_notes",
    "verdict",
    "worst",
]

# A gradient can be exactly zero. Below this norm, its error is in effect absolute.
GRADIENT_FLOOR = 1e-3
# A part of a gradient that is this small beside the whole is rounding error and has no direction.
NO_DIRECTION = 1e-9


@dataclass(frozen=True)
class AnswerCheck:
    """One entry a sample. The gap is NaN where there is no optimum to compare with."""

    objective: np.ndarray
    violation: np.ndarray
    gap: np.ndarray
    finite: np.ndarray


def check_answers(
    evaluate: Evaluator, expected: Expected, primal: Arrays, value: np.ndarray | None = None
) -> AnswerCheck:
    """A value layer's `value` is an answer too, so the larger of the two gaps counts."""
    samples = range(len(expected.optimum))
    found = [evaluate(sample_of(expected.params, i), sample_of(primal, i)) for i in samples]
    objective, violation = np.array(found).T
    claimed = np.array([objective] if value is None else [objective, value])
    gap = abs(claimed - expected.optimum).max(axis=0) / np.maximum(1.0, abs(expected.optimum))
    finite = np.isfinite(claimed).all(axis=0) & np.isfinite(violation)
    return AnswerCheck(objective, violation, gap, finite)


def worst(checks: Iterable[AnswerCheck]) -> AnswerCheck:
    """Each sample's worst figures over several repeats."""
    objective, violation, gap, finite = np.array([astuple(c) for c in checks]).swapaxes(0, 1)
    farthest = np.take_along_axis(objective, gap.argmax(axis=0, keepdims=True), axis=0)[0]
    return AnswerCheck(farthest, violation.max(axis=0), gap.max(axis=0), finite.all(axis=0))


def finite(arrays: Arrays) -> np.ndarray:
    return np.isfinite(_joined(arrays)).all(axis=1)


def verdict(check: AnswerCheck, expected: Expected) -> tuple[str, str | None]:
    """The row's status and reason."""
    faults = (
        (~check.finite, "the answer or its gradient is not finite", None),
        (check.violation > WRONG_ABOVE, "a constraint is violated", check.violation),
        (check.gap > WRONG_ABOVE, "the objective is off the optimum", check.gap),
    )
    for found, fault, sizes in faults:
        if found.any():
            amount = "" if sizes is None else f" by up to {sizes[found].max():.2g} (relative)"
            return "wrong", f"{fault}{amount} in {_samples(found)}"
    unchecked = np.isnan(expected.optimum)
    if unchecked.any():
        why = expected.trouble[unchecked][0]
        return "failed", f"the answer to {_samples(unchecked)} could not be checked: {why}"
    return "ok", None


def direct_gradient(expected: Expected, primal: Arrays) -> dict[str, np.ndarray]:
    """The part of the objective's gradient that does not pass through the solution map.

    It is taken at the method's own answer, so that an inexact answer shows in the gradient.
    """
    moved = _joined({name: primal[name] - exact for name, exact in expected.primal.items()})
    rows, columns, values = expected.coupling
    sizes = [array[0].size for array in expected.params.values()]
    coupling = sp.csr_array(
        (values, (rows.astype(int), columns.astype(int))), (sum(sizes), moved.shape[1])
    )
    parts = np.split(np.nan_to_num(moved) @ coupling.T, np.cumsum(sizes)[:-1], axis=1)
    return {
        name: expected.objective_direct[name] + part.reshape(values.shape)
        for (name, values), part in zip(expected.params.items(), parts, strict=True)
    }


def along_valid_changes(gradient: Arrays, expected: Expected) -> dict[str, np.ndarray]:
    """A symmetric parameter can only change symmetrically. Methods differ on the rest."""
    result = {}
    for name, places in expected.places.items():
        layout = Layout({name: places}, places.max() + 1)
        result[name] = np.array(
            [layout.unpack(layout.pack({name: sample}))[name] for sample in gradient[name]]
        )
    return result


def gradient_errors(gradient: Arrays, exact: Arrays, unique: Arrays) -> np.ndarray:
    """For each sample, one relative norm over the unique entries of all parameters, or NaN."""
    ours, theirs, mask = (
        _joined({name: arrays[name] for name in exact}) for arrays in (gradient, exact, unique)
    )
    distance, size = (np.linalg.norm(v * mask, axis=1) for v in (ours - theirs, theirs))
    return np.where(mask.any(axis=1), distance / np.maximum(size, GRADIENT_FLOOR), np.nan)


def cosines(gradient: Arrays, other: Arrays, unique: Arrays, exact: Arrays | None = None) -> Arrays:
    """By parameter and sample, over the unique entries. NaN where there is no direction to match.

    Where the exact gradient is 0, another method's is its rounding noise, however large.
    """
    result = {}
    flat = [_flat(each, unique) for each in (other, exact) if each]
    for name in other:
        ours, theirs = (_joined({name: g[name] * unique[name]}) for g in (gradient, other))
        sizes = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        cosine = (ours * theirs).sum(axis=1) / np.maximum(sizes, np.finfo(float).tiny)
        undirected = np.any([each[name] for each in flat], axis=0)
        result[name] = np.where(undirected, np.nan, np.clip(cosine, -1.0, 1.0))
    return result


def _flat(gradient: Arrays, unique: Arrays) -> Arrays:
    sizes = {k: np.linalg.norm(_joined({k: g * unique[k]}), axis=1) for k, g in gradient.items()}
    whole = np.linalg.norm(list(sizes.values()), axis=0)
    least = NO_DIRECTION * np.maximum(whole, GRADIENT_FLOOR)
    return {name: size <= least for name, size in sizes.items()}


def reference_notes(expected: Expected, loss: str | None) -> list[str]:
    """What a gradient under `loss` could not be compared on."""
    notes = []
    missing = ~finite(expected.gradient(loss))
    if missing.any():
        notes.append(f"no exact gradient for {_samples(missing)}: {expected.trouble[missing][0]}")
    if left_out := _left_out(expected.unique_gradient):
        notes.append(f"the derivative is not unique, and is not compared, in {left_out}")
    if loss == "linear" and (left_out := _left_out(expected.unique_primal)):
        notes.append(f"the solution is not unique, and has no weight in the loss, in {left_out}")
    return notes


def _left_out(unique: Arrays) -> str:
    return ", ".join(
        f"{np.count_nonzero(~mask)} of the batch's {mask.size} entries of '{name}'"
        for name, mask in unique.items()
        if not mask.all()
    )


def _samples(chosen: np.ndarray) -> str:
    first, *rest = np.flatnonzero(chosen)
    return f"sample {first}" + (f" and {len(rest)} more" if rest else "")


def _joined(arrays: Arrays) -> np.ndarray:
    return np.hstack([values.reshape(len(values), -1) for values in arrays.values()])
