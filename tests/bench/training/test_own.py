"""Training with the user's own network, dispatch, rate and method."""

import re
import runpy
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from matplotlib.image import imread

from bench import cli, methods
from bench.tasks import function_label, task_of
from bench.training import forecaster
from bench.training.loop import Trainer
from bench.training.objective import Objective
from generators import InputError
from reports.cell import Cell

HERE, EXAMPLES = Path(__file__).parent, Path(__file__).parents[3] / "examples"
MINE = HERE / "mine.py"


def own(cell, network="linear", model=None, path=MINE, **changes):
    roles = {"forecaster": network, "dispatch": model}
    labels = {role: function_label(path, name) for role, name in roles.items() if name}
    small = {"days": (4, 1, 2), "batch": 2, "n_epochs": 2, "learning_rate": 1e-3}
    problem = f"{path.name}:{model}" if model else "ed"
    made = cell(problem=problem, inputs={"case": "case9", **labels}, **small | changes)
    return made, dict.fromkeys(labels.values(), path)


@pytest.fixture
def run(cell, folder, train):
    def run(*args, **changes):
        made, paths = own(cell, *args, **changes)
        return train(made, folder, paths)

    return run


def exact_error(row):
    assert (row["status"], row["reason"]) == ("ok", None)
    return row["gradient_similarity"]["all_samples"]["exact"]["error"]


def test_a_users_dispatch_is_checked_and_trains_alike_in_any_units(run):
    plain, watts = run(model="one_bus"), run(model="in_watts")
    assert exact_error(plain) < 1e-6
    assert plain["perfect_test_loss"] < plain["test_loss"] != plain["initial_test_loss"]
    assert plain["days_congested"] is None
    assert watts["perfect_test_loss"] == pytest.approx(plain["perfect_test_loss"], rel=1e-9)
    assert exact_error(watts) < 1e-6
    assert watts["test_losses"] == pytest.approx(plain["test_losses"], rel=1e-6)


def test_the_learning_rate_sets_the_size_of_the_steps(run):
    rows = [run(learning_rate=rate, batch=4) for rate in (1e-5, 2e-5)]
    slow, fast = (row["test_loss"] - row["initial_test_loss"] for row in rows)
    assert fast / slow == pytest.approx(2, rel=0.05)


def test_a_regulariser_gives_the_value_layer_and_the_solution_map_one_loss(run):
    shared = {"setting": "counterfactual", "regularization_eps": 0.5}
    value, direct = (run(**shared, backward=backward) for backward in ("value", "direct"))
    assert exact_error(value) < 1e-6
    assert value["test_losses"] == pytest.approx(direct["test_losses"], rel=1e-6)
    assert value["test_loss"] != pytest.approx(run(setting="counterfactual")["test_loss"], rel=0.01)


def test_a_users_method_trains_and_its_zero_gradients_show(run, tmp_path):
    (tmp_path / "flat.py").write_text(
        "from diffapqp import SolMapLayer\n"
        "class Flat:\n"
        "    def __init__(self, problem, settings):\n"
        "        self.layer = SolMapLayer(problem, max_n_cores=1)\n"
        "    def __call__(self, params, ids):\n"
        "        zero = 0 * sum(value.sum() for value in params.values())\n"
        "        return {k: x.detach() + zero for k, x in self.layer(params).primal.items()}\n"
    )
    name = methods.load(f"{tmp_path}/flat.py:Flat").name
    row = run(method=name, mode=None, backward="default")
    assert exact_error(row) == pytest.approx(1)
    assert row["test_losses"] == pytest.approx(row["initial_test_losses"], rel=1e-9)


def test_a_network_with_dropout_resumes_to_the_same_weights(run, monkeypatch):
    whole, epoch = run("Heads", n_epochs=3), Trainer.epoch

    def interrupted(self, number, days):
        if number == 3:
            raise KeyboardInterrupt
        return epoch(self, number, days)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "epoch", interrupted)
        run("Heads", n_epochs=3)
    resumed = run("Heads", n_epochs=3)
    assert resumed["epochs"][2]["warm_starts_lost"]
    assert resumed["test_losses"] == pytest.approx(whole["test_losses"], rel=1e-7)


def test_an_edited_file_shares_nothing_with_the_old_one(run, cell, tmp_path):
    path = Path(shutil.copy(MINE, tmp_path))
    first, (stale, paths) = run("linear", "one_bus", path), own(cell, "linear", "one_bus", path)
    edited = MINE.read_text().replace("cost = cp.sum_squares", "cost = 2 * cp.sum_squares")
    path.write_text(edited.replace("features[2], sites))", "features[2], sites), nn.Tanh())"))
    second = run("linear", "one_bus", path)
    assert second["perfect_test_loss"] > 1.5 * first["perfect_test_loss"]
    assert second["forecast_mse"] != first["forecast_mse"]
    with pytest.raises(InputError, match="was changed"):
        task_of(stale).check(paths, 1e9)


