"""One round of a timing cell: time the method, then check what it returned."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path

import cvxpy

import diffapqp
from bench.cells import Figures
from bench.measuring import checks, stored
from bench.measuring.expected import expected_for
from bench.measuring.timing import time_method
from bench.methods import find
from bench.model import Evaluator, regularized
from generators import Instance
from reports.cell import Cell

LONGEST_MESSAGE = 400


def time_and_check(
    cell: Cell, instance: Instance, folder: Path, wait: Callable[[], None]
) -> Figures:
    expected, notes = expected_for(cell, instance, folder), list(instance.notes)

    def work() -> Figures:
        costs, answers = time_method(cell, instance, expected, wait, notes)
        return costs | {"answers": answers}

    figures = figures_or_failure(work, notes)
    if answers := figures.pop("answers", None):
        evaluate = Evaluator(regularized(instance.problem, cell.regularization_eps))
        exact = find(cell.method).claims_exact(cell)
        figures |= checks.check_answers(expected, evaluate, answers, cell.loss, exact=exact)
        notes += figures.pop("notes")
    if compared := figures.pop("compared", None):
        if figures["status"] == "ok" or not find(cell.method).is_baseline(cell):
            single = {name: values.astype("f4") for name, values in compared.items()}
            stored.save_arrays(stored.gradient_file(folder, cell), single)
        figures["cosine"] = stored.with_baselines(figures["cosine"], folder, cell)
    return figures | {"notes": list(dict.fromkeys(notes)), "synthetic": instance.synthetic}


def figures_or_failure(
    work: Callable[[], Figures], notes: list[str], fatal: tuple[type[BaseException], ...] = ()
) -> Figures:
    """What `work` returns or, if it raises anything but the `fatal` errors, a status and reason.

    The first warning of each kind is added to `notes`.
    """
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("ignore", ResourceWarning)
            figures = work()
    except (KeyboardInterrupt, SystemExit):
        raise
    except fatal:
        raise
    except diffapqp.SolverUnavailableError as error:
        return {"status": "skipped", "reason": str(error)}
    except checks.WrongAnswerError as error:
        return {"status": "wrong", "reason": str(error)}
    except BaseException as error:  # A panic in a Rust solver is not an Exception.
        return {"status": _status(error), "reason": _message(error)}
    notes += map(_message, {each.category: each.message for each in reversed(caught)}.values())
    return figures


def _status(error: BaseException) -> str:
    if isinstance(error, diffapqp.SolveError):
        # A sample that is proved infeasible or unbounded shows a fault in the problem.
        has_no_optimum = {"infeasible", "unbounded"} & set(error.statuses.values())
        return "failed" if has_no_optimum else "unsolved"
    if isinstance(error, cvxpy.SolverError):
        return "unsolved"
    return "out_of_memory" if isinstance(error, MemoryError) else "failed"


def _message(error: BaseException | str) -> str:
    text = " ".join([str(error)[:LONGEST_MESSAGE], *getattr(error, "__notes__", ())])
    return f"{type(error).__name__}: {' '.join(text.split())}"
