"""Every method at its best on each problem: ranked by time, among those with accurate gradients."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from reports.cell import OURS
from reports.render.figures import (
    Figure,
    Sheet,
    about_error_bars,
    error_bars,
    label_margin,
    label_rows,
    log_axis,
    paged,
)
from reports.render.styles import colour, legend_mark, ordered
from reports.render.tables import MIB, Shown, Table
from reports.result import ACCURATE, NOT_CHECKED
from reports.statistics.ratios import Estimate, mean, ratio, usable
from reports.statistics.records import Record, describe, group
from reports.views.cells import gradient_error, mebibytes
from reports.views.ranking import accurate
from reports.views.speedup_plot import SPEEDUPS, Speedup, draw_speedups, standing, unfinished
from reports.views.timing import about_errors, error_panels

RULE = (
    "Times are forward plus backward for one batch. Each method counts with its fastest settings "
    f"and spelling of the model whose worst gradient error is at most {ACCURATE:g}. From a warm "
    "start, a method may reuse its work on the batch before."
)
SHAPES = "osD^vP<>Xph"


@dataclass(frozen=True)
class Ranking:
    """One problem from one kind of start, with each method's best cell, the winner first."""

    problem: str
    start: str
    best: Sequence[Record]
    cells: Sequence[Record]

    @property
    def ranked(self) -> list[Record]:
        return [record for record in self.best if accurate(record)]

    @property
    def ours(self) -> Record | None:
        return next((record for record in self.best if record.cell.method == OURS), None)

    @property
    def peer(self) -> Record | None:
        return next((record for record in self.ranked if record.cell.method != OURS), None)

    @property
    def peer_cells(self) -> list[Record]:
        return [record for record in self.cells if record.cell.method != OURS]

    @property
    def gain(self) -> Estimate | None:
        if self.ours and self.peer and accurate(self.ours):
            return ratio([(self.peer, self.ours)], "total")
        return None

    @property
    def standing(self) -> str:
        if self.gain:
            return standing(self.gain)
        if self.ours and accurate(self.ours):
            return "no accurate peer"
        undecided = not self.ours or self.ours.status in ("missing", "skipped")
        return "behind" if self.peer and not undecided else "not ranked"