@pytest.mark.parametrize(
    ("network", "model", "message"),
    [
        ("one_site", None, r"must return tensors of the shapes .* It returned \(7, 2, 1\)"),
        ("wrong_input", None, r"failed on features of shape \(7, 2, 9, "),
        ("no_module", None, "must return a torch.nn.Module"),
        ("frozen", None, "no parameter to train"),
        ("absent", None, "no function named 'absent'"),
        (None, "only_ed", "must return two cvxpy.Problem"),
        (None, "too_long", r"'load' has the shape \(3, 3\), not \(2, 3\)"),
        (None, "no_plan", "RD must have the parameters .*'plan'"),
        (None, "not_affine", "not affine in its parameters"),
    ],
)
def test_a_mistake_is_refused_before_any_work(cell, network, model, message):
    made, paths = own(cell, network, model)
    with pytest.raises(InputError, match=message):
        task_of(made).check(paths, 1e9)


def test_an_infeasible_dispatch_is_refused_before_pretraining(cell, train, tmp_path):
    made, paths = own(cell, model="infeasible")
    with pytest.raises(InputError, match=r"ED has no optimum .* infeasible"):
        train(made, tmp_path, paths)
    assert not list(tmp_path.glob("training/*pretrained*"))


def test_an_objective_of_any_atoms_has_cvxpys_value_and_the_right_gradient():
    x, t, p = cp.Variable((3, 2), name="x"), cp.Variable(name="t"), cp.Parameter((3, 2), name="p")
    cost = cp.sum(cp.multiply(p, x)) + cp.norm_inf(x[:, 0] - t) + cp.sum(cp.huber(x - p)) + 3
    cost += cp.quad_form(x[0], np.diag([1.0, 2.0])) + cp.sum(cp.max(x, axis=1)) + t**2 / 4
    cost += cp.norm1(cp.diff(x)) + cp.sum_squares(cp.cumsum(x.T, axis=1)) + cp.pos(p[1] @ [1, 2])
    rng, objective = np.random.default_rng(0), Objective(cp.Problem(cp.Minimize(cost)))
    leaves = {leaf.name(): leaf for leaf in (x, t, p)}
    values = [torch.tensor(rng.normal(size=(2, *v.shape))).requires_grad_() for v in (x, t, p)]
    for leaf, batch in zip(leaves.values(), values, strict=True):
        leaf.value = batch[1].detach().numpy()

    def costs(*tensors):
        return objective(dict(zip(leaves, tensors, strict=True)))

    assert costs(*values)[1].item() == pytest.approx(cost.value)
    assert torch.autograd.gradcheck(costs, values, fast_mode=True)


@pytest.mark.parametrize(
    ("stored", "rate", "losses"),
    [("format1", None, (5170.6143, 5168.4154)), ("format2", 1e-3, (5170.6143, 5106.8047))],
)
def test_a_stored_checkpoint_resumes_to_the_losses_of_its_release(
    train, tmp_path, monkeypatch, stored, rate, losses
):
    # The release wrote these after two of three epochs, with its network narrowed to keep it small.
    shutil.copytree(HERE / stored, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(forecaster, "HIDDEN", 2)
    monkeypatch.setattr(forecaster, "LATENT", 4)
    monkeypatch.setattr("bench.training.setup.pretrain", None)
    cell = Cell("ed", mode="wu", backward="direct", hours=2, batch=2, inputs={"case": "case9"})
    cell = replace(cell, setting="closed-loop", days=(4, 1, 1), n_epochs=3, pretrain_steps=5)
    row = train(replace(cell, learning_rate=rate), tmp_path)
    assert [epoch["warm_starts_lost"] for epoch in row["epochs"]] == [False, False, True]
    assert exact_error(row) < 1e-6
    assert (row["initial_test_loss"], row["test_loss"]) == pytest.approx(losses)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dispatch rd", "Unknown dispatch 'rd'"),
        ("--dispatch mine.py", "give a file and its function"),
        ("--forecaster absent.py:net", "absent.py"),
        ("--lr 0", "greater than 0"),
        ("--rounds 3", "needs --replay-days"),
        ("--backward none", "needs gradients"),
    ],
)
def test_the_command_refuses_a_bad_option(options, message, monkeypatch, capsys):
    line = f"diffapqp-bench train --setting closed-loop --dry-run {options}"
    monkeypatch.setattr(sys, "argv", line.split())
    assert cli.main() == 2
    assert message in capsys.readouterr().err


def test_the_manuals_forecaster_and_dispatch_train(run, tmp_path):
    page, path = (EXAMPLES.parent / "docs/training.md").read_text(), tmp_path / "manual.py"
    path.write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)))
    mine, built_in = run("forecaster", "dispatch", path), run()
    assert exact_error(mine) < 1e-6
    # The reserve does not bind on this grid, so the two ways of costing a day must agree.
    assert mine["test_losses"] == pytest.approx(built_in["test_losses"], rel=1e-6)
    assert mine["perfect_test_loss"] == pytest.approx(built_in["perfect_test_loss"])


def test_the_example_trains_through_the_command_and_draws(tmp_path, capsys):
    main = runpy.run_path(str(EXAMPLES / "forecaster.py"))["main"]
    row = main(tmp_path / "plot.png", days="64,1,16", epochs=3)
    assert exact_error(row) < 1e-6
    assert row["perfect_test_loss"] < row["test_loss"] < row["initial_test_loss"]
    assert capsys.readouterr().out.startswith("Closed-loop fine-tuning ")
    assert len(np.unique(imread(tmp_path / "plot.png").reshape(-1, 4), axis=0)) > 100
