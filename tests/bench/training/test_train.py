import json
import os

import pytest
import torch

from bench.tasks import task_of
from bench.training import checkpoint
from bench.training.loop import Trainer
from generators import InputError
from reports.result import Result

PEER = {"method": "cvxpylayers", "solver": "clarabel", "mode": None, "backward": "default"}


@pytest.fixture(scope="module")
def whole(run):
    """The default cell's row, measured after CvxpyLayers has left its gradients."""
    assert run(**PEER, n_epochs=2)["status"] == "ok"
    return run()


def losses(row):
    by_epoch = [
        epoch[f"{part}_loss"] for epoch in row["epochs"] for part in ("train", "validation")
    ]
    return [*by_epoch, row["test_loss"], row["initial_test_loss"]]


def test_the_row(whole, folder):
    json.dumps(whole, allow_nan=False)
    assert (whole["status"], whole["reason"], whole["days_counted"]) == ("ok", None, 12)
    assert "synthetic data" in whole["notes"]
    assert whole["forecast_mse"]["pretrained"] < 0.5 * whole["forecast_mse"]["persistence"]
    assert 1 < whole["initial_test_loss"] / whole["perfect_test_loss"] < 1.2
    assert whole["perfect_test_loss"] < whole["test_loss"] != whole["initial_test_loss"]
    first, second, _ = whole["epochs"]
    assert first["opt_backward_s"] == first["nn_backward_s"] == 0 < second["opt_backward_s"]
    day = whole["dispatch_day"]
    assert day["hours"] == [12, 13]
    assert day["before"]["load_forecast"] == pytest.approx(day["load"], rel=0.2)
    assert day["before"]["planned_generation"] != day["after"]["planned_generation"]
    assert "heads.weight" in checkpoint.load(folder / whole["forecaster"])["weights"]
    assert not list(folder.glob("training/*checkpoint*"))


def test_gradients_are_compared_with_cvxpylayers_and_the_exact_ones(whole):
    for scope, samples in (("first_batch", 4), ("all_samples", 8)):
        exact, peer = (whole["gradient_similarity"][scope][n] for n in ("exact", "cvxpylayers"))
        assert exact["samples"] == peer["samples"] == samples
        assert exact["error"] < 1e-6
        assert exact["load"]["p05"] == pytest.approx(1)
        assert peer["load"]["mean"] > 0.9
        assert peer["error"] > 0


def test_an_earlier_row_gains_its_cosines_when_cvxpylayers_runs(whole, cell, train, tmp_path):
    ours, peer = cell(n_epochs=2), cell(**PEER, n_epochs=2)
    assert (task_of(ours).is_baseline, task_of(peer).is_baseline) == (False, True)
    first = Result.from_row(train(ours, tmp_path))
    assert first.gradient_similarity["all_samples"]["cvxpylayers"] is None
    train(peer, tmp_path)
    completed = task_of(ours).with_baselines(first, tmp_path).to_row()
    late, early = (row["gradient_similarity"] for row in (completed, whole))
    for scope in ("first_batch", "all_samples"):
        for figure in ("samples", "error", "load"):
            expected = early[scope]["cvxpylayers"][figure]
            assert late[scope]["cvxpylayers"][figure] == pytest.approx(expected)


@pytest.mark.parametrize("changes", [{}, {"setting": "counterfactual", "backward": "value"}])
def test_fine_tuning_lowers_the_training_objective_but_not_in_the_first_epoch(run, changes):
    first, second, *_, last = (
        e["train_loss"] for e in run(**changes, batch=8, n_epochs=5)["epochs"]
    )
    assert second == pytest.approx(first, rel=1e-5)
    assert last < first * (1 - 1e-4)


def test_cvxpylayers_trains_to_the_same_losses(run):
    ours, theirs = (
        run(setting="counterfactual", **changes) for changes in ({"backward": "value"}, PEER)
    )
    assert losses(theirs) == pytest.approx(losses(ours), rel=1e-2)


