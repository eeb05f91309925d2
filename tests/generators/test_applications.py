import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

from generators import APPLICATION_PROBLEMS, build

SIZES = {
    "portfolio": (50, 1, 100),
    "mpc": (150, 120, 180),
    "mpc-condensed": (30, 0, 180),
    "battery": (72, 25, 142),
    "shortest-path": (40, 24, 40),
    "portfolio-covariance": (55, 6, 100),
    "safety-filter": (3, 0, 26),
    "learned-constraints": (50, 0, 50),
}


def sample(instance, index):
    shapes = {name: parameter.shape for name, parameter in instance.problem.param_dict.items()}
    return {k: v if v.shape == shapes[k] else v[index] for k, v in instance.perturbed.items()}


def solve(problem, **values):
    for name, value in values.items():
        problem.param_dict[name].value = value
    problem.solve(solver=cp.PIQP, enforce_dpp=True, eps_abs=1e-10, eps_rel=1e-11)
    assert problem.status == cp.OPTIMAL
    return {name: variable.value for name, variable in problem.var_dict.items()}


@pytest.mark.parametrize("name", APPLICATION_PROBLEMS)
def test_every_sample_solves_with_limits_that_bind_and_differ(name):
    instance = build(name, batch=8, seed=404)
    problem = instance.problem
    limits = [c for c in problem.constraints if isinstance(c, cp.constraints.Inequality)]
    active_sets = set()
    for index in range(8):
        solve(problem, **sample(instance, index))
        active_sets.add(tuple(np.concatenate([c.expr.value.ravel() > -1e-6 for c in limits])))
    assert len(active_sets) == 8
    data, *_ = problem.get_problem_data("OSQP")
    assert (data["P"].shape[0], data["A"].shape[0], data["F"].shape[0]) == SIZES[name]
    assert np.linalg.eigvalsh(data["P"].toarray()).min() > 0.1


@pytest.mark.parametrize("name", APPLICATION_PROBLEMS)
def test_a_sample_depends_on_the_seed_and_not_on_the_batch(name):
    few, many, other = (
        sample(build(name, batch=batch, seed=seed), 1) for batch, seed in ((2, 1), (5, 1), (2, 2))
    )
    np.testing.assert_equal(few, many)
    assert not any(np.allclose(few[key], other[key]) for key in few)


def test_learned_weights_have_no_batch_axis_and_move_between_the_batches():
    instance = build("learned-constraints", batch=3, seed=0)
    assert {k: v.ndim for k, v in instance.base.items()} == {"q": 2, "P": 2, "G": 2, "h": 1}
    assert not any(np.allclose(v, instance.perturbed[k]) for k, v in instance.base.items())


def test_both_forms_of_the_control_problem_choose_the_same_forces():
    sparse, condensed = (build(name, batch=3, seed=0) for name in ("mpc", "mpc-condensed"))
    np.testing.assert_array_equal(sparse.perturbed["start"], condensed.perturbed["start"])
    for start in sparse.perturbed["start"]:
        expected = solve(sparse.problem, start=start)["force"].ravel()
        np.testing.assert_allclose(
            solve(condensed.problem, start=start)["force"], expected, atol=1e-5
        )


def test_no_force_at_all_is_feasible_for_every_start():
    instance = build("mpc-condensed", batch=300, seed=0)
    instance.problem.var_dict["force"].value = np.zeros(30)
    for start in instance.perturbed["start"]:
        instance.problem.param_dict["start"].value = start
        assert all(constraint.value() for constraint in instance.problem.constraints)


def test_large_costs_put_the_flow_on_dijkstras_path():
    instance = build("shortest-path", batch=1, seed=3)
    cost = instance.base["cost"][0]
    east = [((row, col), (row, col + 1)) for row in range(5) for col in range(4)]
    south = [((row, col), (row + 1, col)) for row in range(4) for col in range(5)]
    graph = nx.DiGraph((*edge, {"weight": c}) for edge, c in zip(east + south, cost, strict=True))
    flow = solve(instance.problem, cost=1e3 * cost)["flow"]
    assert cost @ flow == pytest.approx(nx.dijkstra_path_length(graph, (0, 0), (4, 4)))
