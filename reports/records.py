"""Cells joined to their rows: what each is called, what it measured, and which are alike."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from reports.cell import Cell, Row
from reports.store import Results

__all__ = [
    "METHODS",
    "Record",
    "Settings",
    "describe",
    "group",
    "load",
    "machine_names",
    "select",
    "solver_name",
    "varying",
]

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
Settings = tuple[tuple[str, str], ...]

METHODS = {"diffapqp": "DiffAPQP", "cvxpylayers": "CvxpyLayers", "cvxpy": "CVXPY"}
SOLVERS = {"auto": "auto", "clarabel": "Clarabel", "gurobi": "Gurobi", "moreau": "Moreau"}
EPOCH_PARTS = ("nn_forward_s", "opt_forward_s", "opt_backward_s", "nn_backward_s", "validation_s")


@dataclass(frozen=True, eq=False)
class Record:
    """A planned cell with its row, which is empty while the cell has not run."""

    cell: Cell
    row: Row
    # Equal for two records only if their hardware and package versions are.
    machine: str
    # Tells apart cells that differ in nothing else that a label or a setting shows.
    suffix: str = ""

    @property
    def status(self) -> str:
        return self.row.get("status", "missing")

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def synthetic(self) -> bool:
        return any("synthetic" in note for note in self.row.get("notes") or ())

    @property
    def label(self) -> str:
        """The method and its options, as in "DiffAPQP SCS WU reduced"."""
        cell = self.cell
        words = [
            METHODS.get(cell.method, cell.method),
            solver_name(cell.solver),
            (cell.mode or "").upper(),
            cell.backward if cell.method == "diffapqp" else "",
            f"reg. {cell.regularization_eps:g}" if cell.regularization_eps else "",
            self.suffix,
        ]
        return " ".join(word for word in words if word)

    @cached_property
    def settings(self) -> Settings:
        """What two records must share before they enter one mean or one ratio."""
        cell = self.cell
        values = {
            "loss": cell.loss if cell.backward else "none (forward only)",
            "size": cell.size and "/".join(map(str, cell.size)),
            "hours": cell.hours,
            "days": cell.days and "/".join(map(str, cell.days)),
            "epochs": cell.n_epochs,
            "pre-training steps": cell.pretrain_steps,
            "batch": cell.batch,
            "cores": cell.cores,
            "seed": cell.seed,
            "inputs": ", ".join(f"{role}={name}" for role, name in sorted(cell.inputs.items())),
            "machine": self.machine,
        }
        return tuple((name, str(v)) for name, v in values.items() if v is not None and v != "")

    @property
    def task(self) -> str:
        return self.cell.setting or self.cell.problem

    @property
    def conditions(self) -> tuple[str, Settings]:
        return self.task, self.settings

    @property
    def epochs(self) -> list[dict[str, Any]]:
        return self.row.get("epochs") or []

    def samples(self, metric: str) -> np.ndarray:
        """Every raw figure of one metric: by repeat, by training epoch or by sample."""
        if metric not in self._metrics:
            figures = self.row.get(metric)
            return _array(figures if isinstance(figures, list) else [figures])
        return self._metrics[metric]

    def centre(self, samples: np.ndarray) -> Any:
        """Epochs do different work, so they are averaged. Repeats take the robust median."""
        return (np.mean if self.cell.setting else np.median)(samples, axis=-1)

    def value(self, metric: str) -> float | None:
        samples = self.samples(metric)
        return float(self.centre(samples)) if samples.size else None

    def worst(self, metric: str) -> float | None:
        samples = self.samples(metric)
        return float(samples.max()) if samples.size else None

    def blurred(self, metric: str) -> bool:
        """Whether the figure is below the resolution of its measurement."""
        return metric == "peak_memory_bytes" and bool(self.row.get("memory_below_resolution"))

    def cosine(self, parameter: str, references: Iterable[str]) -> float | None:
        """The lowest mean cosine between one parameter's gradient and the given references."""
        means = (self.row.get("cosine") or {}).get(parameter) or {}
        return min(
            (means[name] for name in references if means.get(name) is not None), default=None
        )

    @cached_property
    def _metrics(self) -> dict[str, np.ndarray]:
        if self.cell.setting:
            # The first epoch only evaluates, and one that resumed a run could not start warm.
            timed = [epoch for epoch in self.epochs[1:] if not epoch.get("warm_starts_lost")]
            parts = {
                key: _array([epoch.get(key) for epoch in timed])
                for key in (*EPOCH_PARTS, "mean_cores")
            }
            return parts | {
                "forward": parts["opt_forward_s"],
                "backward": parts["opt_backward_s"],
                "total": _array([sum(e.get(k) or 0 for k in EPOCH_PARTS) for e in timed]),
            }
        forward, backward, cpu = (
            _array(self.row.get(key) or []) for key in ("forward_s", "backward_s", "cpu_s")
        )
        total = forward + backward if backward.size == forward.size else forward
        cores = cpu / total if cpu.size == total.size and total.all() else _array([])
        return {"forward": forward, "backward": backward, "total": total, "mean_cores": cores}


