"""What the commands that measure can be asked for. Each field is an option of the command."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator

from bench.plan.experiments import EXPERIMENTS, PROFILES
from bench.plan.options import JsonObject, Many, Options, counts, flag, names, one_of, option
from bench.solvers import MODES
from bench.tasks import DISPATCHES, SETTINGS
from generators import (
    BUILT_IN_PROBLEMS,
    DATA_SETS,
    FORECAST_ROLES,
    PROFILE_KINDS,
    PROFILE_ROLES,
    InputError,
    ProfileFile,
)
from reports.paper import OUTPUTS

_LOSSES = ("linear", "objective")
_EXPERIMENTS_AND_OUTPUTS = (*EXPERIMENTS, *OUTPUTS)
_TRAININGS = ("real", "replay")
_DATA = ("synthetic", *DATA_SETS)
_SPLITS = ("random", "chronological")

Size: Any = counts("N,M_IN,M_EQ", (1, 0, 0), "A random problem's variables and rows of each kind.")
Days: Any = counts("TRAIN,VAL,TEST", (1, 1, 1), "Days in each part of the split.")
Repeats = Annotated[int | None, option("R", "Timed repeats of each cell.", ge=1, le=100_000)]
Epochs = Annotated[int | None, option("E", "Epochs, of which the first only evaluates.", ge=1)]
ReplayDays = Annotated[
    int | None, option("N", "Estimate each epoch's time by replaying N days a round.", ge=1)
]
PretrainSteps = Annotated[int | None, option("K", "The step budget of pre-training.", ge=0)]
# -0.0 would give a cell another key than 0.0 does.
Regularization = Annotated[
    float, option("EPS", "Add EPS/2 |x|^2 to the cost.", ge=0), AfterValidator(abs)
]
MethodOptions = Annotated[
    Many[JsonObject],
    option(
        "JSON",
        'Options for the methods, as in {"eps_abs": 1e-8}, or for one, as in {"osqp": {...}}.',
    ),
]


class ReadingOptions(Options):
    """How profile files are read. A value holds for all or, written as `load=VALUE`, for one."""

    columns: Annotated[
        Many[str], option("[KIND=]NAME", "The columns to use. load=NAME is for the load's file.")
    ] = ()
    time_column: Annotated[Many[str], option("[KIND=]NAME", "The column of the times.")] = ()
    time_zone: Annotated[Many[str], option("[KIND=]ZONE", "Such as Europe/Berlin or UTC+10.")] = ()
    time_marks: Annotated[Many[str], option("[KIND=]start|end", "Which end of its interval.")] = ()
    date_order: Annotated[Many[str], option("[KIND=]day|month", "Which leads in 01/02/2020.")] = ()
    decimal: Annotated[Many[str], option("[KIND=]point|comma", "The decimal mark.")] = ()

    def profile_files(self, paths: Mapping[str, Path | None]) -> dict[str, ProfileFile]:
        """Each profile among `paths`, which go by kind, with the choices made for it."""
        given = {kind: path for kind in PROFILE_ROLES if (path := paths.get(kind))}
        choices: dict[str, dict[str, Any]] = {kind: {} for kind in given}
        for name in ReadingOptions.model_fields:
            values = _by_kind(getattr(self, name))
            if unused := [kind for kind in values if not given or kind not in ("", *given)]:
                needed = f"--{unused[0]}" if unused[0] else "--load, --solar, --wind or --weather"
                needed = "--forecast" if unused[0] in FORECAST_ROLES.values() else needed
                raise InputError(f"{flag(name)} needs a profile to apply to: give {needed}.")
            for kind in given:
                if not (own := values.get(kind) or values.get("")):
                    continue
                if name != "columns" and len(own) > 1:
                    raise InputError(
                        f"{flag(name)} has {len(own)} values for the {kind}: give one."
                    )
                choices[kind][name] = own if name == "columns" else own[0]
        return {kind: ProfileFile(path, **choices[kind]) for kind, path in given.items()}


class DispatchOptions(ReadingOptions):
    """The data from which an economic dispatch or a redispatch is built."""

    hours: Annotated[int | None, option("H", "The dispatch horizon.", ge=1)] = None
    data: Annotated[str | None, one_of(_DATA), names(_DATA, "The load, solar and wind")] = None
    case: Annotated[Path | None, option("FILE", "A MATPOWER .m or .mat, or case30, say.")] = None
    load: Annotated[Path | None, option("FILE", "Load profiles, as CSV.")] = None
    solar: Annotated[Path | None, option("FILE", "Solar profiles, as CSV.")] = None
    wind: Annotated[Path | None, option("FILE", "Wind profiles, as CSV.")] = None
    weather: Annotated[Path | None, option("FILE", "Weather features, as CSV.")] = None

    @property
    def files(self) -> dict[str, Path]:
        """The files that were given, by role."""
        return {role: path for role in ("case", *PROFILE_KINDS) if (path := getattr(self, role))}


class CommonSpec(DispatchOptions):
    """The options of every command that fills a results folder."""

    seed: Annotated[int | None, option("S", "Seeds the problems, data and network.", ge=0)] = None
    cores: Annotated[int | None, option("N", "Cores for each cell. All, by default.", ge=1)] = None
    timeout: Annotated[
        float | None, option("SECONDS", "The time limit of each of a cell's processes.", gt=0)
    ] = None
    reference_timeout: Annotated[
        float | None,
        option("SECONDS", "The time limit of the exact reference, and of pre-training.", gt=0),
    ] = None
    max_memory: Annotated[float | None, option("GIB", "Each process's memory cap.", gt=0)] = None


class Spec(CommonSpec):
    """The options of every command that measures methods."""

    method: Annotated[
        Many[str], option("NAME", "Methods, as `list` shows them, or mine.py:Class.")
    ] = ()
    solver: Annotated[Many[str], option("NAME", "Solvers; `list` shows them.")] = ()
    mode: Annotated[
        Many[Annotated[str, one_of(MODES)]], names(MODES, "Cold, warm start, update or both")
    ] = ()
    backward: Annotated[
        Many[str], option("NAME", "Backward passes: direct, full, reduced, value, lpgd or none.")
    ] = ()
    batch: Annotated[int | None, option("B", "Samples in a batch.", ge=1, le=1_000_000)] = None
    rounds: Annotated[
        int | None, option("K", "Spread each cell's repeats over K processes.", ge=1, le=10_000)
    ] = None


class RunSpec(Spec):
    """Every combination of the problems, methods and settings given."""

    problem: Annotated[
        Many[str], option("P", "Names, problem files, a folder of them, or model.py:function.")
    ]
    loss: Annotated[Many[Annotated[str, one_of(_LOSSES)]], names(_LOSSES, "Losses")] = ()
    options: MethodOptions = ()
    size: Size = None
    regularization: Regularization = 0.0
    repeats: Repeats = None


class ReproduceSpec(Spec):
    """The experiments at a profile's sizes, narrowed to the problems and methods given."""

    profile: Annotated[str, one_of(PROFILES), names(PROFILES, "The sizes")] = "quick"
    only: Annotated[
        Many[Annotated[str, one_of(_EXPERIMENTS_AND_OUTPUTS)]],
        names(_EXPERIMENTS_AND_OUTPUTS, "Experiments, or the paper's outputs"),
    ] = ()
    problem: Annotated[
        Many[Annotated[str, one_of(BUILT_IN_PROBLEMS)]],
        names(BUILT_IN_PROBLEMS, "Only these problems"),
    ] = ()
    regularization: Annotated[
        float | None, option("EPS", "Only cells with this regulariser: 0 or 0.001.", ge=0)
    ] = None
    training: Annotated[str | None, one_of(_TRAININGS), names(_TRAININGS, "Only this kind")] = None
    size: Size = None
    repeats: Repeats = None
    replay_days: ReplayDays = None
    days: Days = None
    epochs: Epochs = None
    pretrain_steps: PretrainSteps = None


