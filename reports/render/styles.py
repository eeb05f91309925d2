"""One colour and one marker for one thing, in every figure, and the legends that say which."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from reports.cell import OURS
from reports.render.tables import plain
from reports.statistics.records import Record, group, solver_name

# The paper's three backward passes are told apart wherever they appear. These colours are from
# Okabe and Ito's palette and Paul Tol's, which suit readers with any common colour blindness.
# Each also has a marker, for a print in grey.
PASSES = {
    "full": ("full KKT", "#E69F00", "s"),
    "reduced": ("reduced KKT", "#0072B2", "o"),
    "value": ("value layer", "#661100", "^"),
}
MODES = {
    "cs": ("cold start (CS)", "#999999", "s"),
    "ws": ("warm start (WS)", "#DDAA33", "^"),
    "up": ("update (UP)", "#BB5566", "v"),
    "wu": ("warm start and update (WU)", "#004488", "o"),
}
MARKERS = {
    "auto": "*",
    "osqp": "o",
    "scs": "s",
    "qpalm": "^",
    "clarabel": "D",
    "gurobi": "v",
    "moreau": "P",
}


def family(record: Record) -> str:
    """What a record's colour stands for: its method, or one of the paper's backward passes."""
    return f"{record.method}, {found[0]}" if (found := _pass(record)) else record.method


def colour(record: Record) -> str:
    return found[1] if (found := _pass(record)) else record.result.colour or "#000000"


def marker(record: Record) -> str:
    return MARKERS.get(record.cell.solver, "X")


def ordered(records: Sequence[Record]) -> list[Record]:
    """One record for each label, with DiffAPQP's first and in the paper's order."""

    def rank(value: Any, order: Sequence[Any]) -> int:
        return order.index(value) if value in order else len(order)

    return sorted(
        {record.label: record for record in records}.values(),
        key=lambda r: (
            r.cell.method != OURS,
            r.method,
            rank(r.cell.solver, list(MARKERS)),
            r.cell.solver,
            r.cell.regularization_eps,
            rank(r.cell.backward, [None, *PASSES]),
            rank(r.cell.mode, [None, *MODES]),
        ),
    )


def legend_mark(label: str, color: str = "black", **style: Any) -> Line2D:
    """An entry of a legend for a dot or a line."""
    return Line2D([], [], label=plain(label), color=color, **{"linestyle": "none", **style})


def legend_box(label: str, fill: str, **style: Any) -> Patch:
    """An entry of a legend for a bar."""
    return Patch(label=plain(label), facecolor=fill, edgecolor="black", linewidth=0.3, **style)


def method_legend(records: Sequence[Record]) -> list[Line2D]:
    families = group(ordered(records), family)
    return [legend_mark(name, colour(alike[0]), marker="o") for name, alike in families.items()]


def solver_legend(records: Sequence[Record]) -> list[Line2D]:
    shapes = group(ordered(records), marker)
    return [
        legend_mark(
            solver_name(r.cell.solver) if shape != "X" else "other", marker=shape, mfc="white"
        )
        for shape, (r, *_) in shapes.items()
    ]


def _pass(record: Record) -> tuple[str, str, str] | None:
    return PASSES.get(record.cell.backward or "") if record.cell.method == OURS else None
