"""`plan(spec)`, which the command line, the gate, the Python API and the suites all call."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from bench import machine, methods
from bench.cells import OPTIONS_SUFFIX, dispatch_files, model_of
from bench.plan.experiments import (
    EXPERIMENTS,
    PROFILES,
    USUAL,
    Profile,
    grid,
    training,
    with_methods,
)
from bench.plan.options import flag
from bench.plan.spec import (
    CommonSpec,
    DispatchOptions,
    EvaluateSpec,
    ReproduceSpec,
    RunSpec,
    Spec,
    TrainSpec,
)
from bench.plan.variants import resolve_names, variants
from bench.sources import file_label, source_label
from bench.tasks import DISPATCHES, function_label, task_of
from generators import (
    BUILT_IN_PROBLEMS,
    DATA_SETS,
    DISPATCH_PROBLEMS,
    PROBLEM_SUFFIXES,
    RANDOM_PROBLEMS,
    InputError,
    source_file,
    suffix,
)
from reports.cell import EVALUATION, Cell
from reports.paper import DISPATCHES as PAPER_DISPATCHES
from reports.paper import OUTPUTS

Paths = dict[str, Path]


@dataclass(frozen=True)
class Limits:
    """For a process with its descendants."""

    seconds: float
    # By default, most of what is free.
    memory_gib: float | None = None
    # For what cells share, such as the exact reference. By default, as for a cell.
    reference_seconds: float | None = None


@dataclass(frozen=True)
class Plan:
    """The cells to measure, by experiment, and how to run them."""

    experiments: Mapping[str, list[Cell]]
    limits: Limits
    # The file behind each label in the cells' `inputs`.
    paths: Mapping[str, Path] = field(default_factory=dict)
    # The processes that share a cell's repeats, and whether a finished cell with fewer gets more.
    rounds: int = 1
    add_rounds: bool = False
    profile: str | None = None
    # The problems that came from a folder. One that cannot be read is skipped, and no mistake.
    test_set: Collection[str] = ()
    # Whether training also prices its forecast and the baselines. That changes no cell.
    baselines: bool = False

    @property
    def cells(self) -> list[Cell]:
        """Each cell once, however many experiments share it."""
        return list(dict.fromkeys(cell for cells in self.experiments.values() for cell in cells))


def plan(spec: RunSpec | ReproduceSpec | EvaluateSpec, *, here: bool = True) -> Plan:
    """List the cells that a spec asks for. Users' method files are imported, and nothing is solved.

    Args:
        spec: The options of `run`, `reproduce`, `train` or `evaluate`.
        here: Whether the cells are to run on this machine, which must then have their cores.

    Raises:
        InputError: A name is unknown, a file is missing, or an option would have no effect.
    """
    if here and (spec.cores or 0) > machine.cores():
        raise InputError(f"--cores {spec.cores}: this machine has only {machine.cores()}.")
    paths: Paths = {}
    profile, test_set = None, set[str]()
    if isinstance(spec, RunSpec):
        sizes = _sizes(USUAL, spec, paths)
        experiments = {"run": _run_cells(spec, sizes, paths, test_set)}
    elif isinstance(spec, EvaluateSpec):
        sizes = _sizes(replace(PROFILES["paper"], days=None, inputs={}), spec, paths)
        if isinstance(spec, TrainSpec):
            experiments = {"train": _training_cells(spec, sizes, paths)}
        else:
            shared = _dispatch_fields(spec, sizes, paths, None)
            shared |= {"setting": EVALUATION, "n_epochs": None, "pretrain_steps": None}
            experiments = {"evaluate": training(sizes, **shared, mode="wu")}
    else:
        profile, sizes = spec.profile, _sizes(PROFILES[spec.profile], spec, paths)
        experiments = _experiment_cells(spec, sizes)
    for method in map(methods.find, {c.method for cells in experiments.values() for c in cells}):
        if method.source and method.path:
            paths[method.source] = method.path
    rounds = spec.rounds if isinstance(spec, Spec) else None
    seconds = spec.timeout or sizes.timeout_s
    # A short limit on the methods must not stop the reference that checks them.
    reference_seconds = spec.reference_timeout or max(seconds, sizes.timeout_s)
    return Plan(
        {name: list(dict.fromkeys(cells)) for name, cells in experiments.items()},
        Limits(seconds, spec.max_memory, reference_seconds),
        paths,
        rounds=rounds or min(sizes.rounds, sizes.repeats),
        add_rounds=rounds is not None,
        profile=profile,
        test_set=test_set,
        baselines=isinstance(spec, TrainSpec) and not spec.no_baselines,
    )


def _sizes(profile: Profile, spec: CommonSpec, paths: Paths) -> Profile:
    """The profile, overridden by each option of the same name. Adds the data files to `paths`."""
    given = {f.name: getattr(spec, f.name, None) for f in fields(profile)}
    given |= {"cores": spec.cores or machine.cores(), "inputs": dict(profile.inputs)}
    if batch := given["batch"]:
        board = replace(profile.board, tiny_batch=batch, small_batch=batch, large_batch=batch)
        given |= {"training_batch": batch, "board": board}
    profile = replace(profile, **{name: v for name, v in given.items() if v is not None})
    # The user's data replace the profile's.
    if spec.data or spec.load or spec.solar or spec.wind:
        profile.inputs.pop("data", None)
    if spec.data == "rts-gmlc":
        profile.inputs.pop("case", None)
    if spec.data in DATA_SETS:
        profile.inputs["data"] = spec.data
    for role, path in spec.files.items():
        # A name such as case30 is looked up among the built-in grids.
        if role == "case" and str(path).isalnum() and not path.exists():
            profile.inputs[role] = str(path)
        else:
            profile.inputs[role] = file_label(path)
            paths[profile.inputs[role]] = path.absolute()
    # Other columns or another clock make another cell.
    for kind, file in spec.profile_files(spec.files).items():
        if file.choices:
            profile.inputs[kind + OPTIONS_SUFFIX] = file.choices
    # This refuses files that do not go together.
    dispatch_files(profile.inputs, paths)
    return profile


def _run_cells(spec: RunSpec, sizes: Profile, paths: Paths, test_set: set[str]) -> list[Cell]:
    """Adds the problems' files to `paths`, and the names of those in folders to `test_set`."""
    problems: dict[str, dict[str, str]] = {}
    for given in spec.problem:
        in_folder = _problem_files(given)
        test_set.update(map(os.path.basename, in_folder))
        for problem in in_folder or [given]:
            if (path := source_file(problem)) is None:
                problems[problem.lower()] = {}
                continue
            name, inputs = os.path.basename(problem), {"problem": source_label(path)}
            if problems.setdefault(name, inputs) != inputs:
                raise InputError(f"Two different problems are both named {name}. Rename one file.")
            paths[inputs["problem"]] = path.absolute()
    _refuse_unused(spec, problems.keys())
    if test_set and not spec.mode:
        spec = spec.model_copy(update={"mode": ["cs"]})
    chosen, eps = variants(spec, spec.options), spec.regularization
    return [
        replace(cell, inputs=cell.inputs | inputs)
        for name, inputs in problems.items()
        for axes in chosen
        for loss in _losses(spec, axes["backward"])
        for cell in grid(sizes, problem=name, loss=loss, regularization_eps=eps, **axes)
    ]


