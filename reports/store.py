"""A results folder on disk: its rows, its plan and the environments that measured them."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from pydantic import BaseModel

from reports.cell import Cell, Row
from reports.privacy import cut_at_path, hide_paths
from reports.result import FORMAT, STATUSES, Result, ResultsError, StoredCell, validating

ROWS, PLAN, ENVIRONMENTS = "results.jsonl", "plan.json", "environments.json"


@dataclass(frozen=True)
class Results:
    """What a results folder holds. A planned cell that has not run yet has no result.

    Attributes:
        rows: Each cell's result as it is stored, a dict with the keys of docs/results.md.
        experiments: The planned cells of each experiment.
        profile, command: The profile's name, if there was one, and the command that ran.
        environments: The machine and software behind each result's `environment` key.
        by_cell: Each cell's result as a typed `Result`.
    """

    rows: dict[Cell, Row] = field(default_factory=dict)
    experiments: dict[str, list[Cell]] = field(default_factory=dict)
    profile: str | None = None
    command: str = ""
    environments: dict[str, dict[str, Any]] = field(default_factory=dict)
    by_cell: dict[Cell, Result] = field(default_factory=dict)


class _Plan(BaseModel):
    profile: str | None = None
    command: str = ""
    experiments: dict[str, list[StoredCell]]


class _Environment(BaseModel):
    cpu: str | None = None
    packages: dict[str, Any] | None = None


def exists(folder: Path) -> bool:
    return (folder / PLAN).exists() or (folder / ROWS).exists()


def read(folder: Path | str) -> Results:
    """Read a results folder of any format, finished or not.

    Where a cell has several rows, the last one counts. A last line that a crash cut short is
    ignored. Raises ResultsError, which names the file, line and key, if the folder holds no
    results, is damaged, or is in a later format.
    """
    folder = Path(folder)
    if not exists(folder):
        raise ResultsError(f"{folder} holds no results: it has neither {ROWS} nor {PLAN}")
    try:
        # Rows come first: a running sweep records a row's plan and environment before the row.
        stored = list(_rows(folder / ROWS))
        environments = _document(folder / ENVIRONMENTS)
        plan = _document(folder / PLAN)
    except OSError as error:
        raise ResultsError(f"cannot read {error.filename}: {error.strerror}") from error
    rows = {result.cell: row for result, row in stored}
    by_cell = {result.cell: result for result, _ in stored}
    for entry in environments.values():
        with validating(f"{folder / ENVIRONMENTS} is damaged"):
            _Environment.model_validate(entry)
    if plan:
        _check_format(plan, str(folder / PLAN))
    with validating(f"{folder / PLAN} is damaged"):
        planned = _Plan.model_validate(plan or {"experiments": {"run": list(rows.values())}})
    return Results(rows=rows, by_cell=by_cell, environments=environments, **dict(planned))


def encode(result: Result) -> bytes:
    """A result as one line of JSON that holds no local path. Its free text is cut at the first."""
    row = result.to_row() | result.cell.stored()
    row |= {key: cut_at_path(row[key]) for key in ("reason", "label", "variant") if row.get(key)}
    if result.notes:
        row["notes"] = [cut_at_path(note) for note in result.notes]
    for counted in (row, *(row.get("epochs") or ())):
        if counted.get("counters"):
            counted["counters"] = hide_paths(counted["counters"])
    return json.dumps(row).encode() + b"\n"


def append(folder: Path, result: Result) -> None:
    """Add a result durably, one writer at a time. A line that a crash left torn is dropped."""
    line = encode(result)
    with open(folder / ROWS, "a+b") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
        if file.read(1) not in (b"", b"\n"):
            file.seek(0)
            tail = file.read().splitlines(keepends=True)[-1]
            if _is_torn(tail):
                file.truncate(file.tell() - len(tail))
            else:
                line = b"\n" + line
        file.write(line)
        file.flush()
        os.fsync(file.fileno())


def write_plan(folder: Path, results: Results) -> None:
    plan = {
        "format": FORMAT,
        "profile": results.profile,
        "command": results.command,
        "experiments": {
            name: [cell.stored() for cell in cells] for name, cells in results.experiments.items()
        },
    }
    write_atomically(folder / PLAN, json.dumps(plan).encode() + b"\n")


def write_environments(folder: Path, environments: dict[str, dict[str, Any]]) -> None:
    write_atomically(folder / ENVIRONMENTS, json.dumps(environments, indent=1).encode() + b"\n")


def write_atomically(path: Path, content: bytes) -> None:
    """Leave the old content or the new, whenever the process dies or the disk fills."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _rows(path: Path) -> Iterator[tuple[Result, Row]]:
    if not path.exists():
        return
    for number, line in enumerate(path.read_bytes().splitlines(keepends=True), start=1):
        if not line.strip() or (not line.endswith(b"\n") and _is_torn(line)):
            continue
        where = f"{path}, line {number},"
        row = _parse(line, where)
        _check_format(row, where)
        if row.get("status") not in STATUSES:
            raise ResultsError(f"{where} has the unknown status {row.get('status')!r}")
        yield Result.from_row(row, where), row


def _check_format(document: dict[str, Any], where: str) -> None:
    version = document.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise ResultsError(
            f"{where} is in result format {version}, and this version reads only up to format "
            f"{FORMAT}. Upgrade diffapqp-bench to open it."
        )
    if version not in range(1, FORMAT + 1):
        raise ResultsError(f"{where} has no valid 'format', so diffapqp-bench did not write it")


def _document(path: Path) -> dict[str, Any]:
    return _parse(path.read_bytes(), str(path)) if path.exists() else {}


def _parse(text: bytes, where: str) -> dict[str, Any]:
    try:
        document = json.loads(text, parse_constant=_refuse)
    except (ValueError, RecursionError) as error:
        raise ResultsError(f"{where} is not valid JSON: {error}") from error
    if not isinstance(document, dict):
        raise ResultsError(f"{where} is not a JSON object")
    return document


def _refuse(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not a number")


def _is_torn(line: bytes) -> bool:
    try:
        _parse(line, "")
    except ResultsError:
        return True
    return False
