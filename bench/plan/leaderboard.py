"""The leaderboard: every method's own entries, cold and warm, on what the field solves.

Counting each method's fastest entry flatters it slightly when its entries are close.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bench import methods
from generators import APPLICATION_PROBLEMS, SPELLINGS
from generators.catalogue import MATRIX_PROBLEMS

_DENSE, _SPARSE = "qp-dense-conditioned", "qp-sparse-conditioned"
_TINY = 10, 20, 0
# Who runs the single sample and the problems with parameters in their matrices, in a trial.
_FEW = "diffapqp", "moreau"


@dataclass(frozen=True)
class Board:
    """The batches of the tiny, the small and the large problems, and who competes."""

    tiny_batch: int
    small_batch: int
    large_batch: int
    # A trial run has every entry on the tiny batch alone. Elsewhere it has the first, from cold.
    trial: bool = False
    dispatch: tuple[str, ...] = tuple(SPELLINGS)
    # By default, every method that is built in or installed.
    methods: tuple[str, ...] = ()


def fields(board: Board, size: tuple[int, int, int]) -> Iterator[dict[str, Any]]:
    """What sets each cell apart. `size` is that of the large random problems."""
    tiny = {"problem": _DENSE, "size": _TINY, "batch": board.tiny_batch}
    single = tiny | {"batch": 1}
    problems: list[dict[str, Any]] = [
        *(
            {"problem": p, "batch": board.tiny_batch if p == "safety-filter" else board.small_batch}
            for p in APPLICATION_PROBLEMS
        ),
        *([single, tiny] if single != tiny else [tiny]),
        {"problem": _DENSE, "size": (50, 100, 0), "batch": board.small_batch},
        *({"problem": p, "size": size, "batch": board.large_batch} for p in (_DENSE, _SPARSE)),
        *({"problem": name, "batch": board.large_batch} for name in board.dispatch),
    ]
    for problem in problems:
        few = board.trial and (problem is single or problem["problem"] in MATRIX_PROBLEMS)
        for method in map(methods.find, board.methods or (_FEW if few else methods.names())):
            for spelling in _spellings(method, problem["problem"]):
                for variant in _variants(method, board.trial and problem is not tiny):
                    # Unlike the objective, this loss has a gradient that is hard to get right.
                    yield problem | variant | {"problem": spelling, "loss": "linear"}


def _spellings(method: methods.Method, problem: str) -> Sequence[str]:
    """A dispatch is dense as it is and sparse with bus angles. By default a method tries both."""
    usual = [problem, f"{problem}-angles"] if problem in SPELLINGS else [problem]
    return method.spellings.get(problem, usual)


def _variants(method: methods.Method, first_only: bool) -> Iterator[dict[str, Any]]:
    if not method.passes:
        return
    solvers = dict.fromkeys(variant["solver"] for variant in method.variants())
    entries = [{"solver": s} for s in solvers] if method.entries is None else method.entries
    modes = [mode for mode in ("cs", "wu") if mode in method.modes]
    if first_only:
        entries, modes = entries[:1], modes[:1]
    for entry in entries:
        solver, backward = ([entry[key]] if key in entry else [] for key in ("solver", "backward"))
        for variant in method.variants(solver, modes, backward):
            yield variant | {"options": dict(entry.get("options", {}))}
