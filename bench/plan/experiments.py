"""The experiments: each is a list of cells, whose sizes come from a profile."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from bench import methods
from bench.plan import leaderboard
from bench.plan.leaderboard import Board
from bench.solvers import MODES, PAPER_SOLVERS, PEER_SOLVERS, SOLVERS
from generators import DEFAULT_HOURS, DEFAULT_SIZE, DISPATCH_PROBLEMS, RANDOM_PROBLEMS, SPELLINGS
from reports.cell import PAPER_PEERS, Cell

_TRIAL_PROBLEMS = "qp-dense-random", "lp-sparse-random"
_SPELLINGS = (*SPELLINGS["ed"][1:], "ed-storage")
_LP_REGULARIZATION = 1e-3
_GROWTH = 10
# Beside CvxpyLayers, the solvers and modes behind the paper's main claims on training, and ours.
_MAIN_TRAINING = ("scs", "cs"), ("scs", "ws"), ("clarabel", "wu"), ("qpalm", "ws"), ("auto", "wu")


@dataclass(frozen=True)
class Profile:
    """`inputs` labels the grid and the profiles; whatever it leaves out is built in."""

    size: tuple[int, int, int]
    batch: int
    repeats: int
    hours: int
    days: tuple[int, int, int] | None
    training_batch: int
    epochs: int
    pretrain_steps: int
    timeout_s: float
    inputs: dict[str, str] = field(default_factory=dict)
    # The problems of the paper's experiments.
    random_problems: tuple[str, ...] = RANDOM_PROBLEMS
    # The problems of `accuracy` and `fast-path`, and the modes of the latter.
    own_problems: tuple[str, ...] = RANDOM_PROBLEMS
    fast_path_modes: tuple[str, ...] = MODES
    # Training's models. The first has every solver and mode, and the others the main ones.
    dispatches: tuple[str, ...] = ("ed",)
    # The days that each round of training replays.
    replay_days: int | None = None
    # The processes that share a cell's repeats.
    rounds: int = 3
    board: Board = Board(tiny_batch=1024, small_batch=128, large_batch=2)  # noqa: RUF009
    cores: int = 1
    seed: int = 404


# Training days fill two batches or more. The first batch that updates the forecaster repeats the
# epoch before, so on its own it would let every warm start begin at its own answer.
PROFILES = {
    "smoke": Profile(
        size=(20, 30, 10),
        batch=2,
        repeats=2,
        hours=2,
        days=(4, 1, 1),
        training_batch=2,
        epochs=2,
        pretrain_steps=10,
        timeout_s=120,
        inputs={"case": "case9"},
        random_problems=_TRIAL_PROBLEMS,
        own_problems=_TRIAL_PROBLEMS,
        fast_path_modes=("wu",),
        rounds=1,
        board=Board(4, 2, 2, trial=True, dispatch=("ed", "rd")),
    ),
    "quick": Profile(
        size=(42, 60, 24),
        batch=2,
        repeats=2,
        hours=2,
        days=(4, 1, 1),
        training_batch=2,
        epochs=3,
        pretrain_steps=50,
        timeout_s=600,
        inputs={"case": "case30"},
        own_problems=_TRIAL_PROBLEMS,
        fast_path_modes=("wu",),
        rounds=2,
        board=Board(32, 8, 2, trial=True, dispatch=("ed", "rd")),
    ),
    "paper": Profile(
        size=(700, 1000, 400),
        batch=32,
        repeats=3,
        hours=24,
        days=(255, 54, 56),
        training_batch=32,
        epochs=5,
        pretrain_steps=300,
        timeout_s=7 * 24 * 3600,
        inputs={"data": "tx123bt"},
        replay_days=4,
        dispatches=("ed-tight-dollars", "ed-tight"),
    ),
}

# The sizes of a cell that belongs to no experiment, such as one of `run`.
USUAL = replace(
    PROFILES["quick"],
    size=DEFAULT_SIZE,
    hours=DEFAULT_HOURS,
    inputs={},
    batch=4,
    repeats=3,
    rounds=3,
    timeout_s=3600,
)


def grid(profile: Profile, **axes: Any) -> list[Cell]:
    """Every combination of the cell fields given as tuples. The rest come from the profile."""
    values = [axis if isinstance(axis, tuple) else (axis,) for axis in axes.values()]
    return [
        _cell(profile, dict(zip(axes, combination, strict=True)))
        for combination in itertools.product(*values)
    ]


def training(profile: Profile, **axes: Any) -> list[Cell]:
    schedule: dict[str, Any] = {
        "problem": profile.dispatches[0],
        "hours": profile.hours,
        "inputs": profile.inputs,
        "batch": profile.training_batch,
        "n_epochs": profile.epochs,
        "pretrain_steps": profile.pretrain_steps,
    }
    cells = grid(profile, **schedule | axes)
    return [replace(cell, repeats=1, days=profile.days) for cell in cells]


def _cell(profile: Profile, chosen: dict[str, Any]) -> Cell:
    shared: dict[str, Any] = {"batch": profile.batch, "cores": profile.cores, "seed": profile.seed}
    if chosen["problem"] in RANDOM_PROBLEMS:
        shared["size"] = profile.size
    elif chosen["problem"] in DISPATCH_PROBLEMS:
        shared |= {"hours": profile.hours, "inputs": profile.inputs}
    cell = Cell(repeats=profile.repeats, **shared | chosen)
    return methods.find(cell.method).completed(cell)


def _in_each_mode(make: Callable[..., list[Cell]], profile: Profile, **axes: Any) -> list[Cell]:
    """Each of the paper's solvers, in the modes that it has."""
    cells = make(profile, solver=PAPER_SOLVERS, mode=MODES, **axes)
    return [cell for cell in cells if cell.mode in SOLVERS[cell.solver].modes]


