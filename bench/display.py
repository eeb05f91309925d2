"""Cells and users' text as the terminal shows them."""

import json

from bench import methods
from reports.cell import Cell


def plain(text: object) -> str:
    """With control characters, which could steer the terminal, turned into spaces."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def label(cell: Cell) -> str:
    """The fields that tell a cell from the others of its command."""
    solver = cell.solver if methods.find(cell.method).solvers else None
    parts = [cell.setting, cell.problem, cell.method, solver, cell.mode, cell.backward]
    parts += [cell.loss, f"eps={cell.regularization_eps:g}" if cell.regularization_eps else None]
    parts.append("replay" if cell.replay_days else None)
    parts.append(f"seed={cell.training_seed}" if cell.training_seed else None)
    parts.append(json.dumps(cell.options) if cell.options else None)
    return plain(" ".join(part for part in parts if part))
