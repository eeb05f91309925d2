"""Maros-Meszaros problems that are degenerate, badly conditioned, or too large to reduce."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from diffapqp import ValueFuncLayer


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("QSCSD1", 8.6666667),
        ("QSHIP08S", 2385728.9),
        ("STADAT1", -28526864),
        ("LISWET12", 1736.9274),
    ],
)
def test_a_hard_problem_takes_the_sparse_route_to_its_optimum(shared_data, name, optimum):
    data = scipy.io.loadmat(shared_data / "hard" / f"{name}.mat")
    A, (q, lower, upper) = sp.csr_array(data["A"]), (data[key].ravel() * 1.0 for key in "qlu")
    x, cost, equal = cp.Variable(len(q)), cp.Parameter(len(q)), lower == upper
    below, above = ~equal & (upper < 1e19), ~equal & (lower > -1e19)
    rows = [A[equal] @ x == upper[equal]] if equal.any() else []
    rows.append(sp.vstack([A[below], -A[above]]) @ x <= np.append(upper[below], -lower[above]))
    objective = cp.quad_form(x, cp.psd_wrap(data["P"] / 2)) + cost @ x + data["r"].item()
    out = ValueFuncLayer(cp.Problem(cp.Minimize(objective), rows), 1)({cost: q})
    assert (out.info[0].status, out.info[0].route) == ("optimal", "working-set")
    assert out.value.item() == pytest.approx(optimum, rel=1e-7)
