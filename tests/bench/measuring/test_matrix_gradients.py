"""The reference and the checks, with parameters in the matrices and parameters that are shared."""

from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import generators
from bench.measuring import checks, measure
from bench.measuring.expected import compute_expected
from bench.measuring.reference import NoReferenceError, Reference
from bench.model import Evaluator, sample_of
from reports.cell import Cell

MODELS = Path(__file__).with_name("models.py")


@pytest.mark.parametrize("seed", [1, 2])
def test_gradients_match_finite_differences(seed):
    instance, rng = (
        generators.build(f"{MODELS}:matrices", batch=1, seed=seed),
        np.random.default_rng(0),
    )
    reference, params = Reference(instance.problem), sample_of(instance.base, 0)
    exact, weights = reference.solve(params), rng.normal(size=4)
    objective, violation = Evaluator(instance.problem)(params, exact.primal, exact.sizes)
    assert objective == pytest.approx(exact.objective, abs=1e-9)
    assert violation < 1e-12 and all(mask.all() for mask in exact.unique_gradient.values())
    for name, value in params.items():
        step = 1e-6 * rng.normal(size=value.shape)
        step = step + step.T if name == "S" else step
        up, down = (reference.solve(params | {name: value + s}) for s in (step, -step))
        differences = weights @ (up.primal["x"] - down.primal["x"]), up.objective - down.objective
        gradients = exact.gradient({"x": weights}), exact.value_gradient()
        for difference, gradient in zip(differences, gradients, strict=True):
            assert abs(difference) > 1e-10
            assert 2 * np.sum(gradient[name] * step) == pytest.approx(difference, rel=1e-4)


def projection():
    x, G, h = cp.Variable(2, name="x"), cp.Parameter((2, 2), name="G"), cp.Parameter(2, name="h")
    return Reference(cp.Problem(cp.Minimize(cp.sum_squares(x - [2, 0])), [G @ x <= h]))


def test_each_sample_may_have_its_own_units():
    reference = projection()
    for scale in (1, 1e-14, 1e14):
        exact = reference.solve({"G": scale * np.eye(2), "h": scale * np.ones(2)})
        assert exact.primal["x"] == pytest.approx([1, 0])
        assert scale * exact.gradient({"x": np.ones(2)})["G"][0] == pytest.approx([-1, -1])


def test_the_entries_of_rows_that_coincide_are_not_compared():
    exact = projection().solve({"G": np.array([[1.0, 0], [1, 0]]), "h": np.ones(2)})
    assert not exact.unique_gradient["G"].any()


def test_a_saddle_point_is_not_taken_for_an_optimum():
    x, S = cp.Variable(2, name="x"), cp.Parameter((2, 2), name="S", PSD=True)
    reference = Reference(cp.Problem(cp.Minimize(cp.quad_form(x, S)), [cp.sum(x) == 1]))
    assert reference.solve({"S": np.diag([1.0, 3])}).primal["x"] == pytest.approx([0.75, 0.25])
    with pytest.raises(NoReferenceError, match="not convex"):
        reference.solve({"S": np.array([[1.0, 2], [2, 1]])})


@pytest.mark.parametrize(
    ("problem", "name", "fault"),
    [
        ("safety-filter", "G", lambda right: 0 * right),
        ("portfolio-covariance", "exposure", lambda right: -right),
        ("learned-constraints", "P", lambda right: 2 * right),
        ("learned-constraints", "G", lambda right: right / 4),  # The batch's mean, not its sum.
        ("learned-constraints", "q", lambda right: right / 2),
    ],
)
def test_a_planted_wrong_gradient_is_caught(problem, name, fault):
    instance = generators.build(problem, batch=4, seed=0)
    expected = compute_expected(instance, 0.0, 0)
    right = checks.Answer(expected.primal, expected.pooled(expected.linear_gradient))
    wrong = replace(right, gradient=right.gradient | {name: fault(right.gradient[name])})
    passed, failed = (
        checks.check_answers(expected, Evaluator(instance.problem), [each], "linear", exact=True)
        for each in (right, wrong)
    )
    assert passed["status"] == "ok" and max(passed["gradient_error"]) < 1e-12
    assert failed["status"] == "wrong" and "the gradient is off" in failed["reason"]


@pytest.mark.parametrize("model", ["matrices", "learned"])
@pytest.mark.parametrize(
    ("loss", "backward"), [("linear", "direct"), ("objective", "direct"), ("objective", "value")]
)
def test_the_layer_is_exact_on_a_users_model(tmp_path, model, loss, backward):
    cell = Cell(f"{MODELS}:{model}", mode="wu", backward=backward, loss=loss, batch=3, repeats=1)
    row = measure(replace(cell, solver="auto"), tmp_path)
    assert (row["status"], row["gradient_coverage"]) == ("ok", [1, 1, 1])
    assert max(row["gradient_error"]) < 1e-8
