"""The facts that a row of format 1 left to its method's name or to the prose of its notes."""

from __future__ import annotations

import re
from typing import Any

from reports.cell import Cell
from reports.result import Result

_STYLES = {
    "diffapqp": ("DiffAPQP", "#009E73"),
    "cvxpylayers": ("CvxpyLayers", "#D55E00"),
    "cvxpy": ("CVXPY", "#CC79A7"),
}
_LEFT_OUT = re.compile(r"(\d+) of the batch's ([1-9]\d*) entries of '(.*?)'(?:,|$)")


def implied_style(cell: Cell) -> dict[str, str]:
    """The label and colour of the three methods that format 1 knew."""
    return dict(zip(("label", "colour"), _STYLES.get(cell.method, ()), strict=False))


def implied_facts(result: Result) -> dict[str, Any]:
    """The keys of today's format that the notes of an older row stand for."""
    if result.format != 1:
        return {}
    notes = result.notes or ()
    facts: dict[str, Any] = {"synthetic": any("synthetic" in note for note in notes)}
    if result.cell.problem in ("ed-angles", "ed-expressions", "ed-bounds"):
        facts["spelling_of"] = "ed"
    errors = result.gradient_error or []
    shares = []
    for note in notes:
        counts = _LEFT_OUT.findall(note)
        if not counts:
            continue
        share = 1 - sum(int(c[0]) for c in counts) / sum(int(c[1]) for c in counts)
        # A note leaves out the parameters and variables that were compared in full, and so
        # gives the share of the whole only where there is no sign of any other.
        if note.startswith("the derivative is not unique"):
            complete = set(result.cosine or ()) <= {name for _, _, name in counts}
        else:
            complete = share > 0 or not any(errors)
        if complete:
            shares.append(max(share, 0.0))
    if shares:
        facts["gradient_coverage"] = [min(shares)] * len(errors)
    return facts