def test_a_batch_in_parts_equals_the_whole_batch(run, whole):
    # Room for three days, so that a batch of 7 falls into unequal parts.
    parts, together = run(memory_bytes=1.6e6, batch=7), run(batch=7)
    assert (parts["part_size"], together["part_size"]) == (3, 7)
    assert losses(parts) == pytest.approx(losses(together), rel=1e-6)


@pytest.mark.parametrize("mode", ["cs", "ws"])
def test_warm_starts_are_by_day(run, mode):
    row = run(solver="scs", mode=mode, backward="reduced", n_epochs=2)
    assert row["status"] == "ok"
    first, second = row["epochs"]
    counts = [epoch["counters"].get("warm_starts", 0) for epoch in (first, second)]
    assert counts == [0, 16 if mode == "ws" else 0]
    assert (second["iterations"] < 0.7 * first["iterations"]) == (mode == "ws")


def test_a_resumed_run_equals_an_unbroken_one(run, whole, monkeypatch):
    epoch, ran = Trainer.epoch, []

    def interrupted_once(self, number, days):
        ran.append(number)
        result = epoch(self, number, days)
        if ran == [1, 2, 3]:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(Trainer, "epoch", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run()
    resumed = run()
    assert ran == [1, 2, 3, 3]
    assert losses(resumed) == pytest.approx(losses(whole), rel=1e-7)
    assert [epoch["warm_starts_lost"] for epoch in resumed["epochs"]] == [False, False, True]
    assert resumed["gradient_similarity"]["all_samples"]["exact"]["samples"] == 8


def test_an_inexact_solver_makes_the_row_wrong(run):
    loose = {"eps_abs": 0.3, "eps_rel": 0.3}
    row = run(**PEER | {"solver": "scs"}, solver_args=loose, n_epochs=1)
    assert row["status"] == "wrong"
    assert "(relative): ED in epoch 1" in row["reason"]


def test_feasible_answers_far_from_the_optimum_make_the_row_wrong(run):
    loose = {"tol_gap_abs": 10.0, "tol_gap_rel": 10.0, "tol_feas": 1e-3}
    row = run(**PEER, solver_args=loose, n_epochs=1)
    assert max(row["violation"]) < 1e-2
    assert row["status"] == "wrong"
    assert "off the optimum" in row["reason"]


def test_a_failure_or_an_impossible_cell_is_a_row(run):
    assert run(solver="osqp", solver_args={"max_iter": 1})["status"] == "unsolved"
    assert run(backward="value")["status"] == "skipped"


class Payload:
    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_checkpoint_runs_no_code_and_is_not_trusted_when_damaged(tmp_path):
    path, payload = tmp_path / "checkpoint.pt", Payload()
    payload.path = str(tmp_path / "ran")
    checkpoint.save(path, {"weights": payload})
    assert checkpoint.load(path) is None
    assert not os.path.exists(payload.path)

    checkpoint.save(path, {"weights": torch.ones(10_000)})
    content = path.read_bytes()
    assert checkpoint.load(path)["weights"].sum() == 10_000
    for damaged in (content[:20_000], content[:20_000] + b"!" + content[20_001:]):
        path.write_bytes(damaged)
        assert checkpoint.load(path) is None

    checkpoint.save(path, {"format": 2})
    with pytest.raises(InputError, match="has format 2"):
        checkpoint.load(path)


def test_training_on_rts_gmlc_with_its_real_profiles(shared_data, cell, train, tmp_path):
    names = ("RTS_GMLC.m", *(f"DAY_AHEAD_{n}.csv" for n in ("regional_Load", "pv", "wind")))
    inputs = dict(zip(("case", "load", "solar", "wind"), names, strict=True))
    paths = {name: shared_data / "rts_gmlc" / name for name in names}
    row = train(cell(inputs=inputs, days=(2, 1, 1), n_epochs=2, pretrain_steps=2), tmp_path, paths)
    assert row["status"] == "ok"
    assert "synthetic data" not in row["notes"]
    assert row["forecast_mse"]["pretrained"] < row["forecast_mse"]["persistence"]
    assert row["gradient_similarity"]["first_batch"]["exact"]["error"] < 1e-6
