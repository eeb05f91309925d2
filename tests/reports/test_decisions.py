import csv
from dataclasses import replace

import numpy as np
import pytest

from reports import store
from reports.cell import Cell
from reports.page import write_report
from reports.result import Result, ResultsError
from reports.terminal import summary

CELL = Cell("ed", setting="closed-loop", hours=2, n_epochs=1, inputs={"data": "tx123bt"})
STARTS = [f"2019-12-{day:02}T12:00" for day in range(1, 29)]
WEATHER, NOISE = np.random.default_rng(1).normal(size=(2, 28))


def result(tuned, validation=1.0, **cell):
    costs = {
        "perfect": 9000,
        "persistence": 12000,
        "accuracy": 10000,
        "scaled": 9660 + 50 * (NOISE - NOISE.mean()),
        "closed-loop": tuned,
    }
    errors = {name: {"load": [1.0, 2.0]} for name in ("bias", "rmse")}
    decisions = {name: {"costs": 900 * WEATHER + c, **errors} for name, c in costs.items()}
    figures = {"test_starts": STARTS, "epochs": [{"validation_loss": validation}]}
    return Result.of(replace(CELL, **cell), "ok", decisions=decisions, **figures)


def stored(folder, *results):
    store.write_plan(folder, store.Results(experiments={"train": [r.cell for r in results]}))
    for each in results:
        store.append(folder, each)
    return " ".join(summary(store.read(folder)).split())


def test_the_answer_comes_first_and_the_files_hold_its_numbers(tmp_path):
    text = stored(
        tmp_path, result(9650), result(9660, training_seed=405), result(9670, training_seed=406)
    )
    # The days' swings cancel in pairs, which leaves the seeds: 4.30 * 10 / sqrt(3) = 25.
    answer = "Closed-loop fine-tuning saves $340 a day (315 to 365) against training for accuracy."
    assert text.startswith(f"{answer} It cannot be told from scaling the forecast")
    page = write_report(tmp_path).read_text()
    assert page.index(answer) < page.index("TX-123BT") < page.index("<table")
    table, days = (
        list(csv.DictReader((tmp_path / f"report/{name}.csv").read_text().splitlines()))
        for name in ("decisions", "decisions-by-day")
    )
    assert [float(table[-1][key]) for key in ("regret", "gain", "low", "high")] == pytest.approx(
        [660, 340, 315.16, 364.84], abs=0.01
    )
    assert list(days[0]) == ["date", "seed", "forecast", "cost"]
    for row in table:
        own = [float(day["cost"]) for day in days if day["forecast"] == row["forecast"]]
        assert (len(own), np.mean(own)) == (3 * 28, pytest.approx(float(row["cost"])))


def test_a_rate_is_chosen_on_the_validation_days_even_if_it_loses_on_the_test(tmp_path):
    text = stored(tmp_path, result(9100, 5.0), result(10200, 4.0, learning_rate=0.01))
    assert text.startswith("Closed-loop fine-tuning loses $200 a day")
    assert "at the rate 0.01" in text
    assert "With one seed" in text


def test_other_days_are_never_pooled(tmp_path):
    text = stored(tmp_path, result(9100), result(9900, split="chronological"))
    assert "saves $900 a day" in text
    assert "saves $100 a day" in text


def test_costs_must_fit_the_days():
    with pytest.raises(ResultsError, match="one cost for each"):
        result(9100).replace(test_starts=STARTS[1:])