def load(results: Results) -> dict[str, list[Record]]:
    """Each experiment's records. A row that no experiment lists is superseded, and left out."""
    planned = dict.fromkeys(cell for cells in results.experiments.values() for cell in cells)
    machines = machine_names(results)
    measured = {
        cell: Record(cell, row, machines.get(str(row.get("environment")), "an unrecorded machine"))
        for cell, row in results.rows.items()
        if cell in planned
    }
    # A cell that has not run is shown beside those that it would be compared with.
    homes = {Record(cell, {}, "").conditions: r.machine for cell, r in measured.items()}
    default = next(iter(homes.values()), "not yet run")
    missing = {
        cell: Record(cell, {}, homes.get(Record(cell, {}, "").conditions, default))
        for cell in planned
        if cell not in measured
    }
    records = measured | missing
    for twins in group(records.values(), lambda r: (r.conditions, r.label)).values():
        if len(twins) > 1:
            for number, twin in enumerate(twins, start=1):
                records[twin.cell] = replace(twin, suffix=f"({number})")
    return {
        name: [records[cell] for cell in dict.fromkeys(cells)]
        for name, cells in results.experiments.items()
    }


def select(records: Iterable[Record], keys: Mapping[str, Any]) -> list[Record]:
    """The records whose cells have these values. A list means any of; text may hold a `*`."""

    def matches(value: Any, wanted: Any) -> bool:
        if isinstance(wanted, list):
            return any(matches(value, one) for one in wanted)
        return fnmatchcase(value or "", wanted) if isinstance(wanted, str) else value == wanted

    return [r for r in records if all(matches(getattr(r.cell, k), v) for k, v in keys.items())]


def group(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def varying(records: Sequence[Record]) -> list[str]:
    """The settings in which two records of one problem differ, and which a label must show."""
    names = []
    for alike in group(records, lambda r: r.task).values():
        settings = [dict(s) for s in {r.settings: None for r in alike}]
        names += [k for s in settings for k in s if s[k] != settings[0].get(k)]
        names += [k for k in settings[0] if any(k not in s for s in settings)]
    return list(dict.fromkeys(names))


def describe(records: Sequence[Record]) -> str:
    """The sizes, machine and data behind an output, for its caption."""
    values = group(dict.fromkeys(pair for r in records for pair in r.settings), lambda p: p[0])
    parts = [
        f"{'variables/inequalities/equalities' if name == 'size' else name} "
        + " or ".join(value for _, value in pairs[:4])
        + (" and others" if len(pairs) > 4 else "")
        for name, pairs in sorted(values.items(), key=lambda item: item[0] == "machine")
    ]
    synthetic = "Grid profiles are synthetic data. " if any(r.synthetic for r in records) else ""
    text = "; ".join(parts)
    return f"{synthetic}{text[:1].upper()}{text[1:]}."


def solver_name(solver: str) -> str:
    return SOLVERS.get(solver, solver.upper())


def machine_names(results: Results) -> dict[str, str]:
    """A distinct name for each environment."""
    several = len(results.environments) > 1
    return {
        key: f"#{number} " * several + f"{entry.get('cpu')} ({entry.get('cores')} cores)"
        for number, (key, entry) in enumerate(results.environments.items(), start=1)
    }


def _array(figures: Iterable[float | None]) -> np.ndarray:
    return np.array([figure for figure in figures if figure is not None], dtype=float)