def _losses(spec: RunSpec, backward: str | None) -> Sequence[str | None]:
    """The default is the linear loss, because the objective's gradient through the solution is
    often 0, whatever the backward pass does. The value layer has the objective alone.
    """
    if backward is None:
        return [None]
    return spec.loss or ["objective" if backward == "value" else "linear"]


def _problem_files(given: str) -> list[str]:
    """The problem files in a folder. Empty if `given` is no folder."""
    if given.lower() in BUILT_IN_PROBLEMS or not os.path.isdir(given):
        return []
    # Archives made on macOS hold a hidden twin of each file.
    files = [path for path in sorted(Path(given).glob("[!.]*")) if path.is_file()]
    if problems := [str(path) for path in files if suffix(path.name) in PROBLEM_SUFFIXES]:
        return problems
    raise InputError(f"The folder {given} holds no problem file ({', '.join(PROBLEM_SUFFIXES)}).")


def _refuse_unused(spec: RunSpec, problems: Collection[str]) -> None:
    """An option that nothing reads would pass for one that had been applied."""
    if spec.size and not set(problems) & set(RANDOM_PROBLEMS):
        raise InputError("--size applies to the random problems only, and none was asked for.")
    given = [name for name in DispatchOptions.model_fields if getattr(spec, name)]
    if given and not set(problems) & set(DISPATCH_PROBLEMS):
        raise InputError(f"{flag(given[0])} applies to ed and rd only, and neither was asked for.")


