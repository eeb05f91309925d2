"""The cells that asv and pytest-benchmark track, as options of `diffapqp_bench.measure`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bench.solvers import MODES, PAPER_SOLVERS, PEER_SOLVERS
from generators import RANDOM_PROBLEMS

Options = dict[str, Any]

# Two rounds of five calls keep the whole sweep short.
OPTIONS: Options = {"batch": 2, "cores": 1, "rounds": 2, "repeats": 5}

# The LPs have the paper's regulariser. The grid is small enough for Gurobi's bundled licence.
PROBLEMS: dict[str, Options] = {
    name: {"problem": name, "size": (28, 40, 16), "regularization": 1e-3 if "lp-" in name else 0}
    for name in RANDOM_PROBLEMS
} | {name: {"problem": name, "hours": 2, "case": "case14"} for name in ("ed", "rd")}
# Large enough for memory, and the work of the solver itself, to stand out.
LARGE_PROBLEMS: dict[str, Options] = {
    "qp-dense-conditioned": {"problem": "qp-dense-conditioned", "size": (105, 150, 60)},
    "ed": {"problem": "ed", "hours": 2},
}


def _cvxpylayers(solver: str) -> Options:
    return {"method": "cvxpylayers", "solver": solver}


def _baseline(solver: str) -> Options:
    """CvxpyLayers with the same solver if that is SCS, and otherwise with Clarabel."""
    return {"baseline": _cvxpylayers("scs" if solver == "scs" else "clarabel")}


def _layer(solver: str, mode: str, backward: str) -> Options:
    return {"solver": solver, "mode": mode, "backward": backward} | _baseline(solver)


_LAYERS = [
    *(("auto", mode, backward) for mode in ("cs", "wu") for backward in ("direct", "value")),
    *(
        (solver, mode, backward)
        for solver in PAPER_SOLVERS
        for mode in (("cs", "wu") if solver in ("clarabel", "gurobi") else MODES)
        for backward in ("full", "reduced", "value")
    ),
]
VARIANTS: dict[str, Options] = {
    **{f"cvxpylayers-{name}": _cvxpylayers(name) | _baseline(name) for name in PEER_SOLVERS},
    **{"-".join(choice): _layer(*choice) for choice in _LAYERS},
}
LARGE_VARIANTS = {
    name: VARIANTS[name]
    for name in ("cvxpylayers-clarabel", "auto-cs-direct", "auto-wu-direct", "clarabel-wu-reduced")
}
PAIRED_PROBLEMS = {name: PROBLEMS[name] for name in ("qp-dense-conditioned", "ed")}
PAIRED_VARIANTS = {name: VARIANTS[name] for name in ("auto-wu-direct", "scs-wu-reduced")}


def known_failure(row: Mapping[str, Any]) -> bool:
    """OSQP reaches its iteration limit on some LPs."""
    gave_up = (row["solver"], row["status"]) == ("osqp", "unsolved")
    return gave_up and row["problem"].startswith("lp")
