import cvxpy as cp
import numpy as np
import pytest
import torch

from bench.methods import MatrixForm


@pytest.fixture
def problem():
    """A matrix variable, a scalar and a matrix parameter, attributes, an atom, and Maximize."""
    x, y = cp.Variable((2, 3), name="x"), cp.Variable(2, name="y", nonneg=True)
    s = cp.Variable((2, 2), name="s", symmetric=True)
    price, total = cp.Parameter((2, 3), name="price"), cp.Parameter(name="total")
    gain = cp.sum(cp.multiply(price, x)) - cp.sum_squares(x) - cp.sum_squares(y - 1)
    gain -= cp.norm1(x[0] - total) + cp.sum_squares(s - x[:, :2])
    rows = [cp.sum(x) + cp.sum(y) == total, x[0, 1] - x[1, 0] <= total, x[1, 0] - x[0, 1] <= 1]
    return cp.Problem(cp.Maximize(gain), [*rows, 2 * y <= total, y <= 3, y <= 1e20])


@pytest.fixture
def params():
    price = torch.tensor(np.random.default_rng(0).normal(0, 3, (2, 2, 3)))
    return {"price": price, "total": torch.tensor([1.0, 4.0], dtype=torch.float64)}


def test_solving_the_matrices_solves_the_problem(problem, params):
    form = MatrixForm(problem)
    solutions = []
    for q, b, h in zip(*(each.numpy() for each in form.vectors(params)), strict=True):
        assert h.max() < 10
        x = cp.Variable(len(q))
        cost = cp.quad_form(x, cp.psd_wrap(form.P)) / 2 + q @ x
        cp.Problem(cp.Minimize(cost), [form.A @ x == b, form.G @ x <= h]).solve(solver=cp.PIQP)
        solutions.append(x.value)
    found = form.variables(torch.tensor(np.array(solutions)))

    problem = cp.Problem(problem.objective, problem.constraints[:-1])
    for sample in range(2):
        for name, values in params.items():
            problem.param_dict[name].value = values[sample].numpy()
        problem.solve(solver=cp.PIQP)
        for name, variable in problem.var_dict.items():
            np.testing.assert_allclose(found[name][sample], variable.value, atol=1e-6)


def test_the_maps_have_exact_gradients(problem, params):
    form = MatrixForm(problem)
    rows = form.two_sided(bounds=True)

    def everything(price, total, x):
        q, b, h = form.vectors({"price": price, "total": total})
        sides = [side.nan_to_num(posinf=0, neginf=0) for side in (*rows.limits(h), *rows.bounds(h))]
        return q, b, *sides, *form.variables(x).values()

    x = torch.ones(2, form.P.shape[0], dtype=torch.float64)
    assert torch.autograd.gradcheck(everything, [t.requires_grad_() for t in (*params.values(), x)])


def test_opposite_rows_are_joined_and_rows_on_one_variable_become_bounds():
    x, top = cp.Variable(3, name="x"), cp.Parameter(name="top")
    rows = [x[0] + x[1] <= top, x[0] + x[1] >= -1, x[1] - x[2] <= 7, -2 * x[2] <= top]
    form = MatrixForm(cp.Problem(cp.Minimize(cp.sum_squares(x)), [*rows, x[0] >= 0, x[0] <= 5]))
    q, _, h = form.vectors({"top": torch.tensor([4.0], requires_grad=True)})
    assert h.requires_grad and not q.requires_grad

    joined = form.two_sided()
    assert joined.C.toarray().tolist() == [[1, 1, 0], [0, 1, -1], [0, 0, -2], [-1, 0, 0]]
    assert torch.cat(joined.limits(h)).tolist() == [[-1, -np.inf, -np.inf, -5], [4, 7, 4, 0]]
    boxed = form.two_sided(bounds=True)
    assert boxed.C.toarray().tolist() == [[1, 1, 0], [0, 1, -1]]
    assert torch.cat(boxed.bounds(h)).tolist() == [[0, -np.inf, -2], [5, np.inf, np.inf]]
    assert [each.tolist() for each in form.sign_rows()] == [[4], [0]]


def test_matrices_have_a_batch_axis_only_where_their_parameters_have():
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    w = cp.Parameter(name="w", nonneg=True)
    cost = cp.Minimize(w * cp.sum_squares(x) + cp.quad_form(x, np.diag([1, 0])))
    rows = [cp.sum(x) == w, a @ x + x[0] <= 1, -a @ x <= 1, a[0] * x[1] <= 1, x >= 0]
    form = MatrixForm(cp.Problem(cost, rows), varying=True)
    params = {"w": torch.tensor(3.0), "a": torch.tensor([[1.0, 2], [0, 4]])}
    P, A, G = form.matrices(params)
    assert (P.tolist(), A.abs().tolist()) == ([[8, 0], [0, 6]], [[1, 1]])
    assert G[:, :3].tolist() == [[[2, 2], [-1, -2], [0, 1]], [[1, 4], [0, -4], [0, 0]]]
    assert form.vectors(params)[1].abs().tolist() == [[3], [3]]
    by_column = form.arranged(lambda P, A, G: G[[0, 3]].tocsc())
    assert by_column(params).tolist() == [[2, -1, 2], [1, -1, 4]]
    # A row with parameters is neither joined with another nor made a bound.
    assert np.isnan(form.G.data).sum() == 5 and form.two_sided(bounds=True).C.shape[0] == 3
