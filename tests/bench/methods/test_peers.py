"""The matrix-form peers and the worked example, each run for real."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import psutil
import pytest
import torch

import generators
from bench.measuring.instance import MethodInstance
from bench.methods import load
from diffapqp import SolMapLayer, SolverUnavailableError
from reports.cell import Cell

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore:Sparse")

EXAMPLE = f"{Path(__file__).parents[3]}/examples/dense_kkt.py:DenseKKT"
MODELS = Path(__file__).parents[1] / "measuring/models.py"
WARM = ["moreau/active_set", "moreau/ipm", "osqp/auto", "proxsuite/auto"]
ALL = [*WARM, "dqp/daqp", "dqp/piqp", "qpth/auto", "example/auto"]


def built(peer, problem, batch, mode=None, regularization_eps=0.0, **options):
    name, solver = peer.split("/")
    method = load(EXAMPLE if name == "example" else name)
    if reason := method.missing():
        pytest.skip(reason)
    cell = Cell("any", method.name, solver, mode=mode, backward="default", batch=batch, cores=2)
    return closing(
        MethodInstance(
            method.completed(replace(cell, options=options, regularization_eps=regularization_eps)),
            problem,
        )
    )


def solved(solve, batch):
    """The solutions, and the gradients of a random linear loss."""
    params = {name: torch.tensor(values, requires_grad=True) for name, values in batch.items()}
    x = torch.cat([each.flatten(1) for _, each in sorted(solve(params).items())], dim=1)
    weights = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    gradients = torch.autograd.grad((weights * x).sum(), list(params.values()))
    return x.detach(), *gradients


def assert_exact(method, problem, batch, ids):
    with SolMapLayer(problem, max_n_cores=1) as layer:
        expected = solved(lambda params: layer(params).primal, batch)
    found = solved(lambda params: method.forward(params, ids).primal, batch)
    for ours, exact in zip(found[:2], expected[:2], strict=True):
        ours, exact = ours.flatten(1), exact.flatten(1)
        assert ((ours - exact).norm(dim=1) / exact.norm(dim=1)).max() < 1e-3


def dispatch():
    g, demand = cp.Variable(2, name="g"), cp.Parameter(name="demand")
    cost = cp.Minimize(0.5 * cp.square(g) @ [1, 2])
    return cp.Problem(cost, [cp.sum(g) == demand, g >= 0, g[0] <= 4, g[1] <= 10])


@pytest.mark.parametrize("peer", ALL)
def test_a_dispatch_whose_answer_is_known(peer):
    with built(peer, dispatch(), 2) as method:
        # The last batch of an epoch is smaller than the others.
        for demand, g, slope in (
            ([3.0, 9], [[2.0, 1], [4, 5]], [1 / 3, 1]),
            ([9.0], [[4.0, 5]], [1]),
        ):
            demand = torch.tensor(demand, dtype=torch.float64, requires_grad=True)
            found = method.forward({"demand": demand}, range(len(demand))).primal["g"]
            found[:, 1].sum().backward()
            torch.testing.assert_close(found.float(), torch.tensor(g), atol=1e-4, rtol=0)
            assert demand.grad.tolist() == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize("name", ["mpc-condensed", "portfolio"])
@pytest.mark.parametrize("peer", ALL)
def test_two_batches_running_are_exact(peer, name):
    instance = generators.build(name, batch=6, seed=404)
    with built(peer, instance.problem, 6) as method:
        for batch in (instance.base, instance.perturbed):
            assert_exact(method, instance.problem, batch, range(6))


@pytest.mark.parametrize(("model", "size"), [("matrices", 1), ("matrices", 3), ("learned", 3)])
@pytest.mark.parametrize("peer", ALL[:-1])
def test_parameters_in_every_matrix_whether_shared_or_not(peer, model, size):
    if (peer, size) == ("dqp/piqp", 1):
        pytest.skip("dQP permutes the gradient of a sparse matrix when there is one sample")
    instance = generators.build(f"{MODELS}:{model}", batch=size, seed=1)
    assert_all_gradients(peer, instance, size)


@pytest.mark.parametrize("solver", ["clarabel", "moreau"])
def test_cvxpylayers_takes_a_parameter_in_quad_form(solver):
    instance = generators.build("learned-constraints", batch=2, seed=0)
    assert_all_gradients(f"cvxpylayers/{solver}", instance, 2)


def assert_all_gradients(peer, instance, size):
    with (
        built(peer, instance.problem, size, "wu" if peer in WARM else None) as method,
        SolMapLayer(instance.problem, max_n_cores=1) as layer,
    ):
        for batch in (instance.base, instance.perturbed):
            expected = solved(lambda params: layer(params).primal, batch)
            found = solved(lambda params: method.forward(params, range(size)).primal, batch)
            for name, ours, exact in zip(["x", *batch], found, expected, strict=True):
                ours = (ours + ours.mT) / 2 if name in ("P", "S") else ours
                assert (ours - exact).norm() <= 1e-3 * exact.norm() + 1e-6, name


def test_a_method_for_constant_matrices_is_skipped_on_others():
    problem = generators.build("safety-filter", batch=1, seed=0).problem
    with pytest.raises(SolverUnavailableError, match="takes only constant"):
        built("example/auto", problem, 1)


@pytest.mark.parametrize("peer", ["moreau/ipm", "osqp/auto", "dqp/piqp"])
def test_the_sparse_peers_defaults_give_an_accurate_dispatch_gradient(peer):
    instance = generators.build("ed-angles", batch=1, seed=404, hours=2)
    with built(peer, instance.problem, 1) as method:
        assert_exact(method, instance.problem, instance.perturbed, [0])


def test_dqp_solves_a_large_batch_in_processes_and_ends_them():
    instance = generators.build("ed-angles", batch=2, seed=404, hours=7)
    before = set(psutil.Process().children())
    with built("dqp/piqp", instance.problem, 2) as method:
        workers = [
            p for p in set(psutil.Process().children()) - before if "LokyP" in str(p.cmdline())
        ]
        assert_exact(method, instance.problem, instance.perturbed, range(2))
    assert len(workers) == 2
    assert not any(worker.is_running() for worker in workers)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("peer", ALL)
def test_a_problem_with_no_inequality(peer, limited):
    x, target = cp.Variable(3, name="x"), cp.Parameter(3, name="target")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - target @ x), [cp.sum(x) == 1] * limited)
    with built(peer, problem, 2) as method:
        assert_exact(method, problem, {"target": [[1.0, 2, 3], [0, -1, 5]]}, range(2))


@pytest.mark.parametrize("peer", WARM)
def test_a_warm_start_follows_the_id_and_is_forgotten_on_reset(peer):
    instance = generators.build("mpc", batch=4, seed=404)
    params = {"start": torch.tensor(instance.base["start"])}
    with built(peer, instance.problem, 4, "wu") as method:
        cold = method.forward(params, [0, 1, 2, 3])
        warm = method.forward({"start": params["start"].flip(0)}, [3, 2, 1, 0])
        assert warm.iterations < 0.8 * cold.iterations
        assert_exact(method, instance.problem, instance.perturbed, range(4))
        method.reset()
        assert method.forward(params, range(4)).iterations == cold.iterations


@pytest.mark.parametrize(
    "peer", [*ALL, "diffapqp/auto", "diffapqp/osqp", "cvxpylayers/moreau", "cvxpy/osqp"]
)
def test_a_cold_start_keeps_nothing_from_an_earlier_sample(peer):
    # With x ≥ 0 as a cone, Moreau's interior-point solver has a memory that cannot be cleared.
    instance = generators.build("mpc" if peer == "moreau/ipm" else "battery", batch=2, seed=404)
    timed = {name: torch.tensor(values) for name, values in instance.perturbed.items()}
    found = []
    for earlier in ([], [{name: 0.03 * values.flip(0) for name, values in timed.items()}]):
        with built(peer, instance.problem, 2, "cs", regularization_eps=0.1) as method:
            *_, last = (method.forward(params, [0, 1]) for params in (*earlier, timed))
        found.append(last)
    assert found[1].iterations == found[0].iterations
    torch.testing.assert_close(found[1].primal, found[0].primal, rtol=0, atol=1e-10)


@pytest.mark.parametrize("solver", ["active_set", "ipm"])
def test_moreau_is_set_up_once(solver, monkeypatch):
    compiled = pytest.importorskip("moreau").CompiledSolver
    calls, setup = [], compiled.setup
    monkeypatch.setattr(compiled, "setup", lambda *a, **k: calls.append(setup(*a, **k)))
    instance = generators.build("portfolio", batch=2, seed=404)
    with built(f"moreau/{solver}", instance.problem, 2, "cs") as method:
        for batch in (instance.base, instance.perturbed):
            assert_exact(method, instance.problem, batch, range(2))
            method.reset()
    assert len(calls) == 1


@pytest.mark.parametrize("mode", ["cs", "wu"])
def test_proxsuite_works_in_a_build_without_openmp(mode, monkeypatch):
    dense = pytest.importorskip("proxsuite").proxqp.dense
    for name in (
        "VectorQP",
        "VectorLossDerivatives",
        "solve_in_parallel",
        "solve_backward_in_parallel",
    ):
        monkeypatch.delattr(dense, name, raising=False)
    instance = generators.build("mpc-condensed", batch=3, seed=404)
    with built("proxsuite/auto", instance.problem, 3, mode) as method:
        for batch in (instance.base, instance.perturbed):
            assert_exact(method, instance.problem, batch, range(3))


# These two return a point and no status, so it is left to the harness's check to reject it.
@pytest.mark.parametrize("peer", [peer for peer in ALL if peer not in ("qpth/auto", "dqp/piqp")])
def test_an_infeasible_sample_is_an_error(peer):
    with built(peer, dispatch(), 2) as method:
        method.forward({"demand": torch.tensor([3.0, 9.0])}, range(2))
        with pytest.raises(Exception, match=r"(?i)sample 1|fail|exiting|None"):
            method.forward({"demand": torch.tensor([3.0, 20.0])}, range(2))


def test_proxsuite_does_not_stop_with_a_multiplier_on_a_slack_row():
    instance = generators.build("qp-dense-conditioned", batch=64, seed=404, size=(10, 20, 0))
    with built("proxsuite/auto", instance.problem, 64, "wu") as method:
        for batch in (instance.base, instance.perturbed):
            assert_exact(method, instance.problem, batch, range(64))


@pytest.mark.parametrize("peer", ALL[:-1])
def test_an_unknown_option_is_an_error(peer):
    with pytest.raises(Exception, match="tolerence"), built(peer, dispatch(), 1, tolerence=1) as m:
        m.forward({"demand": torch.tensor([3.0])}, [0])


@pytest.mark.parametrize("peer", WARM)
def test_a_backward_pass_through_overwritten_workspaces_is_refused(peer):
    params = {"demand": torch.tensor([3.0], requires_grad=True)}
    with built(peer, dispatch(), 1) as method:
        first, _ = (method.forward(params, [0]).primal["g"] for _ in range(2))
        with pytest.raises(RuntimeError, match="later batch"):
            first.sum().backward()


@pytest.mark.parametrize(
    ("peer", "name", "batch", "reason"),
    [
        ("qpth/auto", "lp-dense-random", 1, "strictly convex"),
        ("proxsuite/auto", "mpc", 10_000, "dense"),
        ("dqp/daqp", "mpc", 10_000, "dense"),
        ("moreau/active_set", "mpc", 10_000, "dense"),
    ],
)
def test_a_problem_that_a_peer_cannot_take_is_skipped(peer, name, batch, reason):
    with pytest.raises(SolverUnavailableError, match=reason):
        built(peer, generators.build(name, batch=1, seed=0).problem, batch)


@pytest.mark.parametrize("name", ["moreau", "proxsuite", "dqp", "qpth"])
def test_a_missing_peer_says_how_to_get_it(name):
    reason = replace(load(name), packages=["not-installed-anywhere"]).missing()
    assert "extra" in reason or "make peers" in reason
