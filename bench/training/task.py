"""What a training cell asks for, and the work on it that every method shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import psutil
import torch

from bench.methods import find
from bench.model import Sizes
from bench.training import checkpoint
from bench.training.audit import Audit
from bench.training.chain import Chain
from bench.training.choices import DISPATCHES, SETTINGS, users_function
from bench.training.data import Data, Split, split_days
from bench.training.dispatch import built_in_dispatch, users_dispatch
from bench.training.forecaster import Forecaster, Scaled, UsersForecaster
from bench.training.loop import LEARNING_RATE, Trainer
from bench.training.oracle import Oracle, as_arrays
from bench.training.pretraining import pretrain
from generators import DispatchFiles, InputError
from generators.catalogue import DEFAULT_HOURS
from generators.power import load_system, tightened
from reports.cell import Cell

__all__ = ["Task"]

# Generous bytes that one day holds in the network until its backward pass, for each hour and bus.
NETWORK_BYTES = 6_000
# The fields of a cell that decide the course of its training, whatever the method.
COURSE = ("setting", "days", "batch", "pretrain_steps", "regularization_eps", "learning_rate")


@dataclass(frozen=True)
class Task:
    """`pretrained`, `truth` and `sizes` are made once for a folder."""

    cell: Cell
    folder: Path
    data: Data
    # The days of `data` that fine-tuning uses.
    days: Split
    make_forecaster: Callable[[Data], Scaled]
    oracle: Oracle

    @classmethod
    def of(cls, cell: Cell, folder: Path, files: DispatchFiles, paths: Mapping[str, Path]) -> Task:
        """`paths` leads from the labels in the cell's `inputs` to the user's Python files."""
        steps = cell.pretrain_steps
        if cell.setting not in SETTINGS:
            raise InputError(f"The setting must be {' or '.join(SETTINGS)}: {cell.setting!r}.")
        if steps is None or steps < 0 or min(cell.n_epochs or 0, cell.batch) < 1:
            raise InputError(
                "Training needs an epoch, a day in each batch, and pre-training steps."
            )
        if cell.replay_days and cell.n_epochs == 1:
            raise InputError("A replay needs two epochs or more, since the first only evaluates.")
        system, hours = load_system(files, cell.seed), cell.hours or DEFAULT_HOURS
        split = split_days(system.n_days, hours, cell.seed, cell.days)
        if own := users_function(cell, "dispatch", paths):
            dispatch = users_dispatch(*own, system.grid, hours)
        elif cell.problem in DISPATCHES:
            system = tightened(system) if "-tight" in cell.problem else system
            dispatch = built_in_dispatch(cell.problem, system.grid, hours)
        else:
            raise InputError(f"Training needs one of {', '.join(DISPATCHES)}: {cell.problem!r}.")
        if cell.setting != "closed-loop":
            del dispatch["rd"]
        own, data = users_function(cell, "forecaster", paths), Data(system, hours, split)
        make = UsersForecaster.maker(*own) if own else Forecaster.for_data
        oracle = Oracle(data, dispatch, cell.regularization_eps)
        return cls(cell, folder, data, split.first(cell.days or split.sizes), make, oracle)

    def stored(self, name: str, roles: tuple[str, ...], **depends_on: Any) -> Path:
        """The file that is common to all cells with this data, these user's files and fields."""
        cell, ignored = self.cell, {"method", "forecaster", "dispatch"}.difference(roles)
        inputs = {role: label for role, label in cell.inputs.items() if role not in ignored}
        problem = cell.problem if "dispatch" in roles else "ed"
        common = Cell(problem, hours=cell.hours, seed=cell.seed, inputs=inputs, **depends_on)
        return self.folder / "training" / f"{common.key}-{name}.pt"

    def of_the_course(self, name: str, **depends_on: Any) -> Path:
        """The file that is common to all methods that train as this cell does."""
        fields = {field: getattr(self.cell, field) for field in COURSE}
        return self.stored(name, ("forecaster", "dispatch"), **fields, **depends_on)

    @cached_property
    def truth(self) -> dict[str, Any]:
        days = self.days
        return checkpoint.load_or_make(
            self._of_the_dispatch("true-costs"),
            lambda: self.oracle.true_dispatch(days.train + days.validation + days.test),
        )

    @cached_property
    def perfect_cost(self) -> float:
        """The mean over the test days of what the closed loop pays with a perfect forecast."""

        def make() -> dict[str, Any]:
            costs = [self.oracle.perfect_cost(d, self.truth["costs"][d]) for d in self.days.test]
            return {"mean": sum(costs) / len(costs)}

        return checkpoint.load_or_make(self._of_the_dispatch("perfect-cost"), make)["mean"]

    @cached_property
    def sizes(self) -> dict[str, Sizes]:
        def make() -> dict[str, Any]:
            return {
                name: (
                    # By position, since CVXPY numbers unnamed variables anew in each process.
                    [torch.tensor(each) for each in sizes.variables.values()],
                    torch.tensor(sizes.rows),
                    sizes.cost,
                )
                for name, sizes in self.oracle.sizes(self.days.train[0]).items()
            }

        kept = checkpoint.load_or_make(self._of_the_dispatch(f"sizes-{self.cell.setting}"), make)
        sizes = {}
        for name, (variables, rows, cost) in kept.items():
            names = [each.name() for each in self.oracle.dispatch[name].problem.variables()]
            sizes[name] = Sizes(
                as_arrays(dict(zip(names, variables, strict=True))), rows.numpy(), cost
            )
        return sizes

    @cached_property
    def pretrained(self) -> dict[str, Any]:
        cell, steps = self.cell, self.cell.pretrain_steps
        return checkpoint.load_or_make(
            self.stored(
                "pretrained", ("forecaster",), days=self.data.split.sizes, pretrain_steps=steps
            ),
            lambda: pretrain(self.data, steps or 0, cell.seed, self.make_forecaster),
        )

    def prepare(self) -> None:
        # The dispatch comes first: one that cannot be solved should not wait for pre-training.
        _ = self.sizes, self.truth, "rd" in self.oracle.dispatch and self.perfect_cost
        _ = self.pretrained

    def part_size(self, memory_bytes: float | None) -> int:
        """As many of a batch's days as half the memory holds, in equal parts."""
        cell, data, grid = self.cell, self.data, self.data.system.grid
        branches, buses = grid.network.incidence.shape
        coefficients = branches * (2 * len(grid.units.bus) + sum(data.sites.values()))
        layers = len(self.oracle.dispatch) * find(cell.method).training_bytes * coefficients
        each = data.hours * (NETWORK_BYTES * buses + layers)
        room = (memory_bytes or psutil.virtual_memory().available) / 2
        parts = -(-cell.batch // max(1, int(room / each)))
        return -(-cell.batch // parts)

    def start(self, saved: dict[str, Any] | None) -> tuple[Scaled, torch.optim.Optimizer]:
        """The forecaster and its optimiser, as a checkpoint left them or as pre-trained."""
        model = self.make_forecaster(self.data)
        model.load_state_dict((saved or self.pretrained)["weights"])
        optimiser = torch.optim.Adam(model.parameters(), self.cell.learning_rate or LEARNING_RATE)
        if saved:
            optimiser.load_state_dict(saved["optimiser"])
        return model, optimiser

    def audit(self, suspects: dict[str, Any]) -> Audit:
        return Audit(self.oracle, self.sizes, suspects)

    @contextmanager
    def trainer(
        self, start: tuple[Scaled, torch.optim.Optimizer], audit: Audit, part_size: int
    ) -> Iterator[Trainer]:
        """Builds the method's layers, and closes them."""
        chain = Chain(self.cell, self.data, self.oracle.dispatch, self.truth["costs"])
        with closing(chain):
            yield Trainer(*start, chain, audit, part_size)

    def _of_the_dispatch(self, name: str) -> Path:
        eps = self.cell.regularization_eps
        return self.stored(name, ("dispatch",), days=self.days.sizes, regularization_eps=eps)
