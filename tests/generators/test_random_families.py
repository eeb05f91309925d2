import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from generators import RANDOM_PROBLEMS, InputError, build, describe

SIZE = (20, 30, 10)


def matrices(problem):
    """P (or None), A and G, as the CVXPY model holds them."""
    G, A = (constraint.args[0].args[0].value for constraint in problem.constraints)
    square = [c.value for c in problem.objective.constants() if c.ndim == 2]
    return (square[0] if square else None), A, G


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def solve(problem, batch, sample):
    for parameter in problem.parameters():
        parameter.value = batch[parameter.name()][sample]
    problem.solve(cp.PIQP)
    assert problem.status == cp.OPTIMAL
    return problem.var_dict["x"].value


@pytest.mark.parametrize("name", RANDOM_PROBLEMS)
def test_a_sample_depends_on_the_seed_and_not_on_the_batch(name):
    small, large = (build(name, batch=batch, seed=1, size=SIZE) for batch in (2, 5))
    other = build(name, batch=2, seed=2, size=SIZE)
    for key in "qhb":
        np.testing.assert_array_equal(small.base[key], large.base[key][:2])
        np.testing.assert_array_equal(small.perturbed[key], large.perturbed[key][:2])
        assert not np.allclose(small.base[key], other.base[key])
        assert not np.allclose(small.base[key][0], small.base[key][1])
        assert np.array_equal(small.base[key], small.perturbed[key]) == (key == "q")


@pytest.mark.parametrize("name", RANDOM_PROBLEMS)
def test_the_matrices_are_of_their_family(name):
    problem = build(name, batch=1, seed=404, size=(105, 150, 60)).problem
    P, A, G = matrices(problem)
    assert problem.is_dpp()
    assert (P is None) == name.startswith("lp")
    assert np.linalg.matrix_rank(dense(A)) == 60
    for matrix in (A, G):
        assert sp.issparse(matrix) == ("sparse" in name)
        assert np.mean(dense(matrix) != 0) == pytest.approx(0.1 if "sparse" in name else 1, 0.15)
    if P is not None:
        assert np.linalg.eigvalsh(dense(P)).min() > 0
        assert np.isclose(np.linalg.cond(dense(P)), 10) == name.endswith("conditioned")
    if name.endswith("dense-conditioned"):
        np.testing.assert_allclose(A @ A.T, np.eye(60), atol=1e-12)
        np.testing.assert_allclose(np.linalg.norm(G, axis=1), 1)


@pytest.mark.parametrize("name", RANDOM_PROBLEMS[4:])
@pytest.mark.parametrize("seed", [0, 1, 404])
def test_an_lp_has_a_unique_vertex_that_the_perturbation_keeps(name, seed):
    instance = build(name, batch=2, seed=seed, size=SIZE)
    _, A, G = map(dense, matrices(instance.problem))
    for sample in range(2):
        sets = []
        for batch in (instance.base, instance.perturbed):
            active = batch["h"][sample] - G @ solve(instance.problem, batch, sample) < 1e-3
            assert active.sum() == 10
            assert np.linalg.matrix_rank(np.vstack([A, G[active]])) == 20
            assert instance.problem.constraints[0].dual_value[active].min() > 0.49
            sets.append(active)
        np.testing.assert_array_equal(*sets)


def test_the_perturbation_has_the_papers_scale():
    instance = build("qp-dense-conditioned", batch=50, seed=404, size=SIZE)
    assert np.std(instance.perturbed["b"] - instance.base["b"]) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("name", RANDOM_PROBLEMS)
@pytest.mark.parametrize("size", [(20, 60, 0), (3, 0, 3)])
def test_a_problem_may_lack_one_kind_of_constraint(name, size):
    if "sparse" in name and size[0] == 3:
        size = (60, 0, 60)
    instance = build(name, batch=1, seed=404, size=size)
    assert set(instance.base) == {"q", "h" if size[1] else "b"}
    solve(instance.problem, instance.perturbed, 0)


@pytest.mark.parametrize(
    ("name", "size", "cause"),
    [
        ("qp-dense-random", (0, 1, 0), "at least one variable"),
        ("qp-dense-random", (5, 5, 6), "more independent equalities"),
        ("lp-dense-random", (10, 3, 2), "no unique solution"),
        ("qp-sparse-random", (10**6, 1, 1), "limit"),
        ("lp-sparse-random", (14, 14, 0), "full rank"),
        ("qp-dense", SIZE, "Unknown problem 'qp-dense'"),
    ],
)
def test_an_impossible_request_names_the_cause(name, size, cause):
    with pytest.raises(InputError, match=cause):
        build(name, batch=1, seed=404, size=size)


def test_describe_counts_scalars():
    found = describe("LP-Dense-Random", size=SIZE)
    assert (found["variables"], found["inequalities"], found["equalities"]) == SIZE
    assert found["parameters"] == {"q": [20], "h": [30], "b": [10]}


def test_the_names_are_light_to_import():
    code = "import generators, sys; sys.exit(bool({'cvxpy', 'numpy', 'torch'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
