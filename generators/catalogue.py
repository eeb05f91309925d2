"""From a problem's name or path to its generator.

Each generator is imported when it is asked for, so that listing the names loads no solver.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from generators.instance import DispatchFiles, InputError, Instance, ProfileFile
from generators.readers.files import check_file, suffix

RANDOM_PROBLEMS = tuple(
    f"{kind}-{storage}-{data}"
    for kind in ("qp", "lp")
    for storage in ("dense", "sparse")
    for data in ("random", "conditioned")
)
# Those with parameters in their matrices.
MATRIX_PROBLEMS = ("portfolio-covariance", "safety-filter", "learned-constraints")
APPLICATION_PROBLEMS = (
    *("portfolio", "mpc", "mpc-condensed", "battery", "shortest-path"),
    *MATRIX_PROBLEMS,
)
# Each dispatch model under its own name, and then other ways to write the same optimum.
SPELLINGS = {
    "ed": ("ed", "ed-angles", "ed-expressions", "ed-bounds"),
    "rd": ("rd", "rd-angles"),
    "ed-tight": ("ed-tight", "ed-tight-angles", "ed-tight-dollars"),
    "rd-tight": ("rd-tight", "rd-tight-angles", "rd-tight-dollars"),
}
DISPATCH_PROBLEMS = (*(name for names in SPELLINGS.values() for name in names), "ed-storage")
BUILT_IN_PROBLEMS = RANDOM_PROBLEMS + APPLICATION_PROBLEMS + DISPATCH_PROBLEMS
DEFAULT_SIZE = (105, 150, 60)
DEFAULT_HOURS = 24

PROBLEM_SUFFIXES = (".mat", ".qps", ".mps", ".lp")
PROFILE_SUFFIXES = (".csv", ".tsv", ".txt", ".epw")
_BUILT_IN = DispatchFiles()


def source_file(problem: str) -> Path | None:
    """The file behind a problem, or None for a built-in one. Anything else is refused."""
    if problem.lower() in BUILT_IN_PROBLEMS:
        return None
    script, _, function = problem.rpartition(":")
    if script.lower().endswith(".py") and function:
        path = Path(script)
    elif suffix(problem) in PROBLEM_SUFFIXES:
        path = Path(problem)
    elif problem.lower().rstrip(":").endswith(".py"):
        raise InputError(f"{problem}: name the function too, as in model.py:function.")
    else:
        raise InputError(
            f"Unknown problem {problem!r}. Give one of "
            f"{', '.join(BUILT_IN_PROBLEMS)}; a .mat, .qps, "
            ".mps or .lp file; or model.py:function."
        )
    check_file(path)
    return path


def build(
    problem: str | Path,
    *,
    batch: int,
    seed: int,
    size: tuple[int, int, int] | None = None,
    hours: int | None = None,
    files: DispatchFiles = _BUILT_IN,
) -> Instance:
    """A problem, with a base and a perturbed batch of values for its parameters.

    Args:
        problem: A built-in name, a problem file, or "model.py:function".
        batch: The number of samples in each batch.
        seed: The seed of all that is random.
        size: A random family's numbers of variables, inequalities and equalities.
        hours: A dispatch model's horizon.
        files: A dispatch model's grid and profiles.

    Raises:
        InputError: The name is unknown, an argument is out of range, or a file cannot be used.
    """
    if batch < 1:
        raise InputError(f"The batch must hold at least one sample, not {batch}.")
    if seed < 0:
        raise InputError(f"The seed must not be negative: {seed}.")
    problem = str(problem)
    name, path = problem.lower(), source_file(problem)
    if name in RANDOM_PROBLEMS:
        from generators.problems.random_families import random_instance

        return random_instance(name, batch, seed, size or DEFAULT_SIZE)
    if name in APPLICATION_PROBLEMS:
        from generators.problems.applications import application_instance

        return application_instance(name, batch, seed)
    if path is None:
        from generators.power.instances import dispatch_instance

        hours = DEFAULT_HOURS if hours is None else hours
        return dispatch_instance(name, batch=batch, seed=seed, hours=hours, files=files)
    if path.suffix.lower() == ".py":
        from generators.user_model import model_instance

        return model_instance(path, problem.rpartition(":")[2], batch, seed)
    from generators.problems.from_file import file_instance

    return file_instance(path, batch, seed)


def describe(
    target: str | Path | ProfileFile,
    *,
    kind: str | None = None,
    size: tuple[int, int, int] | None = None,
    hours: int | None = None,
    files: DispatchFiles = _BUILT_IN,
) -> dict[str, Any]:
    """What was read from a problem, a grid file or a profile file, ready for JSON.

    With `kind`, the target is read as a profile of that kind. The rest is as for `build`.
    """
    if kind or isinstance(target, ProfileFile) or suffix(target) in PROFILE_SUFFIXES:
        from generators.readers.profile.hourly import describe_profile

        return describe_profile(target, kind)
    from generators.readers.matpower.case import describe_grid, holds_case

    name, path = str(target), Path(target)
    shipped = name.startswith("case") and name.isalnum()
    if shipped or suffix(path) == ".m" or (suffix(path) == ".mat" and holds_case(path)):
        return describe_grid(path)
    if suffix(path) in PROBLEM_SUFFIXES:
        from generators.readers.qp.formats import describe_problem

        return describe_problem(path)
    instance = build(target, batch=1, seed=404, size=size, hours=hours, files=files)
    counts = instance.problem.size_metrics
    return {
        "variables": int(counts.num_scalar_variables),
        "equalities": int(counts.num_scalar_eq_constr),
        "inequalities": int(counts.num_scalar_leq_constr),
        "parameters": {p.name(): list(map(int, p.shape)) for p in instance.problem.parameters()},
        "notes": list(instance.notes),
    }