class EvaluateSpec(CommonSpec):
    """The costs of the forecasts that need no network."""

    forecast: Annotated[
        Many[str], option("KIND=FILE", "A given forecast of load, solar or wind, as CSV.")
    ] = ()
    dispatch: Annotated[str, names((*DISPATCHES, "or FILE.py:FUNCTION"), "The model")] = "ed"
    regularization: Regularization = 0.0
    split: Annotated[str, one_of(_SPLITS), names(_SPLITS, "How the days are split")] = "random"
    days: Days = None

    @property
    def files(self) -> dict[str, Path]:
        files = super().files
        for given in self.forecast:
            kind, _, path = given.partition("=")
            if not (path and (role := FORECAST_ROLES.get(kind.lower()))):
                raise InputError(f"--forecast {given}: give load=FILE, solar=FILE or wind=FILE.")
            if files.setdefault(role, Path(path)) != Path(path):
                raise InputError(f"--forecast has two files for the {kind}: give one.")
        return files


class TrainSpec(EvaluateSpec, Spec):
    """Fine-tuning of a forecaster through a dispatch, with each method given."""

    setting: Annotated[Many[Annotated[str, one_of(SETTINGS)]], names(SETTINGS, "Losses")]
    forecaster: Annotated[
        str | None, option("FILE.py:FUNCTION", "Your own network, not the paper's.")
    ] = None
    lr: Annotated[float | None, option("X", "Fine-tuning's rate. 1e-5 by default.", gt=0)] = None
    seeds: Annotated[int, option("K", "Train K times on the same split.", ge=1, le=1_000)] = 1
    no_baselines: Annotated[bool, option("", "Only train: price no forecast.")] = False
    options: MethodOptions = ()
    epochs: Epochs = None
    pretrain_steps: PretrainSteps = None
    replay_days: ReplayDays = None
    check_replay: Annotated[bool, option("", "Also train for real, and compare the two.")] = False


def _by_kind(values: Sequence[str]) -> dict[str, list[str]]:
    """The values for each kind of profile, and under "" those for all."""
    found: dict[str, list[str]] = {}
    for value in values:
        kind, equals, rest = value.partition("=")
        if equals and kind in PROFILE_ROLES:
            found.setdefault(kind, []).append(rest)
        else:
            found.setdefault("", []).append(value)
    return found
