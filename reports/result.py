"""A result: what measuring one cell gave. Every field is declared here, and nowhere else.

A *row* is a result in its stored form: one flat JSON object, with the cell's fields beside these.
docs/results.md says what each key means.
"""

from __future__ import annotations

import json
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from reports.cell import Cell, Row

FORMAT = 2
# A cell is "unsolved" if its solver gave up, and "failed" if something broke.
Status = Literal["ok", "wrong", "unsolved", "failed", "timeout", "out_of_memory", "skipped"]
STATUSES = get_args(Status)
# A gradient counts as checked only if at least this share of it was compared with the exact one.
LEAST_COVERAGE = 0.25
NOT_CHECKED = "not checked"
# The largest relative error of a gradient that counts as accurate.
ACCURATE = 1e-3

Amount = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Time = Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d$")]
_CELL_KEYS = frozenset(field.name for field in fields(Cell))


class ResultsError(ValueError):
    """A result or a results folder that cannot be used. The message names the cause."""


def _cell_of(entry: Any) -> Cell:
    if not isinstance(entry, Mapping) or "problem" not in entry:
        raise ValueError("It does not describe a cell: it names no problem")
    return Cell.of(entry)


StoredCell = Annotated[Cell, BeforeValidator(_cell_of)]


class _Stored(BaseModel):
    # A later version may add keys, so unknown ones are no error.
    model_config = ConfigDict(strict=True, frozen=True, extra="allow", allow_inf_nan=False)


class Epoch(_Stored):
    """One pass over the training days. A replay gives one estimate of it for each round."""

    train_loss: float | None = None
    validation_loss: float | None = None
    nn_forward_s: Amount | None = None
    opt_forward_s: Amount | None = None
    opt_backward_s: Amount | None = None
    nn_backward_s: Amount | None = None
    validation_s: Amount | None = None
    mean_cores: float | None = None
    iterations: float | None = None
    counters: dict[str, Any] | None = None
    warm_starts_lost: bool = False
    round: Count = 0


class Cosines(_Stored):
    mean: float | None = None
    p05: float | None = None


class Similarity(_Stored):
    """A training cell's forecast gradients against one reference."""

    samples: Count | None = None
    load: Cosines | None = None
    solar: Cosines | None = None
    wind: Cosines | None = None
    error: Amount | None = None
    coverage: Share | None = None

    @property
    def checked(self) -> bool:
        """Whether the comparison covered enough of the gradients to mean something."""
        return self.error is not None and (self.coverage is None or self.coverage >= LEAST_COVERAGE)

    def cosine(self, series: str, statistic: str = "mean") -> float | None:
        return getattr(getattr(self, series), statistic, None)


class DispatchDay(_Stored):
    hours: list[int]
    load: list[float]
    before: dict[str, list[float]]
    after: dict[str, list[float]]

    @model_validator(mode="after")
    def _series_fit_the_hours(self) -> Self:
        series = [self.load, *self.before.values(), *self.after.values()]
        if set(self.before) != set(self.after) or any(len(s) != len(self.hours) for s in series):
            raise ValueError("needs the same series before and after, with an entry for each hour")
        return self


class Priced(_Stored):
    """A forecast on the test days."""

    # Each day's cost through ED and RD, in dollars.
    costs: list[float]
    # By kind, for each hour of the horizon: the error of the grid's total, in MW.
    bias: dict[str, list[float]]
    rmse: dict[str, list[float]]
    # What was chosen on the validation days.
    chosen: dict[str, float] = {}
    # The CSV file of the forecast itself.
    file: str | None = None


class _Measured(_Stored):
    """What timing a cell measures. A row has all of these keys, null where there is no value."""

    forward_s: list[Amount] | None = None
    backward_s: list[Amount] | None = None
    # The clocks of processes that have ended can make this slightly negative.
    cpu_s: list[float] | None = None
    setup_s: Amount | None = None
    peak_memory_bytes: float | None = None
    memory_kind: str | None = None
    memory_below_resolution: bool | None = None
    iterations: Amount | None = None
    counters: dict[str, Any] | None = None

    objective: list[float | None] | None = None
    objective_gap: list[Amount | None] | None = None
    violation: list[float | None] | None = None
    solution_error: list[Amount | None] | None = None
    gradient_error: list[Amount | None] | None = None
    gradient_coverage: list[Share | None] | None = None
    cosine: dict[str, dict[str, float | None]] | None = None


