"""Cells joined to their results: what each is called, what it measured, and which are alike."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import cycle
from statistics import fmean, geometric_mean
from typing import Any, TypeVar

import numpy as np

from reports import format1
from reports.cell import Cell
from reports.result import ACCURATE, LEAST_COVERAGE, NOT_CHECKED, Result
from reports.store import Results

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
Settings = tuple[tuple[str, str], ...]

# The solvers whose names are not written in capitals.
SOLVERS = {
    "active_set": "active set",
    "auto": "auto",
    "clarabel": "Clarabel",
    "gurobi": "Gurobi",
    "moreau": "Moreau",
}
# For the methods that name no colour, from Paul Tol's palettes for colour-blind readers.
SPARE_COLOURS = ("#000000", "#56B4E9", "#999933", "#44AA99", "#EE3377", "#117733", "#777777")
# The makers of each named data set, whose licences ask for credit.
CREDITS = {
    "tx123bt": (
        "Load, solar and wind are from TX-123BT, by Jin Lu, Xingpeng Li and others (2023, CC BY "
        "4.0), rescaled to this grid. The paper's forecaster also sees its weather, which is "
        "missing from this data set."
    ),
    "rts-gmlc": "The grid, its profiles and their forecasts are RTS-GMLC, by DOE/NREL/ALLIANCE.",
}
EPOCH_PARTS = ("nn_forward_s", "opt_forward_s", "opt_backward_s", "nn_backward_s", "validation_s")
# The values that are taken once in each process, and the keys that list them by round.
_ONCE_A_ROUND = {"setup_s": "round_setup_s", "peak_memory_bytes": "round_peak_memory_bytes"}


@dataclass(frozen=True, eq=False)
class Record:
    """A planned cell with its result, whose status is "missing" while the cell has not run."""

    result: Result
    # Equal for two records only if their hardware and package versions are.
    machine: str
    # Tells apart cells that differ in nothing else that a label or a setting shows.
    suffix: str = ""

    @classmethod
    def of(cls, result: Result, machine: str = "") -> Record:
        """The record of a result of any format."""
        implied = format1.implied_style(result.cell) | format1.implied_facts(result)
        unstated = {key: value for key, value in implied.items() if getattr(result, key) is None}
        return cls(result.model_copy(update=unstated), machine)

    @property
    def cell(self) -> Cell:
        return self.result.cell

    @property
    def status(self) -> str:
        return self.result.status

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def synthetic(self) -> bool:
        return bool(self.result.synthetic)

    @property
    def method(self) -> str:
        """The method's name, as in "DiffAPQP"."""
        return self.result.label or self.cell.method.rpartition(":")[2]

    @cached_property
    def label(self) -> str:
        """The method and its options, as in "DiffAPQP SCS WU reduced"."""
        cell, variant = self.cell, self.result.variant
        if variant is None:
            backward = None if cell.backward == "default" else cell.backward
            variant = _words(solver_name(cell.solver), (cell.mode or "").upper(), backward)
        regulariser = f"reg. {cell.regularization_eps:g}" if cell.regularization_eps else ""
        return _words(self.method, variant, regulariser, self.suffix)

    @cached_property
    def settings(self) -> Settings:
        """What two records must share before they enter one mean or one ratio."""
        cell = self.cell
        inputs = sorted(item for item in cell.inputs.items() if item[0] != "method")
        values = {
            "dispatch": cell.problem if cell.setting else None,
            "loss": cell.loss if cell.backward else "none (forward only)",
            "size": cell.size and "/".join(map(str, cell.size)),
            "hours": cell.hours,
            "days": cell.days and "/".join(map(str, cell.days)),
            "split": cell.split,
            "days replayed": cell.replay_days,
            "epochs": cell.n_epochs,
            "pre-training steps": cell.pretrain_steps,
            "learning rate": cell.learning_rate,
            "batch": cell.batch,
            "cores": cell.cores,
            "seed": cell.seed,
            "repeated with seed": cell.training_seed,
            "inputs": ", ".join(f"{role}={name}" for role, name in inputs),
            "machine": self.machine,
        }
        return tuple((name, str(v)) for name, v in values.items() if v is not None and v != "")

    @property
    def workload(self) -> str:
        """The problem or, in training, the setting."""
        return self.cell.setting or self.cell.problem

    @property
    def warm(self) -> bool:
        return self.cell.mode not in (None, "cs")

    @property
    def conditions(self) -> tuple[str, Settings]:
        """Equal for the records that may be compared with each other."""
        return self.workload, self.settings

    @property
    def round_count(self) -> int:
        """How many rounds timed this cell."""
        return len(self.rounds("total"))

    def samples(self, metric: str) -> np.ndarray:
        """Every raw value of one metric: by repeat, by round, by training epoch or by sample."""
        return self._series(metric)[0]

    def rounds(self, metric: str) -> dict[Hashable, float]:
        """One value for each process, under a key that only the cells it took turns with share.

        Epochs do different work, so they are averaged. Repeats take the robust median.
        """
        centre = np.mean if self.cell.setting else np.median
        return {key: float(centre(values)) for key, values in self._by_round(metric).items()}

    def calls(self, metric: str) -> dict[Hashable, np.ndarray]:
        """Each round's repeats, in order. Empty for what is not timed call by call."""
        return self._by_round(metric) if metric in self._timings and not self.cell.setting else {}

    def value(self, metric: str) -> float | None:
        """The geometric mean over the rounds."""
        values = list(self.rounds(metric).values())
        if len(values) > 1 and min(values) > 0:
            return geometric_mean(values)
        return fmean(values) if values else None

    def worst(self, metric: str) -> float | None:
        samples = self.samples(metric)
        return float(samples.max()) if samples.size else None

    def losses(self, split: str) -> np.ndarray:
        """Each epoch's loss on the "train" or "validation" days."""
        return np.array([getattr(e, f"{split}_loss") for e in self.result.epochs or ()], float)

    def below_resolution(self, metric: str) -> bool:
        """Whether the value is below the resolution of its measurement."""
        return metric == "peak_memory_bytes" and bool(self.result.memory_below_resolution)

    @property
    def gradient_error(self) -> float | str | None:
        """The worst checked sample's, "not checked", or None for a cell without a gradient."""
        if self.cell.setting or not self.cell.backward or not self.result.measured:
            return None
        worst = self.worst("gradient_error")
        return NOT_CHECKED if worst is None else worst

    @property
    def unchecked_samples(self) -> int:
        return len(self.result.gradient_error or ()) - self.samples("gradient_error").size

    def cosine(self, parameter: str, references: Iterable[str]) -> float | None:
        """The lowest mean cosine between one parameter's gradient and the given references."""
        if self.result.gradient_coverage and self.gradient_error == NOT_CHECKED:
            return None
        means = (self.result.cosine or {}).get(parameter) or {}
        found = (means.get(name) for name in references)
        return min((mean for mean in found if mean is not None), default=None)

    def _by_round(self, metric: str) -> dict[Hashable, np.ndarray]:
        values, numbers = self._series(metric)
        turns = self.result.turns or ()
        return {
            (turns[n] if n < len(turns) else self, n): values[numbers == n]
            for n in dict.fromkeys(numbers.tolist())
        }

    def _series(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """A metric's values, and the round of each."""
        if metric in self._timings:
            values, numbers = self._timings[metric]
        elif metric in _ONCE_A_ROUND and (values := getattr(self.result, _ONCE_A_ROUND[metric])):
            numbers = list(range(len(values)))
        else:
            values = self._checked() if metric == "gradient_error" else getattr(self.result, metric)
            values = values if isinstance(values, list) else [values]
            numbers = [0] * len(values)
        found = np.array(values, dtype=float)
        known = ~np.isnan(found)
        return found[known], np.array(numbers, dtype=int)[known]

    def _checked(self) -> list[float | None]:
        """The errors of the samples that were compared, if enough of the batch was."""
        errors = self.result.gradient_error or []
        shares = self.result.gradient_coverage or [1.0] * len(errors)
        checked = [
            (error, share)
            for error, share in zip(errors, shares, strict=False)
            if error is not None and share is not None and share >= LEAST_COVERAGE
        ]
        enough = sum(share for _, share in checked) >= LEAST_COVERAGE * len(errors)
        # Too few samples cannot show that a gradient is accurate, but one can show that it is not.
        return [error for error, _ in checked if enough or error > ACCURATE]

    @cached_property
    def _timings(self) -> dict[str, tuple[Any, list[int]]]:
        result = self.result
        series: dict[str, Any]
        if self.cell.setting:
            # The first epoch only evaluates, and one that resumed a run could not start warm.
            # A replay lists neither.
            epochs = (result.epochs or [])[0 if self.cell.replay_days else 1 :]
            timed = [epoch for epoch in epochs if not epoch.warm_starts_lost]
            numbers = [epoch.round for epoch in timed]
            series = {k: [getattr(e, k) for e in timed] for k in (*EPOCH_PARTS, "mean_cores")}
            series |= {
                "forward": series["opt_forward_s"],
                "backward": series["opt_backward_s"],
                "total": [sum(getattr(e, part) or 0 for part in EPOCH_PARTS) for e in timed],
            }
        else:
            forward = result.forward_s or []
            numbers = result.round or [0] * len(forward)
            total = np.add(forward, result.backward_s or 0) if forward else np.array([])
            cpu = result.cpu_s if result.cpu_s and len(result.cpu_s) == len(forward) else []
            series = {
                "forward": forward,
                "backward": (result.backward_s or []) if forward else [],
                "total": total,
                "cpu_s": cpu,
                "mean_cores": cpu / total if cpu and total.all() else [],
            }
        return {name: (values, numbers[: len(values)]) for name, values in series.items()}


def load(results: Results) -> dict[str, list[Record]]:
    """Each experiment's records. A result that no experiment lists is superseded, and left out."""
    planned = dict.fromkeys(cell for cells in results.experiments.values() for cell in cells)
    machines = machine_names(results)
    measured = {
        cell: Record.of(result, machines.get(str(result.environment), "an unrecorded machine"))
        for cell, result in results.by_cell.items()
        if cell in planned
    }
    # A cell that has not run is shown beside those that it would be compared with, and is
    # called what its method's other cells are.
    homes = {replace(r, machine="").conditions: r.machine for r in measured.values()}
    default = next(iter(homes.values()), "not yet run")
    names = {c.method: (r.result.label, r.result.colour) for c, r in measured.items()}
    variants = {_variant(cell): r.result.variant for cell, r in measured.items()}
    spellings = {cell.problem: r.result.spelling_of for cell, r in measured.items()}
    records = dict(measured)
    for cell in (cell for cell in planned if cell not in measured):
        label, colour = names.get(cell.method, (None, None))
        facts = {
            "variant": variants.get(_variant(cell)),
            "spelling_of": spellings.get(cell.problem),
        }
        missing = Record.of(Result.of(cell, "missing", label=label, colour=colour, **facts))
        records[cell] = replace(missing, machine=homes.get(missing.conditions, default))
    taken = {record.result.colour for record in records.values()}
    spare = cycle([colour for colour in SPARE_COLOURS if colour not in taken] or SPARE_COLOURS)
    plain = (record for record in list(records.values()) if not record.result.colour)
    for alike, colour in zip(group(plain, lambda r: r.cell.method).values(), spare, strict=False):
        for r in alike:
            records[r.cell] = replace(r, result=r.result.model_copy(update={"colour": colour}))
    for twins in group(records.values(), lambda r: (r.conditions, r.label)).values():
        if len(twins) > 1:
            for twin, suffix in zip(twins, _suffixes([twin.cell for twin in twins]), strict=True):
                records[twin.cell] = replace(twin, suffix=suffix)
    return {
        name: [records[cell] for cell in dict.fromkeys(cells)]
        for name, cells in results.experiments.items()
    }


def _variant(cell: Cell) -> Hashable:
    return cell.method, cell.solver, cell.mode, cell.backward, repr(cell.options)


def _suffixes(twins: Sequence[Cell]) -> list[str]:
    """The options in which cells of one label differ or, if those do not tell, their numbers."""
    options = [
        ({"mode": cell.mode} if cell.mode else {}) | cell.solver_args | cell.options
        for cell in twins
    ]
    texts = [
        ", ".join(f"{k}={v}" for k, v in own.items() if any(o.get(k) != v for o in options))
        for own in options
    ]
    if len(set(texts)) < len(texts) or max(map(len, texts)) > 40:
        texts = [str(number + 1) for number in range(len(twins))]
    return [text and f"({text})" for text in texts]


def select(records: Iterable[Record], keys: Mapping[str, Any]) -> list[Record]:
    """The records whose cells have these values. A list means any of; text may hold a `*`."""

    def matches(value: Any, wanted: Any) -> bool:
        if isinstance(wanted, list):
            return any(matches(value, one) for one in wanted)
        return fnmatchcase(value or "", wanted) if isinstance(wanted, str) else value == wanted

    return [r for r in records if all(matches(getattr(r.cell, k), v) for k, v in keys.items())]


def group(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    """The items under their keys, both in the order in which they first appear."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def comparable(records: Iterable[Record]) -> list[list[Record]]:
    """The records in groups of one workload and one set of settings."""
    return list(group(records, lambda record: record.conditions).values())


def varying(records: Sequence[Record]) -> list[str]:
    """The settings in which two records of one problem differ, and which a label must show."""
    names = []
    for alike in group(records, lambda r: r.workload).values():
        settings = [dict(s) for s in {r.settings: None for r in alike}]
        names += [k for s in settings for k in s if s[k] != settings[0].get(k)]
        names += [k for k in settings[0] if any(k not in s for s in settings)]
    return list(dict.fromkeys(names))


def describe(records: Sequence[Record]) -> str:
    """The sizes, machine and data behind an output, for its caption."""
    # A digest means nothing to a reader, and a problem's own file is named elsewhere.
    shown = (
        (
            name,
            re.sub(r"@[0-9a-f]+", "", value).replace(f"problem={r.cell.problem}", "").strip(", "),
        )
        for r in records
        for name, value in r.settings
    )
    values = group(dict.fromkeys(pair for pair in shown if pair[1]), lambda pair: pair[0])
    parts = [
        f"{'variables/inequalities/equalities' if name == 'size' else name} "
        + " or ".join(value for _, value in pairs[:4])
        + (" and others" if len(pairs) > 4 else "")
        for name, pairs in sorted(values.items(), key=lambda item: item[0] == "machine")
    ]
    synthetic = "Grid profiles are synthetic data. " if any(r.synthetic for r in records) else ""
    if rounds := sorted({r.round_count for r in records if r.ok} - {0}):
        count = " to ".join(map(str, dict.fromkeys([rounds[0], rounds[-1]])))
        parts.insert(-1, "one process a cell" if rounds == [1] else f"{count} rounds")
    text = "; ".join(parts)
    return f"{synthetic}{text[:1].upper()}{text[1:]}."


def data_credits(records: Iterable[Record]) -> list[str]:
    used = {record.cell.inputs.get("data") for record in records}
    return [credit for name, credit in CREDITS.items() if name in used]


def solver_name(solver: str) -> str:
    return SOLVERS.get(solver, solver.upper())


def machine_names(results: Results) -> dict[str, str]:
    """A distinct name for each environment."""
    several = len(results.environments) > 1
    return {
        key: f"#{number} " * several + f"{entry.get('cpu')} ({entry.get('cores')} cores)"
        for number, (key, entry) in enumerate(results.environments.items(), start=1)
    }


def _words(*words: str | None) -> str:
    return " ".join(word for word in words if word)