def _baselines(profile: Profile, solver: Iterable[str], **axes: Any) -> list[Cell]:
    return grid(profile, method="cvxpylayers", solver=tuple(solver), backward="default", **axes)


def _interfaces(profile: Profile) -> list[Cell]:
    in_series = replace(profile, batch=5, cores=1)
    problem = "qp-dense-random"
    return [
        *grid(in_series, problem=problem, method="cvxpy", solver=PAPER_SOLVERS, mode=("cs", "wu")),
        *_in_each_mode(grid, in_series, problem=problem),
    ]


def _forward_modes(profile: Profile) -> list[Cell]:
    return _in_each_mode(grid, profile, problem=profile.random_problems)


def _end_to_end(profile: Profile) -> list[Cell]:
    cells = []
    linear_programs = tuple(name for name in profile.random_problems if name.startswith("lp"))
    for problems, eps in ((profile.random_problems, 0.0), (linear_programs, _LP_REGULARIZATION)):
        shared = {"problem": problems, "regularization_eps": eps, "loss": "objective"}
        backward = ("full", "reduced", "value")
        cells += _baselines(profile, PAPER_PEERS, **shared)
        cells += grid(profile, **shared, solver=PAPER_SOLVERS, mode="wu", backward=backward)
    return cells


def _accuracy(profile: Profile) -> list[Cell]:
    shared = {"problem": profile.own_problems, "loss": ("objective", "linear")}
    ours = [
        *grid(profile, **shared, solver=PAPER_SOLVERS, mode="wu", backward=("full", "reduced")),
        *grid(profile, **shared, solver="auto", mode="wu", backward="direct"),
    ]
    value = grid(
        profile,
        problem=profile.own_problems,
        loss="objective",
        solver=(*PAPER_SOLVERS, "auto"),
        mode="wu",
        backward="value",
    )
    return _baselines(profile, PEER_SOLVERS, **shared) + ours + value


