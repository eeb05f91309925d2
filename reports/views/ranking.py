"""Methods ranked over a set of problem files, in the way that is usual for QP solvers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from reports.render.figures import COLUMN, Figure, Sheet, log_axis, numbered
from reports.render.styles import colour, legend_mark, ordered
from reports.render.tables import Table, rounded
from reports.result import ACCURATE
from reports.statistics.ratios import Estimate, usable
from reports.statistics.records import Record, comparable, describe, group

# Seconds added to each time in the geometric mean, so that the quickest problems do not decide
# it. qpbenchmark uses the same.
SHIFT = 10.0

# For each method's label, its time on each problem: infinite where it gave no accepted answer.
Times = dict[str, np.ndarray]


def accurate(record: Record) -> bool:
    error = record.gradient_error
    return usable(record, "total") and isinstance(error, float) and error <= ACCURATE


def rank_problem_files(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    """A ranking for each set of two or more problem files that ran under the same settings."""
    files = [r for r in records if "problem" in r.cell.inputs and ".py:" not in r.cell.problem]
    sets = group(files, lambda r: tuple(s for s in r.settings if s[0] != "inputs")).values()
    for number, alike in enumerate((s for s in sets if len({r.conditions for r in s}) > 1), 1):
        methods = ordered([record for record in alike if record.status != "missing"])
        every = [{r.label: r for r in own} for own in comparable(alike)]
        problems = [
            cells
            for cells in every
            if all(m.label in cells and cells[m.label].status != "missing" for m in methods)
        ]
        if not methods or not problems:
            continue
        times = {m.label: np.array([_time(cells[m.label]) for cells in problems]) for m in methods}
        solved = [time for own in times.values() for time in own if np.isfinite(time)]
        charge = max([*solved, *(record.result.timeout_s or 0 for record in alike)])
        caption = (
            f"A problem is solved if the answer was accepted. The geometric mean is shifted by "
            f"{SHIFT:g} s, and charges {charge:.3g} s for each unsolved problem. An accurate "
            f"gradient has an error of at most {ACCURATE:g}."
        )
        if unfinished := len(every) - len(problems):
            caption += f" {unfinished} problems are left out until every method has run on them."
        rows = _rows(problems, times, charge)
        heading = f"Ranking over {len(problems)} problem files"
        yield Table(
            numbered(f"{name}-ranking", number), heading, rows, f"{caption} {describe(alike)}"
        )
        caption = (
            "The share of the problems that each method solved within a factor of the fastest "
            "method's time. Higher is better. The right end is its success rate."
        )
        draw = partial(_profile, methods, times)
        page = numbered(f"{name}-performance-profile", number)
        yield Figure(page, "Performance profile", caption, alike, draw)


def _time(record: Record) -> float:
    return (usable(record, "total") and record.value("total")) or np.inf


def _rows(problems: Sequence[dict[str, Record]], times: Times, charge: float) -> list[dict]:
    means = {
        label: float(SHIFT * np.expm1(np.log1p(np.minimum(own, charge) / SHIFT).mean()))
        for label, own in times.items()
    }
    solved = {label: int(np.isfinite(own).sum()) for label, own in times.items()}
    best = min(means.values())
    rows = []
    for place, label in enumerate(sorted(times, key=lambda n: (-solved[n], means[n])), start=1):
        cells = [problem[label] for problem in problems]
        checked = [r for r in cells if r.ok and isinstance(r.gradient_error, float)]
        row = {
            "rank": place,
            "method": label,
            "solved": solved[label],
            "success rate (%)": 100 * solved[label] / len(problems),
            "shifted geometric mean (s)": rounded(Estimate(means[label])),
            "over the best (×)": rounded(Estimate(means[label] / best)) if best else None,
            "skipped": sum(record.status == "skipped" for record in cells),
        }
        if any(record.cell.backward for record in cells):
            row["accurate gradients"] = sum(map(accurate, checked))
            row["gradients not checked"] = sum(r.ok for r in cells) - len(checked)
        rows.append(row)
    return rows


def _profile(methods: Sequence[Record], times: Times, sheet: Sheet) -> None:
    """Dolan and Moré's performance profile."""
    fastest = np.min(list(times.values()), axis=0)
    factors = {
        label: np.sort(own[np.isfinite(own)] / fastest[np.isfinite(own)])
        for label, own in times.items()
    }
    end = 1.3 * max(own.max(initial=2) for own in factors.values())
    dashes = dict(zip(times, cycle(["-", "--", "-.", ":"])))
    legend = [legend_mark(m.label, colour(m), linestyle=dashes[m.label]) for m in methods]
    (ax,) = sheet.grid([1.9], 1, legend, page=COLUMN, above=0.1)
    log_axis(ax.xaxis, [1, end])
    ax.set(xlim=(1, end), ylim=(0, 102), xlabel="time over the fastest method's")
    ax.set_ylabel("problems solved (%)")
    ax.grid()
    for method in methods:
        own = factors[method.label]
        shares = 100 * np.array([*range(own.size + 1), own.size]) / fastest.size
        style: Any = {"color": colour(method), "ls": dashes[method.label], "lw": 1.2}
        ax.step([1, *own, end], shares, where="post", **style)
