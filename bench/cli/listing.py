"""`list`: what can be measured here."""

from bench.cli import planning
from bench.cli.options import BUILT_IN
from bench.experiments import EXPERIMENTS, PROFILES
from bench.measuring.settings import METHODS, PEER_SOLVERS, skip_reason
from reports.cell import Cell


def list_all() -> None:
    """List the problems, methods, solvers and experiments, and why a solver is unavailable."""
    from diffapqp import unavailable_reason

    print("Problems", *BUILT_IN, "FILE.mat, FILE.qps, FILE.mps, model.py:function", sep="\n  ")
    print("Methods", *METHODS, sep="\n  ")
    print("Solvers")
    for name in dict.fromkeys([*planning.SOLVERS, *planning.cvxpy_solvers()]):
        method = "cvxpylayers" if name == "moreau" else "diffapqp"
        reason = skip_reason(Cell("", method, name))
        reason = reason or (unavailable_reason(name) if method == "diffapqp" else None)
        if reason and name not in planning.SOLVERS:
            reason = "not installed"
        users = dict.fromkeys([method, *(["cvxpylayers"] if name in PEER_SOLVERS else [])])
        print(f"  {name:<10}", f"unavailable: {reason}" if reason else f"for {', '.join(users)}")
    print("Experiments", *EXPERIMENTS, sep="\n  ")
    print("Profiles", *PROFILES, sep="\n  ")
