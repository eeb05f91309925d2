"""The paper's settings and claims, read from paper.toml, and how a run departs from them."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reports.records import Record

__all__ = [
    "DISPATCHES",
    "OUTPUTS",
    "PAPER",
    "by_dispatch",
    "scaled_down",
    "smaller_problem",
    "unlike_paper",
]

PAPER: dict[str, Any] = tomllib.loads(files("reports").joinpath("paper.toml").read_text("utf-8"))
# The experiments that each of the paper's figures and tables is drawn from.
OUTPUTS = {name: tuple(output["experiments"]) for name, output in PAPER["output"].items()}
# Our two guesses at the dispatch model, whose equations the paper does not give.
DISPATCHES = ("ed", "ed-tight")
SCALE = ("size", "hours", "days", "epochs", "batch", "cores", "grid")


def unlike_paper(record: Record) -> dict[str, str]:
    """Each setting of the record that the paper also states, where the two differ."""
    ours = dict(record.settings)
    if case := record.cell.inputs.get("case"):
        ours["grid"] = case.partition("@")[0]
    paper = PAPER["settings"]
    return {name: ours[name] for name in paper if ours.get(name, paper[name]) != paper[name]}


def scaled_down(record: Record, names: Iterable[str] = SCALE) -> list[str]:
    """The named settings in which a record differs from the paper, as "batch 4 (paper 32)"."""
    unlike, paper = unlike_paper(record), PAPER["settings"]
    return [f"{name} {unlike[name]} (paper {paper[name]})" for name in names if name in unlike]


def smaller_problem(record: Record) -> bool:
    """Whether one sample's problem is smaller than the paper's, or is on another grid."""
    cell, paper = record.cell, PAPER["settings"]
    sizes = zip(cell.size or (), map(int, paper["size"].split("/")), strict=False)
    return (
        any(ours < theirs for ours, theirs in sizes)
        or (cell.hours is not None and cell.hours < int(paper["hours"]))
        or "grid" in unlike_paper(record)
    )


def by_dispatch(records: Sequence[Record]) -> Iterator[tuple[str, list[Record]]]:
    """The training records on each dispatch model, with the ending of their outputs' names."""
    for dispatch in DISPATCHES:
        if own := [r for r in records if r.cell.setting and r.cell.problem == dispatch]:
            yield ("" if dispatch == DISPATCHES[0] else f"-{dispatch}"), own
