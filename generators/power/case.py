"""MATPOWER cases: those that PYPOWER ships, and `.m` files, which are parsed and never run."""

import importlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from matpowercaseframes.reader import parse_file
from pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_AREA, BUS_I, BUS_TYPE, GS, NONE, PD
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PMAX, PMIN
from scipy.sparse.csgraph import connected_components

from generators.input_file import read_text
from generators.instance import InputError

BUILT_IN = (
    *("case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case30pwl"),
    *("case39", "case57", "case118", "case300"),
)
MAX_MIB = 64
MAX_ROWS = 200_000
INFINITE = 1e15

# The columns that must hold a finite number. PMAX, PMIN and RATE_A may be infinite.
_FINITE = {
    "bus": [BUS_I, BUS_TYPE, PD, GS, BUS_AREA],
    "gen": [GEN_BUS, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_X, TAP, SHIFT, BR_STATUS],
}
_WIDTH = {"bus": BUS_AREA + 1, "gen": PMIN + 1, "branch": BR_STATUS + 1, "gencost": 5}


@dataclass(frozen=True, eq=False)
class Case:
    """MATPOWER's tables in its own units, less the isolated buses and the open branches.

    `gen` keeps the units that are out of service, because a profile may name one.
    """

    name: str
    built_in: bool
    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    gencost: np.ndarray | None
    gen_names: tuple[str, ...]
    notes: tuple[str, ...]

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """The rows of `bus` that have these bus numbers."""
        order = np.argsort(self.bus[:, BUS_I])
        return order[np.searchsorted(self.bus[order, BUS_I], numbers)]

    @property
    def demand(self) -> np.ndarray:
        """Each bus's demand in MW, with negative loads left out."""
        return np.maximum(self.bus[:, PD], 0)

    @property
    def dispatchable(self) -> np.ndarray:
        """The rows of `gen` that are in service and can produce active power."""
        return np.flatnonzero((self.gen[:, GEN_STATUS] > 0) & (self.gen[:, PMAX] > 0))


def read_case(path: Path) -> Case:
    """Read a MATPOWER file or, where no file has that name, one of PYPOWER's cases."""
    if str(path) in BUILT_IN and not path.is_file():
        return built_in_case(str(path))
    text = read_text(path, MAX_MIB)
    try:
        return _case(path.name, _parse(text), built_in=False)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def built_in_case(name: str) -> Case:
    tables = getattr(importlib.import_module(f"pypower.{name}"), name)()
    return _case(name, tables, built_in=True)


def describe_grid(path: Path) -> dict[str, Any]:
    """What `inspect` prints for a case. It counts only what is in service."""
    case = read_case(path)
    return {
        "buses": len(case.bus),
        "branches": len(case.branch),
        "generators": int((case.gen[:, GEN_STATUS] > 0).sum()),
        "load_mw": round(float(case.bus[:, PD].sum()), 6),
        "base_mva": case.base_mva,
        "notes": list(case.notes),
    }


def _parse(text: str) -> dict[str, Any]:
    text = _without_comments(text)
    if change := re.search(r"\bmpc\.(bus|gen|branch|gencost) ?\([^\n=]{0,200}\) ?=(?!=)", text):
        raise InputError(
            f"the statement {change[0]!r} changes a table, and a case file is read but never "
            "run: load it in MATPOWER and write it out with savecase"
        )
    base = re.search(r"\bmpc\.baseMVA\s*=\s*([^;\s]+) ?(;|$)", text, re.MULTILINE)
    if base is None:
        raise InputError("no number for mpc.baseMVA: this is not a version 2 MATPOWER case")
    tables: dict[str, Any] = {"baseMVA": _number(base[1], "mpc.baseMVA")}
    for name in (*_WIDTH, "dcline"):
        if (body := _block(text, name, "[]")) is not None:
            tables[name] = _table(name, body)
    if (body := _block(text, "gen_name", "{}")) is not None:
        # RTS-GMLC lists a type and a fuel after each name.
        cells = [re.findall(r"'([^']*)'|\"([^\"]*)\"", row) for row in re.split(r"[;\n]", body)]
        cells = [row for row in cells if row]
        names = cells[0] if len(cells) == 1 else [row[0] for row in cells]
        tables["gen_name"] = ["".join(name).strip() for name in names]
    last = text.rpartition("mpc.")[2]
    if re.match(r"\w+\s*=\s*[\[{]", last) and not re.search(r"[\]}]", last):
        raise InputError("the last table is never closed: the file is truncated")
    return tables


def _without_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        if not depth:
            code = re.sub(r"""('[^']*'|"[^"]*")|[%#].*""", lambda match: match[1] or "", line)
            code, continued, _ = " ".join(code.split()).partition("...")
            lines.append(code + (" " if continued else "\n"))
        depth -= depth > 0 and line.strip() == "%}"
    return "".join(lines)


def _block(text: str, name: str, brackets: str) -> str | None:
    """What stands between the brackets in `mpc.NAME = [...]`."""
    starts = list(re.finditer(rf"\bmpc\.{name}\s*=\s*", text))
    if not starts:
        return None
    if len(starts) > 1:
        raise InputError(f"mpc.{name} is defined more than once")
    rest = text[starts[0].end() :]
    body, closed, after = rest[1:].partition(brackets[1])
    if rest[:1] == brackets[0] and (not closed or "mpc." in body):
        raise InputError(f"mpc.{name} is never closed: the file is truncated")
    if rest[:1] != brackets[0] or not re.match(r" ?([;,\n]|$)", after):
        raise InputError(f"mpc.{name} is computed, and a case file is read but never run")
    return body


