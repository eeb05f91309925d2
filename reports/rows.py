"""What a stored row may hold beside its cell. Every row is checked against this when it is read."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

__all__ = ["LEAST_COVERAGE", "NOT_CHECKED", "Environment", "Epoch", "Measurement", "Similarity"]

# A gradient counts as checked only if at least this share of it was compared with the exact one.
LEAST_COVERAGE = 0.25
NOT_CHECKED = "not checked"

Amount = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]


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


class Measurement(_Stored):
    """A row's outcome and figures. docs/results.md says what each key means."""

    status: Literal["ok", "wrong", "failed", "timeout", "out_of_memory", "skipped", "missing"]
    reason: str | None = None
    notes: list[str] | None = None
    environment: str | None = None
    user_commit: str | None = None
    packages: dict[str, str | None] | None = None

    label: str | None = None
    variant: str | None = None
    colour: Annotated[str, Field(pattern=r"^#[0-9A-Fa-f]{6}$")] | None = None
    synthetic: bool | None = None
    spelling_of: str | None = None
    timeout_s: Amount | None = None

    forward_s: list[Amount] | None = None
    backward_s: list[Amount] | None = None
    # The clocks of processes that have ended can make this slightly negative.
    cpu_s: list[float] | None = None
    round: list[Count] | None = None
    turns: list[str] | None = None
    setup_s: Amount | None = None
    round_setup_s: list[Amount] | None = None
    peak_memory_bytes: float | None = None
    round_peak_memory_bytes: list[float] | None = None
    memory_below_resolution: bool | None = None
    iterations: Amount | None = None

    objective: list[float | None] | None = None
    objective_gap: list[Amount | None] | None = None
    violation: list[float | None] | None = None
    solution_error: list[Amount | None] | None = None
    gradient_error: list[Amount | None] | None = None
    gradient_coverage: list[Share | None] | None = None
    cosine: dict[str, dict[str, float | None]] | None = None

    epochs: list[Epoch] | None = None
    initial_test_loss: float | None = None
    test_loss: float | None = None
    initial_test_losses: list[float] | None = None
    test_losses: list[float] | None = None
    perfect_test_loss: float | None = None
    forecast_mse: dict[str, float | None] | None = None
    days_congested: Count | None = None
    days_shed: Count | None = None
    days_counted: Count | None = None
    gradient_similarity: dict[str, dict[str, Similarity | None]] | None = None
    dispatch_day: DispatchDay | None = None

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
        rounds = [*(self.round or ()), *(epoch.round for epoch in self.epochs or ())]
        if self.turns and max(rounds, default=0) >= len(self.turns):
            raise ValueError("turns needs one entry for each round")
        return self


class Environment(_Stored):
    cpu: str | None = None
    packages: dict[str, Any] | None = None
