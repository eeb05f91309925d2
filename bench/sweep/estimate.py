"""How long a sweep will take, reckoned from the times of like cells in earlier results."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from datetime import timedelta
from statistics import median

from bench.cells import problem_inputs
from bench.environment import ROOT
from bench.sweep.ledger import Ledger
from bench.sweep.rounds import share
from reports import store
from reports.cell import Cell, Row

# Starting a process, building its problem, warming up and checking the answer.
_PROCESS_S = 0.25


def estimate(ledger: Ledger, cells: list[Cell], limit_s: float) -> str:
    """A sentence on the time of the rounds that these cells still need."""
    known: dict[Hashable, list[Row]] = defaultdict(list)
    for row in _earlier_rows(ledger):
        if row["status"] in ("ok", "wrong", "timeout"):
            for likeness in _likenesses(Cell.of(row)):
                known[likeness].append(row)
    seconds, unknown = 0.0, 0
    for cell in cells:
        like = next((known[key] for key in _likenesses(cell) if key in known), [])
        unknown += not like
        repeats = share(cell.repeats, ledger.request.rounds, ledger.job(cell).round)
        each = median([_round_s(row, cell, repeats) for row in like] or [0.0])
        seconds += limit_s if each > limit_s else (_PROCESS_S + each) * ledger.rounds_left(cell)
    time = timedelta(seconds=round(seconds))
    if unknown:
        return (
            f"Estimated time: at least {time}. The solving is not counted for {unknown} of the "
            "cells, because no earlier results here are like them."
        )
    return f"Estimated time: about {time}, going by earlier results, without the exact references."


def days_solved(cell: Cell) -> int:
    """In one round of a training cell."""
    if cell.replay_days:
        # Each day twice: as in the epoch before, and then timed.
        return 2 * cell.replay_days
    return _training_days(cell) * (cell.n_epochs or 1)


def _training_days(cell: Cell) -> int:
    """A whole year is taken to have the paper's number."""
    return cell.days[0] if cell.days else 255


def _earlier_rows(ledger: Ledger) -> Iterator[Row]:
    """Of this folder, those beside it, and a checkout's stored results."""
    here = ledger.request.folder.absolute()
    for home in dict.fromkeys([here.parent, ROOT / "reference"]):
        for path in home.glob(f"*/{store.ROWS}"):
            with contextlib.suppress(store.ResultsError):
                yield from store.read(path.parent).rows.values()


def _likenesses(cell: Cell) -> list[Hashable]:
    """From the closest to the loosest."""
    family = cell.size or cell.hours or cell.problem
    scale = cell.setting, family, str(problem_inputs(cell)), cell.method
    variant = cell.solver, cell.backward
    return [
        (scale, cell.problem, variant, cell.mode, cell.loss, cell.regularization_eps),
        (scale, cell.problem, variant),
        (scale, variant),
        (scale,),
    ]


def _round_s(row: Row, cell: Cell, repeats: int) -> float:
    """One process of `cell`, going by a like row."""
    like = Cell.of(row)
    if row["status"] == "timeout":
        return row.get("timeout_s") or 0.0
    if cell.setting:
        epochs = row.get("epochs") or [{}]
        epoch = median(sum(v or 0 for k, v in e.items() if k.endswith("_s")) for e in epochs)
        return epoch / _training_days(like) * days_solved(cell)
    forward, backward = (median(row.get(key) or [0.0]) for key in ("forward_s", "backward_s"))
    # A cell with a mode solves the base batch first, from cold.
    call = forward * (2 if cell.mode else 1) + backward
    waves = math.ceil(cell.batch / cell.cores) / math.ceil(like.batch / like.cores)
    return (row.get("setup_s") or 0.0) + repeats * call * waves