def leaderboard(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    records = [record for record in records if record.cell.backward]
    rankings, titles = _rankings(records), _titles(records)
    caption = f"{RULE} {describe(records)}"
    if ours := [ranking for ranking in rankings if ranking.ours]:
        heading = "DiffAPQP against the fastest accurate peer on each problem"
        speedups = [_speedup(ranking) for ranking in ours]
        draw = partial(draw_speedups, speedups)
        yield Figure(f"{name}-speed-up", heading, f"{SPEEDUPS} {RULE}", records, draw)
        yield Table(f"{name}-lead", heading, [_speedup_row(ranking) for ranking in ours], caption)
    if rankings:
        rows = [row for ranking in rankings for row in _ranking_rows(ranking)]
        yield Table(f"{name}-ranking", "The ranking on each problem", rows, caption)
    caption = (
        "Every variant and spelling. Dotted lines join a solver's tolerances. The dashed line is "
        f"the accuracy that the ranking asks for. {about_errors(records)}"
    )
    shapes, heading = _shapes(records), "Gradient error against time"
    draw = partial(_errors, _titles(records, without="machine"), shapes)
    figure = Figure(f"{name}-error-against-time", heading, caption, records, draw)
    yield from paged(figure, titles.__getitem__)
    firsts = [alike[0] for alike in group(rankings, lambda ranking: ranking.problem).values()]
    if shown := [record for ranking in firsts for record in ranking.best if record.ok]:
        caption = (
            "For each method's entry in the ranking, from cold. Set-up builds the layer, once. A "
            "hollow mark is below the resolution of the memory measurement. "
            + about_error_bars(shown)
        )
        draw = partial(_costs, titles, shapes)
        yield Figure(f"{name}-set-up-and-memory", "Set-up time and memory", caption, shown, draw)


def overview(records: Sequence[Record]) -> str:
    """The leaderboard in a few sentences, which name every loss."""
    rankings = [each for each in _rankings([r for r in records if r.cell.backward]) if each.ours]
    count = Counter(ranking.standing for ranking in rankings)
    if not rankings:
        return ""
    text = (
        f"Against the fastest accurate peer in {len(rankings)} races, DiffAPQP is ahead in "
        f"{count['ahead']}, within the noise in {count['level']} and behind in {count['behind']}."
    )
    if slower := sum(b.standing == "level" and b.gain.value < 1 for b in rankings if b.gain):
        text += f" It was the slower in {slower} of those within the noise."
    if count["no accurate peer"]:
        text += f" In {count['no accurate peer']}, no peer gave an accurate gradient."
    if count["not ranked"]:
        text += f" {count['not ranked']} could not be ranked."
    losses = [
        f"{ranking.peer.method} on {ranking.problem} ({ranking.start})"
        for ranking in rankings
        if ranking.peer and ranking.standing == "behind"
    ]
    return f"{text} It loses to {'; '.join(losses)}." if losses else text


def _problem(record: Record) -> tuple[str, tuple[tuple[str, str], ...]]:
    """Equal for the spellings of one model under the same settings."""
    eps = record.cell.regularization_eps
    regulariser = [("reg.", f"{eps:g}")] if eps else []
    return record.result.spelling_of or record.workload, (*record.settings, *regulariser)


def _titles(records: Sequence[Record], without: str = "") -> dict[Record, str]:
    """Each record's problem, with its batch and whatever else tells it from another."""
    problems = group(records, _problem)
    titles: dict[Record, str] = {}
    for (name, settings), alike in problems.items():
        always = {setting: dict(settings).get(setting) for setting in ("size", "batch")}
        namesakes = [dict(other) for workload, other in problems if workload == name]
        namesakes = [o for o in namesakes if all(o.get(k) == v for k, v in always.items())]
        words = [
            f"{setting} {value}"
            for setting, value in settings
            if setting != without
            and (setting in always or any(o.get(setting) != value for o in namesakes))
        ]
        titles |= dict.fromkeys(alike, ", ".join([name, *words]).replace(", size ", " "))
    return titles


def _rankings(records: Sequence[Record]) -> list[Ranking]:
    def merit(record: Record) -> tuple[Any, ...]:
        """Accurate cells by time; then the others, with the one that came closest first."""
        if accurate(record):
            return 0, record.value("total")
        error = record.gradient_error if record.ok else None
        closeness = error if isinstance(error, float) else math.inf
        return 1, not record.ok, record.status == "skipped", closeness

    rankings = []
    for problem, cells in group(records, _titles(records).__getitem__).items():
        starts = {"cold": [record for record in cells if not record.warm]}
        if any(record.warm for record in cells):
            starts["warm"] = cells
        for start, entered in starts.items():
            methods = group(sorted(entered, key=merit), lambda record: record.cell.method)
            if best := [own[0] for own in methods.values()]:
                rankings.append(Ranking(problem, start, best, entered))
    return rankings


def _why_unranked(record: Record) -> str:
    if not record.ok:
        return record.status.replace("_", " ")
    return f"gradient {NOT_CHECKED}" if record.gradient_error == NOT_CHECKED else "inaccurate"


def _speedup(ranking: Ranking) -> Speedup:
    assert ranking.ours
    words = ranking.peer.label if ranking.peer else "no accurate peer"
    if not accurate(ranking.ours):
        words = f"{ranking.ours.method}: {_why_unranked(ranking.ours)}"
    return Speedup(
        f"{ranking.start} start", ranking.problem, ranking.gain, words, ranking.peer_cells
    )


def _speedup_row(ranking: Ranking) -> dict[str, Any]:
    ours, peer = ranking.ours, ranking.peer
    assert ours
    return {
        "problem": ranking.problem,
        "start": ranking.start,
        "DiffAPQP is": ranking.standing,
        "peer over DiffAPQP (×)": ranking.gain,
        "DiffAPQP (s)": mean(ours, "total") if accurate(ours) else _why_unranked(ours),
        "fastest accurate peer": peer and peer.label,
        "peer (s)": peer and mean(peer, "total"),
        "peers' cells unfinished": unfinished(ranking.peer_cells) or None,
    }


def _ranking_rows(ranking: Ranking) -> Iterator[dict[str, Any]]:
    ranked = ranking.ranked
    for place, record in enumerate(ranking.best, start=1):
        behind = record in ranked[1:]
        yield {
            "problem": ranking.problem,
            "start": ranking.start,
            "rank": place if record in ranked else None,
            "method": record.label,
            "time (s)": mean(record, "total") if record.ok else None,
            "over the first (×)": ratio([(record, ranked[0])], "total") if behind else None,
            "gradient error": gradient_error(record),
            "set-up (s)": mean(record, "setup_s") if record.ok else None,
            "memory (MiB)": _memory(record),
            "spelling": record.cell.problem,
            "not ranked": None if record in ranked else _why_unranked(record),
        }


def _memory(record: Record) -> float | None:
    peak = mebibytes(record) if record.ok else None
    too_small = record.below_resolution("peak_memory_bytes")
    return Shown(peak, "below resolution") if peak and too_small else peak


def _shapes(records: Sequence[Record]) -> dict[str, str]:
    """A shape for each method, since many colours are hard to tell apart."""
    methods = dict.fromkeys(record.method for record in ordered(records))
    return {name: SHAPES[number % len(SHAPES)] for number, name in enumerate(methods)}


def _legend(records: Sequence[Record], shapes: dict[str, str]) -> list[Any]:
    methods = group(ordered(records), lambda record: record.method)
    return [legend_mark(name, colour(own[0]), marker=shapes[name]) for name, own in methods.items()]


def _errors(titles: dict[Record, str], shapes: dict[str, str], sheet: Sheet) -> None:
    def apart_from_tolerances(record: Record) -> Hashable:
        return replace(record.cell, solver_args={}, options={})

    legend = [
        *_legend(sheet.records, shapes),
        legend_mark("hollow: cold start", marker="o", mfc="white"),
    ]
    panels = sheet.panels(legend, lambda _: 1.2, titles.__getitem__, gap=0.42)
    for ax, errors in error_panels(sheet, panels):
        for series in group(errors, apart_from_tolerances).values():
            series.sort(key=errors.__getitem__)
            first, times = series[0], [record.value("total") or 0 for record in series]
            style: Any = {"color": colour(first), "marker": shapes[first.method], "lw": 0.7}
            fill = colour(first) if first.warm else "white"
            ax.plot(
                times, [errors[record] for record in series], ls=":", mfc=fill, zorder=3, **style
            )
        ax.axhline(ACCURATE, color="#555555", lw=0.7, ls="--")


def _costs(titles: dict[Record, str], shapes: dict[str, str], sheet: Sheet) -> None:
    records = sheet.records
    lines = list(dict.fromkeys(titles[record] for record in records))
    height = max(0.2, 0.045 * len(shapes)) * len(lines)
    legend = _legend(records, shapes)
    axes = sheet.grid([height], 2, legend, left=label_margin(lines), gap=0.2, above=0.08)
    metrics = {"setup_s": ("set-up time (s)", 1), "peak_memory_bytes": ("peak memory (MiB)", MIB)}
    for ax, (metric, (axis, unit)) in zip(axes, metrics.items(), strict=True):
        rows = label_rows(ax, lines, visible=ax is axes[0])
        places = {
            r: rows[titles[r]] + 0.8 * ((list(shapes).index(r.method) + 0.5) / len(shapes) - 0.5)
            for r in records
            if (r.value(metric) or 0) > 0
        }
        log_axis(ax.xaxis, error_bars(ax, list(places.values()), list(places), metric, unit))
        ax.set_xlabel(axis)
        for record, y in places.items():
            x, shade = (record.value(metric) or 0) / unit, colour(record)
            fill = shade if usable(record, metric) else "white"
            ax.plot(x, y, marker=shapes[record.method], color=shade, mfc=fill)