class Result(_Measured):
    """A cell's status and values, validated and immutable. Build one with `Result.of`."""

    format: int = FORMAT
    cell: StoredCell
    # "missing" is never stored. A report gives it to a planned cell that has not run.
    status: Literal[Status, "missing"]
    reason: str | None = None
    notes: list[str] | None = None

    # Where and how it was measured.
    environment: str | None = None
    user_commit: str | None = None
    packages: dict[str, str | None] | None = None
    timeout_s: Amount | None = None

    # How reports show it.
    label: str | None = None
    variant: str | None = None
    colour: Annotated[str, Field(pattern=r"^#[0-9A-Fa-f]{6}$")] | None = None
    synthetic: bool | None = None
    spelling_of: str | None = None

    # Its rounds.
    round: list[Count] | None = None
    turns: list[str] | None = None
    round_setup_s: list[Amount] | None = None
    round_peak_memory_bytes: list[float] | None = None

    # Training.
    epochs: list[Epoch] | None = None
    initial_test_loss: float | None = None
    test_loss: float | None = None
    initial_test_losses: list[float] | None = None
    test_losses: list[float] | None = None
    perfect_test_loss: float | None = None
    forecast_mse: dict[str, float | None] | None = None
    check_s: Amount | None = None
    part_size: Count | None = None
    pretrain_steps_taken: Count | None = None
    days_congested: Count | None = None
    days_shed: Count | None = None
    days_counted: Count | None = None
    gradient_similarity: dict[str, dict[str, Similarity | None]] | None = None
    dispatch_day: DispatchDay | None = None
    forecaster: str | None = None
    # When each test day's horizon starts, in order, and each forecast by name.
    test_starts: list[Time] | None = None
    decisions: dict[str, Priced] | None = None

    @classmethod
    def of(cls, cell: Cell, /, status: str, reason: str | None = None, **values: Any) -> Result:
        """A new result of `cell`, with any other field by name.

        Arrays become lists, and a number that is not finite becomes None, as in a stored row.
        Raises ResultsError for an unknown field or an invalid value.
        """
        return cls.from_row(asdict(cell) | {"status": status}).replace(reason=reason, **values)

    def replace(self, **changes: Any) -> Result:
        """A copy with some fields changed, converted and validated as in `of`."""
        if unknown := changes.keys() - Result.model_fields.keys():
            raise ResultsError(f"A result has no field {', '.join(map(repr, sorted(unknown)))}")
        cell = changes.pop("cell", self.cell)
        return self.from_row(_as_json(self.to_row() | asdict(cell) | changes))

    @classmethod
    def from_row(cls, row: Mapping[str, Any], where: str = "The result") -> Result:
        """The result that a row stores. Raises ResultsError, whose message starts with `where`."""
        values = {key: value for key, value in row.items() if key not in _CELL_KEYS}
        with validating(f"{where} is not a valid row"):
            return cls.model_validate(values | {"cell": row})

    def to_row(self) -> Row:
        """The stored form, in JSON's types alone."""
        first = {"format": self.format, **asdict(self.cell), "status": self.status, "reason": None}
        values = self.model_dump(exclude={"cell"}, exclude_unset=True)
        return _as_json(first | dict.fromkeys(_Measured.model_fields) | values)

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def measured(self) -> bool:
        """Whether the cell ran to its end, rightly or wrongly, and so has values."""
        return self.status in ("ok", "wrong")

    def similarity(self, scope: str) -> dict[str, Similarity]:
        """The comparisons of the gradients in "first_batch" or "all_samples", by reference."""
        found = (self.gradient_similarity or {}).get(scope) or {}
        return {reference: each for reference, each in found.items() if each}

    @model_validator(mode="after")
    def _lists_agree(self) -> Self:
        for name, other in (
            ("backward_s", "forward_s"),
            ("round", "forward_s"),
            ("test_losses", "initial_test_losses"),
            ("gradient_coverage", "gradient_error"),
        ):
            entries, others = getattr(self, name), getattr(self, other)
            if entries and others and len(entries) != len(others):
                raise ValueError(f"{name} needs one entry for each entry of {other}")
        days = len(self.test_starts or ())
        if any(len(each.costs) != days or not days for each in (self.decisions or {}).values()):
            raise ValueError("decisions need one cost for each entry of test_starts")
        rounds = [*(self.round or ()), *(epoch.round for epoch in self.epochs or ())]
        if self.turns and max(rounds, default=0) >= len(self.turns):
            raise ValueError("turns needs one entry for each round")
        return self


@contextmanager
def validating(lead: str) -> Iterator[None]:
    """Turn pydantic's error into a ResultsError of one line, on the first key that is wrong."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        fault = first["msg"].removeprefix("Value error, ")
        if key := ".".join(map(str, first["loc"])).removeprefix("cell."):
            fault = f"{key!r} is {reprlib.repr(first['input'])}. {fault}"
        raise ResultsError(f"{lead}: {fault}") from error


def _as_json(row: Row) -> Row:
    """The row after a trip through JSON, which has no arrays, NaN or infinity."""

    def plain(value: Any) -> Any:
        if isinstance(value, BaseModel):
            return value.model_dump(exclude_unset=True)
        return dict(value) if isinstance(value, Mapping) else value.tolist()

    return json.loads(json.dumps(row, default=plain), parse_constant=lambda _: None)
