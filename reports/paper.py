"""The paper's settings and claims, read from paper.toml, and how a run departs from them."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from importlib.resources import files
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reports.records import Record

__all__ = ["OUTPUTS", "PAPER", "scaled_down", "unlike_paper"]

PAPER: dict[str, Any] = tomllib.loads(files("reports").joinpath("paper.toml").read_text("utf-8"))
# The experiments that each of the paper's figures and tables is drawn from.
OUTPUTS = {name: tuple(output["experiments"]) for name, output in PAPER["output"].items()}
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
