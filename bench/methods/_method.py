"""What a method's class declares about itself, with a default for all that it leaves out."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from bench.cells import problem_inputs
from bench.sources import version
from generators import InputError
from reports.cell import Cell, Row

# The solver of a method that offers no choice.
_OWN_SOLVER = "auto"


@dataclass(frozen=True)
class Settings:
    """How a method is to run: the second argument of its constructor.

    Attributes:
        problem: The problem's name.
        cores: How many cores the method may use.
        batch: The number of samples in a full batch. In training, some are smaller.
        options: The method's own defaults, with the user's `--options` laid over them.
        solver: One of the method's `solvers`, or "auto" if it declares none.
        mode: One of its `modes`, or None. See `warm`.
        backward: One of its `passes`, or None if no gradient is wanted.
        regularization_eps: The weight of the regulariser, which is already in the problem's cost
            unless the method declares `regularizes`.
    """

    problem: str
    cores: int
    batch: int
    options: dict[str, Any]
    solver: str
    mode: str | None
    backward: str | None
    regularization_eps: float

    @property
    def warm(self) -> bool:
        """Whether a sample should start from the answer that its id had last."""
        return self.mode in ("ws", "wu")

    @classmethod
    def of(cls, cell: Cell) -> Settings:
        values = {each.name: getattr(cell, each.name) for each in fields(cls)}
        # Copied through JSON, so that a method that edits its options cannot edit the cell.
        return cls(**values | {"options": json.loads(json.dumps(cell.solver_args | cell.options))})


@dataclass(frozen=True)
class Method:
    """From `label` on, each field is the class's attribute of that name, if it has one."""

    name: str
    factory: Callable[[Any, Settings], Any]
    # For a method that is not built in: its file, and that file's name with a digest.
    path: Path | None = None
    source: str | None = None

    label: str = ""
    # As "#rrggbb". Without one, the report chooses.
    colour: str | None = None
    # Distributions whose versions are recorded. If one is missing, `install` says how to get it.
    packages: Sequence[str] = ()
    install: str = ""
    # Modules for the fork server to import once. They must start no thread.
    preload: Sequence[str] = ()

    # The values of --solver with their labels, of --mode and of --backward.
    solvers: Mapping[str, str] = field(default_factory=dict)
    default_solvers: Sequence[str] = ()
    takes_cvxpy_solvers: bool = False
    modes: Sequence[str] = ()
    passes: Sequence[str] = ("default",)
    # Its places on the leaderboard: each may give a `solver`, a `backward` and `options`.
    entries: Sequence[Mapping[str, Any]] | None = None
    # The spellings of a problem that suit it, which the leaderboard then runs instead.
    spellings: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # Solvers whose gradients every other cell reports a cosine with, as the paper does.
    baselines: Sequence[str] = ()

    # Whether it applies `regularization_eps` itself. If not, its problem has the term already.
    regularizes: bool = False
    # Generous bytes that a sample holds until its backward pass, for each matrix coefficient.
    training_bytes: int = 2_000

    # Functions of the settings: its options, why it cannot run, the words that follow its label,
    # and the changes that turn a combination that it lacks into the nearest one that it has.
    defaults: Callable[[Settings], dict[str, Any]] | None = None
    skip: Callable[[Settings], str | None] | None = None
    variant: Callable[[Settings], str] | None = None
    nearest: Callable[[Settings], dict[str, Any]] | None = None
    # Whether it promises exact answers, so that an inexact solution or gradient is wrong too.
    exact: Callable[[Settings], bool] | None = None

    @classmethod
    def of(
        cls, name: str, factory: Any, path: Path | None = None, source: str | None = None
    ) -> Method:
        if not isinstance(factory, type) or not any("__call__" in vars(c) for c in factory.mro()):
            raise InputError(
                f"The method {name} must be a class with __init__(problem, settings) and "
                "__call__(params, ids)."
            )
        declared: dict[str, Any] = {"label": factory.__name__}
        for each in fields(cls)[4:]:
            if (value := getattr(factory, each.name, None)) is not None:
                declared[each.name] = _checked(name, each.name, str(each.type), value)
        if isinstance(solvers := declared.get("solvers"), list | tuple):
            declared["solvers"] = {solver: solver for solver in solvers}
        return cls(name, factory, path, source, **declared)

    def variants(
        self,
        solvers: Sequence[str] | None = None,
        modes: Sequence[str] | None = None,
        passes: Sequence[str | None] | None = None,
    ) -> Iterator[dict[str, Any]]:
        """A cell's fields for each combination. Of a choice that it lacks, it takes its own."""
        own_solvers = self.default_solvers or list(self.solvers)[:1] or [_OWN_SOLVER]
        own_mode = "wu" if "wu" in self.modes else next(iter(self.modes), None)
        own_pass = next(iter(self.passes), None)
        for solver, mode, backward in itertools.product(
            solvers if solvers and self.solvers else own_solvers,
            modes if modes and self.modes else [own_mode],
            [p if p is None or p in self.passes else own_pass for p in passes or [own_pass]],
        ):
            chosen: dict[str, Any] = {"solver": solver, "mode": mode, "backward": backward}
            if self.nearest:
                chosen |= self._ask(self.nearest, Cell("", **chosen))
            yield {"method": self.name, **chosen}

    def completed(self, cell: Cell) -> Cell:
        """The cell with this method's default options, and with its file among the inputs."""
        inputs = problem_inputs(cell) | ({"method": self.source} if self.source else {})
        cell = replace(cell, solver_args={}, inputs=inputs)
        if self.defaults is None:
            return cell
        defaults = self._ask(self.defaults, replace(cell, options={}))
        (stored,) = _as_stored(self.name, "the result of `defaults`", [defaults])
        return replace(cell, solver_args=stored)

    def missing(self) -> str | None:
        """Why the method cannot run here at all."""
        absent = [package for package in self.packages if version(package) is None]
        if not absent:
            return None
        return f"{absent[0]} is not installed: {self.install or 'pip install ' + ' '.join(absent)}"

    def skip_reason(self, cell: Cell) -> str | None:
        """Why a cell cannot run, as far as that is known without loading a solver."""
        if reason := self.missing() or (self.skip and self._ask(self.skip, cell)):
            return str(reason)
        if self.solvers and not self.takes_cvxpy_solvers and cell.solver not in self.solvers:
            return f"{self.label} runs with {', '.join(self.solvers)}, not with {cell.solver}"
        if cell.mode not in (None, "cs", *self.modes):
            return f"{self.label} has no mode {cell.mode}"
        if cell.backward not in (None, *self.passes):
            return f"{self.label} has no '{cell.backward}' backward pass"
        if cell.backward == "value" and cell.loss == "linear":
            return "the value layer differentiates the optimal value, so it has no linear loss"
        return None

    def is_baseline(self, cell: Cell) -> bool:
        """Whether other timed cells give their cosines with this one, under its solver's name."""
        plain = cell.backward == "default" and cell.mode in (None, "cs") and not cell.options
        return plain and cell.solver in self.baselines

    def claims_exact(self, cell: Cell) -> bool:
        return bool(self.exact and self._ask(self.exact, cell))

    def look(self, cell: Cell) -> Row:
        """What a row carries so that a report can name and draw it without knowing the method."""
        if self.variant:
            variant = str(self._ask(self.variant, cell))
        else:
            words = [self.solvers.get(cell.solver, cell.solver.upper()) if self.solvers else None]
            words.append(cell.mode and cell.mode.upper())
            words.append(cell.backward if len(self.passes) > 1 else None)
            variant = " ".join(word for word in words if word)
        look: Row = {"label": self.label, "variant": variant, "colour": self.colour}
        if self.source:
            look["packages"] = {package: version(package) for package in self.packages}
        return look

    def _ask(self, function: Callable[[Settings], Any], cell: Cell) -> Any:
        try:
            return function(Settings.of(cell))
        except Exception as error:
            raise InputError(
                f"The method {self.name} failed in {function.__name__}(settings), which must be "
                f"a staticmethod: {type(error).__name__}: {error}"
            ) from error


def _as_stored(method: str, what: str, values: Any) -> list[dict[str, Any]]:
    """Options are part of a cell, which must equal itself after a trip through the results."""
    try:
        return [dict(**each) for each in json.loads(json.dumps(values, allow_nan=False))]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The method {method}: {what} must be a dict of texts, finite numbers, lists and dicts."
        ) from error


def _checked(method: str, name: str, kind: str, value: Any) -> Any:
    """Catch the slips that would otherwise surface much later, such as a text for a list."""
    if name == "entries":
        return _as_stored(method, "each of `entries`", value)
    expected = None
    if name == "colour" and not re.fullmatch("#[0-9A-Fa-f]{6}", str(value)):
        expected = 'a text such as "#0072B2"'
    elif kind == "str" and not isinstance(value, str):
        expected = "a text"
    elif kind.startswith(("Sequence", "Mapping")) and not isinstance(value, list | tuple | dict):
        expected = "a list or tuple" if kind.startswith("Sequence") else "a dict"
    elif kind.startswith("Callable") and not callable(value):
        expected = "a staticmethod that takes the settings"
    if expected:
        raise InputError(f"The method {method}: `{name}` must be {expected}, not {value!r}.")
    return value