def _table(name: str, body: str) -> np.ndarray:
    lines = [line for line in body.replace(",", " ").replace(";", "\n").split("\n") if line.strip()]
    if len(lines) > MAX_ROWS:
        raise InputError(f"mpc.{name} has {len(lines):,} rows, above the limit of {MAX_ROWS:,}")
    try:
        # The library wants one row a line, and no commas.
        rows = parse_file(name, f"mpc.{name} = [" + "\n".join(lines) + "];")
    except OverflowError:
        raise InputError(f"mpc.{name} holds a number that is too large") from None
    for index, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"row {index + 1} of mpc.{name} has {len(row)} values, but row 1 has {len(rows[0])}"
            )
        rows[index] = [_number(value, f"row {index + 1} of mpc.{name}") for value in row]
    table = np.array(rows, dtype=float).reshape(len(rows), len(rows[0]) if rows else 0)
    return np.where(np.abs(table) >= INFINITE, np.copysign(np.inf, table), table)


def _number(value: str | float, where: str) -> float:
    try:
        return float(value)
    except (ValueError, OverflowError):
        raise InputError(f"{where} holds {str(value)[:40]!r}, which is not a number") from None


def _case(name: str, tables: dict[str, Any], *, built_in: bool) -> Case:
    _check(tables)
    bus, gen, branch = (np.array(tables[key], dtype=float) for key in _FINITE)
    isolated = bus[:, BUS_TYPE] == NONE
    live = bus[~isolated, BUS_I]
    closed = (branch[:, BR_STATUS] > 0) & np.isin(branch[:, [F_BUS, T_BUS]], live).all(axis=1)
    if (shorted := np.flatnonzero(closed & (np.abs(branch[:, BR_X]) < 1 / INFINITE))).size:
        raise InputError(f"row {shorted[0] + 1} of mpc.branch has no reactance")
    if not closed.any():
        raise InputError("no branch is in service")
    connected = np.isin(gen[:, GEN_BUS], live)
    names, gencost = tables.get("gen_name", [""] * len(gen)), tables.get("gencost")
    if len(names) != len(gen):
        raise InputError(f"mpc.gen_name has {len(names)} names for {len(gen)} units")
    if gencost is not None and len(gencost) not in (len(gen), 2 * len(gen)):
        raise InputError(f"mpc.gencost has {len(gencost)} rows for {len(gen)} units")
    left_out = {"isolated buses": isolated.sum(), "DC lines": len(tables.get("dcline", ()))}
    case = Case(
        name=name,
        built_in=built_in,
        base_mva=float(tables["baseMVA"]),
        bus=bus[~isolated],
        gen=gen[connected],
        branch=branch[closed],
        # A second block of rows, where there is one, prices reactive power.
        gencost=None if gencost is None else np.array(gencost, dtype=float)[: len(gen)][connected],
        gen_names=tuple(names[row] for row in np.flatnonzero(connected)),
        notes=tuple(f"{what} ignored: {count}" for what, count in left_out.items() if count),
    )
    _check_connected(case)
    return case


def _check(tables: dict[str, Any]) -> None:
    if not 0 < tables["baseMVA"] < np.inf:
        raise InputError("mpc.baseMVA must be a positive number")
    for name in _FINITE:
        if not len(tables.get(name, ())):
            raise InputError(f"mpc.{name} is missing or empty: the file may be truncated")
    for name, width in _WIDTH.items():
        if name in tables and (found := tables[name].shape[1]) < width:
            raise InputError(f"mpc.{name} has {found} columns, but needs at least {width}")
    for name, limits in (("bus", []), ("gen", [PMAX, PMIN]), ("branch", [RATE_A])):
        table = tables[name]
        sound = np.isfinite(table[:, _FINITE[name]]).all(1) & ~np.isnan(table[:, limits]).any(1)
        if not sound.all():
            raise InputError(f"row {sound.argmin() + 1} of mpc.{name} holds NaN or Inf")
    numbers, counts = np.unique(tables["bus"][:, BUS_I], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"bus {numbers[counts.argmax()]:.0f} is listed twice in mpc.bus")
    for name, column in (("gen", GEN_BUS), ("branch", F_BUS), ("branch", T_BUS)):
        known = np.isin(tables[name][:, column], numbers)
        if not known.all():
            row = known.argmin()
            raise InputError(
                f"row {row + 1} of mpc.{name} names bus {tables[name][row, column]:.0f}, "
                "which is not in mpc.bus"
            )


def _check_connected(case: Case) -> None:
    ends = case.rows(case.branch[:, F_BUS]), case.rows(case.branch[:, T_BUS])
    graph = sp.coo_array((np.ones(len(case.branch)), ends), shape=(len(case.bus),) * 2)
    count, island = connected_components(graph, directed=False)
    if count > 1:
        cut_off = case.bus[island != np.bincount(island).argmax(), BUS_I]
        listed = ", ".join(f"{number:.0f}" for number in cut_off[:10])
        raise InputError(
            f"the grid splits into {count} islands: no branch in service reaches bus {listed}"
            f"{', ...' if len(cut_off) > 10 else ''}. Connect them, or give them bus type 4"
        )
