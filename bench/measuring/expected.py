"""What a batch's answers and gradients should be, and the files under DIR that keep it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from bench.measuring.reference import Exact, NoOptimumError, NoReferenceError, Reference
from bench.measuring.stored import load_arrays, reference_file, save_arrays
from bench.model import Arrays, Evaluator, Sizes, regularized, sample_of
from generators import Instance
from reports.cell import Cell

# The reference must pass the check that it is used for, by a wide margin.
SELF_CHECK = 1e-5
# Less for the cost, whose rounding error a huge penalty on an atom magnifies.
COST_SELF_CHECK = 3e-3
# How far to either side of a kink to look, as a share of the parameter's size.
KINK_STEP = 1e-7


@dataclass(frozen=True)
class Expected:
    """Arrays with a leading batch axis. NaN marks what could not be established."""

    # As the methods get them: a parameter that the batch shares has no batch axis.
    params: Arrays
    optimum: np.ndarray
    # For each sample, why its optimum or its gradient is missing, or "".
    why_missing: np.ndarray
    # True where the sample is proved infeasible or unbounded, so that any answer is wrong.
    no_optimum: np.ndarray
    primal: Arrays
    # What errors are measured against. Each rescales with the problem.
    variable_sizes: Arrays
    row_sizes: np.ndarray
    cost_size: np.ndarray
    parameter_sizes: Arrays
    unique_primal: Arrays
    # The entries along which the solution has one derivative, and the optimal value too.
    unique_gradient: Arrays
    unique_value_gradient: Arrays
    # For each loss: its slope by the variables, which starts every method's backward pass, and
    # its exact gradient.
    linear_weights: Arrays
    linear_gradient: Arrays
    objective_weights: Arrays
    objective_gradient: Arrays
    # The objective's own slope by the parameters, which no backward pass supplies.
    objective_direct: Arrays
    # How that slope moves with the solution: row, column and value of each sparse entry, with
    # parameters and variables flattened and joined in the order of `params` and `primal`.
    coupling: np.ndarray
    # Each parameter's places in the standard form, which mirrored entries share.
    places: Arrays

    @property
    def shared(self) -> list[str]:
        return [name for name, p in self.places.items() if self.params[name].ndim == p.ndim]

    def sample(self, index: int) -> dict[str, np.ndarray]:
        """One sample's parameters."""
        shared = self.shared
        return {name: p if name in shared else p[index] for name, p in self.params.items()}

    def pooled(self, arrays: Arrays, reduce: Callable[..., np.ndarray] = np.sum) -> Arrays:
        """A shared parameter's array is reduced over the batch, and given to each sample."""
        return dict(arrays) | {
            name: np.broadcast_to(reduce(arrays[name], axis=0), arrays[name].shape)
            for name in self.shared
        }

    def weights(self, loss: str | None) -> Arrays:
        return self.linear_weights if loss == "linear" else self.objective_weights

    def gradient(self, loss: str | None) -> Arrays:
        return self.linear_gradient if loss == "linear" else self.objective_gradient

    def unique(self, loss: str | None) -> Arrays:
        return self.unique_gradient if loss == "linear" else self.unique_value_gradient

    def sizes(self, index: int) -> Sizes:
        variables = sample_of(self.variable_sizes, index)
        return Sizes(variables, self.row_sizes[index], float(self.cost_size[index]))

    def belongs_to(self, instance: Instance, eps: float) -> bool:
        """False if the data has changed under the same name, as an unseeded model's does."""
        shapes = {variable.name(): variable.shape for variable in instance.problem.variables()}
        if (
            shapes != {name: values.shape[1:] for name, values in self.primal.items()}
            or self.params.keys() != instance.perturbed.keys()
            or not all(
                stored.shape == instance.perturbed[name].shape
                and np.allclose(stored, instance.perturbed[name], rtol=1e-9, atol=0)
                for name, stored in self.params.items()
            )
        ):
            return False
        solved = np.flatnonzero(np.isfinite(self.optimum))
        written = sum(constraint.size for constraint in instance.problem.constraints)
        if not solved.size or written != self.row_sizes.shape[1]:
            return False
        first, evaluate = solved[0], Evaluator(regularized(instance.problem, eps))
        sizes = self.sizes(first)
        objective, violation = evaluate(self.sample(first), sample_of(self.primal, first), sizes)
        return abs(objective - self.optimum[first]) <= 1e-9 * sizes.cost and violation <= SELF_CHECK

    def save(self, path: Path) -> None:
        flat = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                flat[field.name] = value
            else:
                flat |= {f"{field.name}:{name}": array for name, array in value.items()}
        save_arrays(path, flat)

    @classmethod
    def load(cls, path: Path) -> Expected | None:
        """None if the file is missing, damaged or of another layout."""
        values: dict[str, Any] = defaultdict(dict)
        for key, array in (load_arrays(path) or {}).items():
            field, nested, name = key.partition(":")
            values[field] = {**values[field], name: array} if nested else array
        return cls(**values) if set(values) == {field.name for field in fields(cls)} else None


def expected_for(cell: Cell, instance: Instance, folder: Path) -> Expected:
    """From `folder` if it has the same data's. Otherwise it is computed, and kept there."""
    path = reference_file(folder, cell)
    expected = Expected.load(path)
    if expected is None or not expected.belongs_to(instance, cell.regularization_eps):
        for gradient in path.parent.glob(f"{path.stem}-*.npz"):
            gradient.unlink(missing_ok=True)
        expected = compute_expected(instance, cell.regularization_eps, cell.seed)
        expected.save(path)
    return expected


