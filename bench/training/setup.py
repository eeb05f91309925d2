"""A training cell's data, dispatch and forecaster, and the work that every method shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import psutil
import torch

from bench.methods import find
from bench.model import Sizes
from bench.training import checkpoint
from bench.training.data import Data, Profiles, Split, split_days
from bench.training.dispatch import DispatchLoss, built_in_dispatch, users_dispatch
from bench.training.exact import AnswerCheck, ExactDispatch, as_arrays
from bench.training.forecaster import Forecaster, ScaledForecaster, UsersForecaster
from bench.training.loop import LEARNING_RATE, Trainer
from bench.training.pretraining import pretrain
from generators import DEFAULT_HOURS, DispatchFiles
from generators.power import Variant, load_system
from reports.cell import OURS, Cell

# Generous bytes that one day holds in the network until its backward pass, for each hour and bus.
NETWORK_BYTES = 6_000
# The fields of a cell that decide how its training goes, whatever the method.
SCHEDULE = ("setting", "days", "batch", "pretrain_steps", "regularization_eps", "learning_rate")


def with_exact_layer(cell: Cell) -> Cell:
    backward = "direct" if cell.setting == "closed-loop" else "value"
    cell = replace(cell, method=OURS, solver="auto", mode="wu", backward=backward)
    return replace(cell, solver_args={}, options={})


@dataclass(frozen=True)
class Setup:
    """Each cached property is computed once for a results folder, and stored there."""

    cell: Cell
    folder: Path
    data: Data
    # The days of `data` that fine-tuning uses.
    days: Split
    make_forecaster: Callable[[Data], ScaledForecaster]
    exact: ExactDispatch

    @classmethod
    def of(
        cls,
        cell: Cell,
        folder: Path,
        files: DispatchFiles,
        own_forecaster: tuple[Path, str] | None,
        own_dispatch: tuple[Path, str] | None,
    ) -> Setup:
        """The user's own forecaster and dispatch are each a file and a function's name."""
        system, hours = load_system(files, cell.seed), cell.hours or DEFAULT_HOURS
        order = {"lagged": system.n_lagged > 0, "chronological": cell.split == "chronological"}
        split = split_days(system.n_days, hours, cell.seed, cell.days, **order)
        if own_dispatch:
            dispatch = users_dispatch(*own_dispatch, system.grid, hours)
        else:
            variant = Variant.named(cell.problem)
            system = variant.system(system)
            dispatch = built_in_dispatch(variant, system.grid, hours)
        if cell.setting != "closed-loop":
            del dispatch["rd"]
        make = UsersForecaster.maker(*own_forecaster) if own_forecaster else Forecaster.for_data
        data = Data(system, hours, split)
        exact = ExactDispatch(data, dispatch, cell.regularization_eps)
        return cls(cell, folder, data, split.first(cell.days or split.sizes), make, exact)

    def shared_file(self, name: str, roles: tuple[str, ...], **depends_on: Any) -> Path:
        """The file that is common to all cells with this data, these user's files and fields."""
        cell, ignored = self.cell, {"method", "forecaster", "dispatch"}.difference(roles)
        inputs = {role: label for role, label in cell.inputs.items() if role not in ignored}
        problem = cell.problem if "dispatch" in roles else "ed"
        depends_on["split"] = cell.split
        if "forecaster" in roles:
            depends_on["training_seed"] = cell.training_seed
        common = Cell(problem, hours=cell.hours, seed=cell.seed, inputs=inputs, **depends_on)
        # Older files hold weights for other lagged features, and the costs of another split.
        suffix = "-lagged" if self.data.system.n_lagged else ""
        return self.folder / "training" / f"{common.key}-{name}{suffix}.pt"

    def schedule_file(self, name: str) -> Path:
        """The file that is common to all methods that train as this cell does."""
        fields = {field: getattr(self.cell, field) for field in SCHEDULE}
        return self.shared_file(name, ("forecaster", "dispatch"), **fields)

    @property
    def weights_file(self) -> Path:
        """Of the cell's fine-tuned forecaster."""
        return self.folder / "training" / f"{self.cell.key}-forecaster.pt"

    @cached_property
    def true_dispatch(self) -> dict[str, Any]:
        days = self.days
        return checkpoint.load_or_make(
            self._dispatch_file("true-costs"),
            lambda: self.exact.true_dispatch(days.train + days.validation + days.test),
        )

    @cached_property
    def perfect_cost(self) -> float:
        """The mean over the test days of what the closed loop pays with a perfect forecast."""

        def make() -> dict[str, Any]:
            costs = [
                self.exact.perfect_cost(d, self.true_dispatch["costs"][d]) for d in self.days.test
            ]
            return {"mean": sum(costs) / len(costs)}

        return checkpoint.load_or_make(self._dispatch_file("perfect-cost"), make)["mean"]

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
                for name, sizes in self.exact.sizes(self.days.train[0]).items()
            }

        kept = checkpoint.load_or_make(self._dispatch_file(f"sizes-{self.cell.setting}"), make)
        sizes = {}
        for name, (variables, rows, cost) in kept.items():
            names = [each.name() for each in self.exact.dispatch[name].problem.variables()]
            sizes[name] = Sizes(
                as_arrays(dict(zip(names, variables, strict=True))), rows.numpy(), cost
            )
        return sizes

    @cached_property
    def pretrained(self) -> dict[str, Any]:
        cell, steps = self.cell, self.cell.pretrain_steps
        return checkpoint.load_or_make(
            self.shared_file(
                "pretrained", ("forecaster",), days=self.data.split.sizes, pretrain_steps=steps
            ),
            lambda: pretrain(self.data, steps or 0, cell.network_seed, self.make_forecaster),
        )

    @cached_property
    def recorded_forecasts(self) -> list[dict[int, Profiles]]:
        """For a replay: by epoch and day, in a whole run with the layer's exact solver."""
        cell, path = self.cell, self.schedule_file("forecasts")
        saved = checkpoint.load(path)
        epochs = saved["forecasts"] if saved else []
        if len(epochs) < (cell.n_epochs or 0):
            ours = replace(self, cell=with_exact_layer(cell))
            with ours.trainer(
                self.start(saved), self.answer_check({}), ours.part_size(None)
            ) as trainer:
                while len(epochs) < (cell.n_epochs or 0):
                    _, train, validation = trainer.epoch(len(epochs) + 1, self.days)
                    epochs.append(train.forecasts | validation.forecasts)
                    checkpoint.save(path, trainer.state() | {"forecasts": epochs})
        return epochs[: cell.n_epochs]

    def prepare(self) -> None:
        # The dispatch comes first: one that cannot be solved should not wait for pre-training.
        _ = self.sizes, self.true_dispatch, "rd" in self.exact.dispatch and self.perfect_cost
        _ = self.pretrained, self.cell.replay_days and self.recorded_forecasts

    def part_size(self, memory_bytes: float | None) -> int:
        """As many of a batch's days as half the memory holds, in equal parts."""
        cell, data, grid = self.cell, self.data, self.data.system.grid
        branches, buses = grid.network.incidence.shape
        coefficients = branches * (2 * len(grid.units.bus) + sum(data.sites.values()))
        layers = len(self.exact.dispatch) * find(cell.method).training_bytes * coefficients
        each = data.hours * (NETWORK_BYTES * buses + layers)
        room = (memory_bytes or psutil.virtual_memory().available) / 2
        parts = -(-cell.batch // max(1, int(room / each)))
        return -(-cell.batch // parts)

    def start(self, saved: dict[str, Any] | None) -> tuple[ScaledForecaster, torch.optim.Optimizer]:
        """The forecaster and its optimiser, as a checkpoint left them or as pre-trained."""
        model = self.make_forecaster(self.data)
        model.load_state_dict((saved or self.pretrained)["weights"])
        optimiser = torch.optim.Adam(model.parameters(), self.cell.learning_rate or LEARNING_RATE)
        if saved:
            optimiser.load_state_dict(saved["optimiser"])
        return model, optimiser

    def answer_check(self, least_feasible: dict[str, Any]) -> AnswerCheck:
        return AnswerCheck(self.exact, self.sizes, least_feasible)

    @contextmanager
    def trainer(
        self,
        start: tuple[ScaledForecaster, torch.optim.Optimizer],
        check: AnswerCheck,
        part_size: int,
    ) -> Iterator[Trainer]:
        """Builds the method's layers, and closes them."""
        loss = DispatchLoss(self.cell, self.data, self.exact.dispatch, self.true_dispatch["costs"])
        with closing(loss):
            yield Trainer(*start, loss, check, part_size)

    def _dispatch_file(self, name: str) -> Path:
        eps = self.cell.regularization_eps
        return self.shared_file(name, ("dispatch",), days=self.days.sizes, regularization_eps=eps)
