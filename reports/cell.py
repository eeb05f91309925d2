"""A cell: one method with its settings on one problem. Its fields are a row's leading keys."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar

from reports.privacy import hide_paths

Row = dict[str, Any]
# The method that the paper's claims are about, and the one that they set it against.
OURS, PAPER_BASELINE = "diffapqp", "cvxpylayers"
# The `setting` of a cell that prices forecasts and trains nothing.
EVALUATION = "evaluation"
# The back ends of CvxpyLayers that the paper compares with.
PAPER_PEERS = ("scs", "clarabel")


@dataclass(frozen=True, eq=False)
class Cell:
    """One method, with its settings, on one problem: the unit that is measured.

    Only `problem` is required. Names are in lower case, and a field is None where it does not
    apply. docs/results.md says what each field means, and docs/measuring.md which values it takes.
    Two cells are equal if their `key`s are. Add a field at the end, with None as its default.
    """

    problem: str
    method: str = "diffapqp"
    solver: str = "auto"
    solver_args: dict[str, Any] = field(default_factory=dict)
    mode: str | None = None
    backward: str | None = None
    regularization_eps: float = 0.0
    loss: str | None = None
    size: tuple[int, int, int] | None = None
    hours: int | None = None
    batch: int = 1
    cores: int = 1
    repeats: int = 1
    seed: int = 404
    # Each user file that the problem reads, by role: "name@digest of the content".
    inputs: dict[str, str] = field(default_factory=dict)
    # Training cells alone have these.
    setting: str | None = None
    days: tuple[int, int, int] | None = None
    n_epochs: int | None = None
    pretrain_steps: int | None = None
    # The method's own options. This field and the later ones came with format 2.
    options: dict[str, Any] = field(default_factory=dict)
    learning_rate: float | None = None
    # How many sampled days a round replays, to estimate the time of a whole epoch.
    replay_days: int | None = None
    # "chronological", or None for days at random.
    split: str | None = None
    # Seeds the network and its batches where `seed`, which also fixes the data, does not.
    training_seed: int | None = None

    # How pydantic checks a cell that was read from a file.
    __pydantic_config__: ClassVar[Any] = {"strict": True, "revalidate_instances": "always"}

    @cached_property
    def key(self) -> str:
        """A digest of the fields, the same in any process and after a trip through JSON."""
        values = self.stored() | {"regularization_eps": float(self.regularization_eps)}
        # Checkpoints are named by this key, so a field that is newer and unused must not move it.
        names = list(values)
        for name in names[names.index("options") :]:
            if values[name] in (None, {}):
                del values[name]
        text = json.dumps(values, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def network_seed(self) -> int:
        return self.seed if self.training_seed is None else self.training_seed

    def stored(self) -> Row:
        """The fields as a results folder holds them, with a digest in place of each local path."""
        values = asdict(self)
        return values | {name: hide_paths(values[name]) for name in ("solver_args", "options")}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cell) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Cell:
        """The cell that a row, or an entry of a plan, describes."""
        values = {f.name: row[f.name] for f in fields(cls) if f.name in row}
        for name in ("size", "days"):
            if isinstance(values.get(name), list):
                values[name] = tuple(values[name])
        return cls(**values)