def compute_expected(instance: Instance, eps: float, seed: int) -> Expected:
    """Solve and differentiate each sample of the perturbed batch exactly."""
    params = instance.perturbed
    reference = Reference(instance.problem, eps)
    evaluate = Evaluator(regularized(instance.problem, eps))
    variables = {name: p.shape for name, p in reference.form.variables.places.items()}
    parameters = {name: reference.form.parameters.places[name].shape for name in params}
    batch = max(len(p) for name, p in params.items() if p.shape != parameters[name])

    def filled(shapes: dict[str, tuple[int, ...]], value: float | bool) -> Arrays:
        return {name: np.full((batch, *shape), value) for name, shape in shapes.items()}

    rng = np.random.default_rng(seed)
    expected = Expected(
        params=params,
        optimum=np.full(batch, np.nan),
        why_missing=np.full(batch, "", dtype="U300"),
        no_optimum=np.zeros(batch, bool),
        primal=filled(variables, np.nan),
        variable_sizes=filled(variables, np.nan),
        row_sizes=np.full((batch, len(reference.form.written_rows)), np.nan),
        cost_size=np.full(batch, np.nan),
        parameter_sizes=filled(parameters, np.nan),
        unique_primal=filled(variables, False),
        unique_gradient=filled(parameters, False),
        unique_value_gradient=filled(parameters, False),
        linear_weights={name: rng.normal(size=(batch, *s)) for name, s in variables.items()},
        linear_gradient=filled(parameters, np.nan),
        objective_weights=filled(variables, 0.0),
        objective_gradient=filled(parameters, np.nan),
        objective_direct=filled(parameters, 0.0),
        coupling=_coupling(reference, list(params)),
        places=reference.form.parameters.places,
    )
    for index in range(batch):
        try:
            exact = reference.solve(expected.sample(index))
            objective, violation = evaluate(expected.sample(index), exact.primal, exact.sizes)
            gap = abs(objective - exact.objective) / exact.sizes.cost
            if not (violation <= SELF_CHECK and gap <= COST_SELF_CHECK):
                raise NoReferenceError("the tight solve does not hold on the problem as written")
            expected.optimum[index] = objective
            _fill(expected, index, exact)
            _resolve_single_kink(expected, index, reference)
        except NoReferenceError as error:
            expected.why_missing[index] = str(error)
            expected.no_optimum[index] = isinstance(error, NoOptimumError)
    return expected


def _fill(expected: Expected, index: int, exact: Exact) -> None:
    """In order of how much each part asks of the reference, so that a failure loses least."""

    def put(target: Arrays, values: Arrays) -> None:
        for name, array in target.items():
            array[index] = values[name]

    put(expected.primal, exact.primal)
    put(expected.variable_sizes, exact.sizes.variables)
    put(expected.parameter_sizes, exact.parameter_sizes)
    expected.row_sizes[index], expected.cost_size[index] = exact.sizes.rows, exact.sizes.cost
    weights, direct = exact.objective_slopes()
    put(expected.objective_weights, weights)
    put(expected.objective_direct, direct)
    put(expected.unique_primal, exact.unique_primal)
    put(expected.unique_gradient, exact.unique_gradient)
    put(expected.unique_value_gradient, exact.unique_gradient)
    put(expected.objective_gradient, exact.value_gradient())
    # A function of entries that differ between optima would have no gradient to compare. The
    # others count equally, whatever their units.
    for name, array in expected.linear_weights.items():
        array[index] *= expected.unique_primal[name][index] / exact.sizes.variables[name]
    put(expected.linear_gradient, exact.gradient(sample_of(expected.linear_weights, index)))


def _resolve_single_kink(expected: Expected, index: int, reference: Reference) -> None:
    """Where rows are degenerate, the solution may still have one derivative.

    If just one entry is in doubt, the solution map has two pieces there, one on either side. If
    both give the same gradient, that is the gradient. With more entries, a piece could be missed.
    """
    doubtful = {name: ~mask[index] for name, mask in expected.unique_gradient.items()}
    if sum(mask.sum() for mask in doubtful.values()) != 1:
        return
    name = next(name for name, mask in doubtful.items() if mask.any())
    params, weights = expected.sample(index), sample_of(expected.linear_weights, index)
    size, slopes = expected.parameter_sizes[name][index][doubtful[name]].item(), []
    for step in (-KINK_STEP, KINK_STEP):
        try:
            exact = reference.solve(params | {name: params[name] + step * size * doubtful[name]})
            if not all(mask.all() for mask in exact.unique_gradient.values()):
                return
            slopes.append(exact.gradient(weights)[name][doubtful[name]].item())
        except NoReferenceError:
            return
    if abs(slopes[1] - slopes[0]) * size < KINK_STEP:
        gradient = expected.linear_gradient[name]
        gradient[index] = np.where(doubtful[name], slopes[0], gradient[index])
        expected.unique_gradient[name][index] = True


def _coupling(reference: Reference, parameters: list[str]) -> np.ndarray:
    form = reference.form
    by_entry = form.parameters.packing(parameters).T @ form.Q.T
    entries = (form.sign * by_entry @ form.variables.packing(list(form.variables.places))).tocoo()
    return np.array([entries.row, entries.col, entries.data])
