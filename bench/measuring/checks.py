"""The harness's own verdict on answers and gradients. It never asks a solver how it did.

Each answer of each repeat goes into the problem's own CVXPY expressions, and each sample keeps its
worst figures. A symmetric parameter's gradient is compared along symmetric changes only. That of a
shared parameter is the sum over the batch, and counts in every sample's error.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bench.cells import Figures
from bench.measuring.expected import Expected
from bench.measuring.gradients import GradientTarget, joined
from bench.measuring.stored import mean_cosine
from bench.model import Arrays, Evaluator, Layout, sample_of
from reports.result import LEAST_COVERAGE

# An answer is wrong when one of these relative errors exceeds this.
WRONG_ABOVE = 1e-2
# Each figure of a row that makes it wrong when it is large, and what the reason then says.
FAULTS = {
    "violation": "a constraint is violated",
    "objective_gap": "the objective is off the optimum",
}
# Iterative solvers and backward passes are inexact by design, so these bind exact methods only.
FAULTS_IF_EXACT = {
    "solution_error": "the solution is off the exact one",
    "gradient_error": "the gradient is off the exact one",
}


class WrongAnswerError(ArithmeticError):
    """An answer or a gradient is too wrong to go on with."""


@dataclass(frozen=True)
class Answer:
    """What a method returned for the batch. `value` is a value layer's."""

    primal: Arrays
    gradient: Arrays | None = None
    value: np.ndarray | None = None


def check_answers(
    expected: Expected,
    evaluate: Evaluator,
    answers: Sequence[Answer],
    loss: str | None = None,
    *,
    exact: bool = False,
) -> Figures:
    """A result's status, reason, notes and errors: each sample's worst over the repeats.

    `exact` says that the method claims exact answers. Under "compared" is the part of the last
    gradient from which cosines with other methods are taken.
    """
    # Most methods repeat their answer to the last bit, and once is enough to check that.
    distinct = {_fingerprint(answer): answer for answer in answers}.values()
    found = np.array([_check(expected, evaluate, answer) for answer in distinct])
    objective, violation, gap, distance = found.swapaxes(0, 1)
    figures = {
        "objective": np.take_along_axis(objective, gap.argmax(axis=0, keepdims=True), axis=0)[0],
        "violation": violation.max(axis=0),
        "objective_gap": gap.max(axis=0),
        "solution_error": distance.max(axis=0),
    }
    finite = np.all([np.isfinite(_returned(answer)).all(axis=1) for answer in answers], axis=0)
    result: Figures = {"notes": []}
    if answers[-1].gradient is not None:
        target = _target(expected, loss, value=answers[-1].value is not None)
        gradients = [_total_gradient(expected, answer, loss) for answer in answers]
        figures["gradient_error"] = errors = np.fmax.reduce(list(map(target.errors, gradients)))
        figures["gradient_coverage"] = target.coverage * ~(target.vacuous & np.isnan(errors))
        ours, right = target.compared(gradients[-1]), target.compared(target.gradient)
        result["cosine"] = {name: {"exact": mean_cosine(ours[name], right[name])} for name in ours}
        result |= {"compared": ours, "notes": _what_was_left_out(expected, target, loss)}
    faults = FAULTS | FAULTS_IF_EXACT if exact else FAULTS
    result["status"], result["reason"] = _verdict(expected, figures, finite, faults)
    return result | {name: _listed(values) for name, values in figures.items()}


def _total_gradient(expected: Expected, answer: Answer, loss: str | None) -> Arrays:
    """The loss's whole gradient, of which the answer holds the part through the solution."""
    gradient = answer.gradient or {}
    if loss != "linear" and answer.value is None:
        direct = expected.pooled(_direct_gradient(expected, answer.primal))
        gradient = {name: values + direct[name] for name, values in gradient.items()}
    return {name: _symmetrised(gradient[name], places) for name, places in expected.places.items()}


def _what_was_left_out(expected: Expected, target: GradientTarget, loss: str | None) -> list[str]:
    notes = []
    known = np.isfinite(joined(target.gradient)).all(axis=1)
    if not known.all():
        notes.append(f"no exact gradient for {_samples(~known)}: {expected.why_missing[~known][0]}")
    if left_out := _left_out(target.unique, known):
        notes.append(f"the derivative is not unique, and is not compared, in {left_out}")
    if loss == "linear" and (left_out := _left_out(expected.unique_primal, known)):
        notes.append(f"the solution is not unique, and has no weight in the loss, in {left_out}")
    if (too_few := target.coverage < LEAST_COVERAGE).any():
        notes.append(
            f"the gradient of {_samples(too_few)} is not checked: "
            "too few of its entries could be compared"
        )
    if (vacuous := target.vacuous & ~too_few).any():
        notes.append(
            f"the gradient of {_samples(vacuous)} is not checked: under this loss, "
            "a backward pass that returned zero would be right too"
        )
    return notes


