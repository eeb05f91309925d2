"""`list`: what can be measured here."""

from bench import methods
from bench.cli import planning
from bench.cli.sweeping import plain
from bench.experiments import EXPERIMENTS, PROFILES
from generators import BUILT_IN_PROBLEMS, InputError
from reports.cell import Cell


def list_all() -> None:
    """List the problems, methods, solvers and experiments, and why one is unavailable."""
    from diffapqp import unavailable_reason

    files = "FILE.mat, FILE.qps, FILE.mps, a FOLDER of them, model.py:function"
    print("Problems", *BUILT_IN_PROBLEMS, files, sep="\n  ")
    print("Methods")
    found = []
    for name in methods.names():
        try:
            found.append(methods.find(name))
            reason = found[-1].missing()
        except InputError as error:
            reason = str(error)
        print(plain(f"  {name:<12} {f'unavailable: {reason}' if reason else found[-1].label}"))
    print("  mine.py:Class")
    print("Solvers")
    own = [solver for method in found for solver in method.solvers]
    for solver in dict.fromkeys([*own, *planning.cvxpy_solvers()]):
        reasons = {}
        for method in found:
            if solver in method.solvers:
                reasons[method.name] = method.skip_reason(Cell("", method.name, solver))
            elif method.takes_cvxpy_solvers and solver in planning.cvxpy_solvers():
                reasons[method.name] = unavailable_reason(solver) and "not installed"
        users = ", ".join(name for name, reason in reasons.items() if not reason)
        state = f"for {users}" if users else f"unavailable: {next(iter(reasons.values()))}"
        print(plain(f"  {solver:<12} {state}"))
    print("Experiments", *EXPERIMENTS, sep="\n  ")
    print("Profiles", *PROFILES, sep="\n  ")
