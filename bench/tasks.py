"""What a cell can ask for, timing, training or evaluation, behind the interface `Task`.

Importing this loads neither torch nor CVXPY.
"""

from bench.measuring.task import LARGE_BATCH, Task, Timing
from bench.training.task import DISPATCHES, SETTINGS, Evaluation, Training, function_label
from reports.cell import EVALUATION, Cell

__all__ = ["DISPATCHES", "LARGE_BATCH", "SETTINGS", "Task", "function_label", "task_of"]


def task_of(cell: Cell) -> Task:
    if cell.setting == EVALUATION:
        return Evaluation(cell)
    return Training(cell) if cell.setting else Timing(cell)