def _check(expected: Expected, evaluate: Evaluator, answer: Answer) -> list[np.ndarray]:
    """Each sample's objective, violation, gap and distance. NaN where there is no optimum."""
    objective, violation = np.array(
        [
            evaluate(expected.sample(i), sample_of(answer.primal, i), expected.sizes(i))
            for i in range(len(expected.optimum))
        ]
    ).T
    # A value layer's value is an answer too, so the larger of the two gaps counts.
    claimed = np.array([objective] if answer.value is None else [objective, answer.value])
    gap = abs(claimed - expected.optimum).max(axis=0) / expected.cost_size
    off = abs(_moved(expected, answer.primal)) / joined(expected.variable_sizes)
    distance = np.fmax.reduce(np.where(joined(expected.unique_primal), off, np.nan), axis=1)
    return [objective, violation, gap, distance]


def _verdict(
    expected: Expected, figures: Arrays, finite: np.ndarray, faults: Mapping[str, str]
) -> tuple[str, str | None]:
    if not finite.all():
        return "wrong", f"the answer or its gradient is not finite in {_samples(~finite)}"
    if expected.no_optimum.any():
        why = expected.why_missing[expected.no_optimum][0]
        return "wrong", f"an answer was given to {_samples(expected.no_optimum)}, but {why}"
    for name, fault in faults.items():
        if name in figures and (found := figures[name] > WRONG_ABOVE).any():
            amount = f"by up to {figures[name][found].max():.2g} (relative)"
            return "wrong", f"{fault} {amount} in {_samples(found)}"
    unchecked = np.isnan(figures["violation"] + figures["objective_gap"])
    if unchecked.any():
        why = expected.why_missing[unchecked][0] or "the problem's expressions overflow there"
        return "failed", f"the answer to {_samples(unchecked)} could not be checked: {why}"
    return "ok", None


def _target(expected: Expected, loss: str | None, value: bool) -> GradientTarget:
    linear = loss == "linear"
    return GradientTarget(
        expected.pooled(expected.gradient(loss)),
        expected.pooled(expected.unique(loss), np.all),
        # A sum grows as the root of the batch's size, and must not drown a sample's own part.
        expected.pooled(
            expected.parameter_sizes, lambda sizes, axis: sizes.mean(axis) / np.sqrt(len(sizes))
        ),
        # The linear loss's weights are relative to the variables' sizes, so its terms are about 1.
        loss_size=np.ones_like(expected.cost_size) if linear else expected.cost_size,
        weighted=joined(expected.unique_primal).mean(axis=1) if linear else 1.0,
        direct=None if linear or value else expected.pooled(expected.objective_direct),
    )


def _direct_gradient(expected: Expected, primal: Arrays) -> dict[str, np.ndarray]:
    """The part of the objective's gradient that does not pass through the solution map.

    Its linear terms are taken at the method's own answer, so that an inexact one shows.
    """
    moved = _moved(expected, primal)
    rows, columns, values = expected.coupling
    direct = expected.objective_direct
    sizes = [array[0].size for array in direct.values()]
    coupling = sp.csr_array(
        (values, (rows.astype(int), columns.astype(int))), (sum(sizes), moved.shape[1])
    )
    parts = np.split(np.nan_to_num(moved) @ coupling.T, np.cumsum(sizes)[:-1], axis=1)
    return {
        name: values + part.reshape(values.shape)
        for (name, values), part in zip(direct.items(), parts, strict=True)
    }


def _symmetrised(gradient: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A symmetric parameter can only change symmetrically. Methods differ on the rest."""
    packing = Layout({"": places}, places.max() + 1).packing([""])
    packed = gradient.reshape(len(gradient), -1) @ packing.T
    return np.pad(packed, ((0, 0), (0, 1)))[:, places]


def _moved(expected: Expected, primal: Arrays) -> np.ndarray:
    return joined({name: primal[name] - exact for name, exact in expected.primal.items()})


def _returned(answer: Answer) -> np.ndarray:
    parts = [joined(each) for each in (answer.primal, answer.gradient) if each]
    return np.column_stack(parts if answer.value is None else [*parts, answer.value])


def _fingerprint(answer: Answer) -> bytes:
    return _returned(Answer(answer.primal, value=answer.value)).tobytes()


def _left_out(unique: Arrays, samples: np.ndarray) -> str:
    return ", ".join(
        f"{np.count_nonzero(~mask[samples])} of the batch's {mask.size} entries of '{name}'"
        for name, mask in unique.items()
        if not mask[samples].all()
    )


def _samples(chosen: np.ndarray) -> str:
    first, *rest = np.flatnonzero(chosen)
    return f"sample {first}" + (f" and {len(rest)} more" if rest else "")


def _listed(values: np.ndarray) -> list[float | None]:
    """JSON has neither NaN nor infinity."""
    return [float(value) if np.isfinite(value) else None for value in values]