def _fine_tuning(profile: Profile, setting: str, backward: str, exact: str) -> list[Cell]:
    baselines = {"method": "cvxpylayers", "solver": PAPER_PEERS, "backward": "default"}
    cells = [
        *training(profile, setting=setting, **baselines),
        *_in_each_mode(training, profile, setting=setting, backward=backward),
        *training(profile, setting=setting, solver="auto", mode="wu", backward=exact),
    ]
    main = [c for c in cells if c.mode is None or (c.solver, c.mode) in _MAIN_TRAINING]
    if setting == "closed-loop":
        cells += training(profile, setting=setting, solver="clarabel", mode="wu", backward="full")
    cells += [replace(cell, problem=name) for name in profile.dispatches[1:] for cell in main]
    if profile.replay_days:
        # However short the real training, the times are estimated for the paper's schedule.
        paper = PROFILES["paper"]
        year: dict[str, Any] = {"days": None, "batch": paper.batch, "n_epochs": paper.epochs}
        cells += [replace(cell, **year, replay_days=profile.replay_days) for cell in cells]
    return cells


def _closed_loop(profile: Profile) -> list[Cell]:
    return _fine_tuning(profile, "closed-loop", "reduced", "direct")


def _counterfactual(profile: Profile) -> list[Cell]:
    return _fine_tuning(profile, "counterfactual", "value", "value")


def _dispatch_gradients(profile: Profile) -> list[Cell]:
    real = replace(profile, replay_days=None)
    cells = _closed_loop(real) + _counterfactual(real)
    return [cell for cell in cells if cell.solver == "clarabel" and cell.mode in (None, "wu")]


def _fast_path(profile: Profile) -> list[Cell]:
    def auto(at: Profile, problem: str | tuple[str, ...]) -> list[Cell]:
        return grid(at, problem=problem, mode=("cs", "wu"), backward="direct", loss="linear")

    def paper(at: Profile, **axes: Any) -> list[Cell]:
        return grid(at, **axes, backward="reduced", loss="linear")

    problems = ("ed", "rd", *profile.own_problems)
    other = "case39" if profile.inputs.get("case") == "case57" else "case57"
    other_grid = replace(profile, inputs={"case": other})
    each_mode = _in_each_mode(paper, profile, problem=problems)
    return [
        *_baselines(profile, PEER_SOLVERS, problem=problems, loss="linear"),
        *_baselines(profile, ["moreau"], problem=problems, mode="wu", loss="linear"),
        *auto(profile, problems),
        *(cell for cell in each_mode if cell.mode in profile.fast_path_modes),
        *auto(profile, _SPELLINGS),
        # Bus angles are far sparser than PTDFs, and so the peers' best spelling.
        *_baselines(profile, PAPER_PEERS, problem="ed-angles", loss="linear"),
        *paper(profile, problem=_SPELLINGS, solver="clarabel", mode="wu"),
        *auto(other_grid, "ed"),
        *paper(other_grid, problem="ed", solver="clarabel", mode="wu"),
        *auto(replace(profile, hours=_GROWTH * profile.hours), "ed"),
        *auto(replace(profile, batch=_GROWTH * profile.batch), "ed"),
    ]


def _leaderboard(profile: Profile) -> list[Cell]:
    return [_cell(profile, each) for each in leaderboard.fields(profile.board, profile.size)]


def with_methods(cells: list[Cell], others: Iterable[methods.Method]) -> list[Cell]:
    """An experiment's cells, and other methods on each problem and loss that those have."""
    added = [
        method.completed(replace(cell, **variant, options={}))
        for method in others
        for cell in cells
        for variant in method.variants(modes=method.modes, passes=None if cell.backward else [None])
    ]
    return list(dict.fromkeys(cells + added))


EXPERIMENTS: dict[str, Callable[[Profile], list[Cell]]] = {
    "interfaces": _interfaces,
    "forward-modes": _forward_modes,
    "end-to-end": _end_to_end,
    "accuracy": _accuracy,
    "closed-loop": _closed_loop,
    "counterfactual": _counterfactual,
    "dispatch-gradients": _dispatch_gradients,
    "fast-path": _fast_path,
    "leaderboard": _leaderboard,
}