def _experiment_cells(spec: ReproduceSpec, sizes: Profile) -> dict[str, list[Cell]]:
    """The cells that pass the spec's filters, of its experiments or of its paper outputs'.

    A method that is named, and that none of the paper's experiments has, joins them all.
    """
    chosen, solvers, passes = resolve_names(spec)
    named = [method.name for method in chosen]
    filters = {
        "problem": spec.problem,
        "method": named,
        "solver": solvers,
        "mode": spec.mode,
        "backward": passes,
        "regularization": [] if spec.regularization is None else [spec.regularization],
        "training": [spec.training] if spec.training else [],
    }
    filters = {name: allowed for name, allowed in filters.items() if allowed}

    def wanted(cell: Cell, problem: str) -> bool:
        values = vars(cell) | {
            "problem": problem,
            "mode": cell.mode or "cs",
            "backward": cell.backward or "none",
            "regularization": cell.regularization_eps,
            "training": {"training": "real", "replay": "replay"}.get(task_of(cell).name),
        }
        return all(values[name] in allowed for name, allowed in filters.items())

    sizes = replace(sizes, board=replace(sizes.board, methods=tuple(named)))
    # A problem that is named is measured, even if the profile would have left it out.
    if spec.problem:
        sizes = replace(sizes, random_problems=RANDOM_PROBLEMS)
    dispatches = tuple(name for name in spec.problem if name in PAPER_DISPATCHES)
    if dispatches and not set(dispatches) & set(sizes.dispatches):
        sizes = replace(sizes, dispatches=dispatches)
    papers = {name: make(sizes) for name, make in EXPERIMENTS.items() if name != "leaderboard"}
    usual = {cell.method for cells in papers.values() for cell in cells}
    others = [method for method in chosen if method.name not in usual]
    asked = {name for each in spec.only or EXPERIMENTS for name in OUTPUTS.get(each, [each])}
    found = {}
    for name in filter(asked.__contains__, EXPERIMENTS):
        if name in papers:
            cells = [c for c in with_methods(papers[name], others) if wanted(c, c.problem)]
        else:
            # On the leaderboard, a problem stands for all its spellings.
            cells = EXPERIMENTS[name](sizes)
            cells = [c for c in cells if wanted(c, c.problem) or wanted(c, model_of(c.problem))]
        if cells:
            found[name] = cells
    if not found:
        given = " ".join(f"--{name} {' '.join(map(str, v))}" for name, v in filters.items())
        raise InputError(f"No cell of {', '.join(spec.only or EXPERIMENTS)} matches {given}.")
    return found


def _training_cells(spec: TrainSpec, sizes: Profile, paths: Paths) -> list[Cell]:
    """Each setting, method and seed. The first seed is `--seed` itself."""
    passes = [name.lower() for name in spec.backward]
    if "closed-loop" in spec.setting and "value" in passes:
        raise InputError(
            "--backward value needs --setting counterfactual: the closed loop passes the dispatch "
            "itself on, and the value layer differentiates only its cost."
        )
    if "none" in passes:
        raise InputError("--backward none cannot train: training needs gradients.")
    if spec.replay_days is None and (spec.check_replay or (spec.rounds or 1) > 1):
        name = "--check-replay" if spec.check_replay else "--rounds"
        raise InputError(f"{name} needs --replay-days, since real training runs only once.")
    shared = _dispatch_fields(spec, sizes, paths, spec.forecaster) | {
        "learning_rate": spec.lr,
        "replay_days": (spec.replay_days, None) if spec.check_replay else spec.replay_days,
        "training_seed": (None, *range(sizes.seed + 1, sizes.seed + spec.seeds)),
    }
    cells = []
    for setting in spec.setting:
        # A method that has no value layer takes its own backward pass.
        default = ["value"] if setting == "counterfactual" else []
        for axes in variants(spec.model_copy(update={"backward": passes or default}), spec.options):
            cells += training(sizes, setting=setting, **shared, **axes)
    return cells


def _dispatch_fields(
    spec: EvaluateSpec, sizes: Profile, paths: Paths, forecaster: str | None
) -> dict[str, Any]:
    """The cell fields that training shares with evaluation. Adds the user's files to `paths`."""
    inputs, problem = dict(sizes.inputs), _built_in_dispatch(spec.dispatch)
    functions = {"forecaster": forecaster, "dispatch": None if problem else spec.dispatch}
    for role, given in functions.items():
        if given is None:
            continue
        file, _, function = given.rpartition(":")
        if not (file.lower().endswith(".py") and function.isidentifier()):
            raise InputError(f"--{role} {given}: give a file and its function, as mine.py:{role}.")
        inputs[role] = function_label(Path(file), function)
        paths[inputs[role]] = Path(file).absolute()
    return {
        "inputs": inputs,
        "problem": problem or inputs["dispatch"].rpartition("@")[0],
        "regularization_eps": spec.regularization,
        "split": None if spec.split == "random" else spec.split,
    }


def _built_in_dispatch(given: str) -> str | None:
    """The model's name, which may be given without its "ed-", or None for a file."""
    if ".py" in given.lower():
        return None
    for name in (given.lower(), f"ed-{given.lower()}"):
        if name in DISPATCHES:
            return name
    raise InputError(
        f"Unknown dispatch {given!r}. Give one of {', '.join(DISPATCHES)}, or FILE.py:FUNCTION."
    )
