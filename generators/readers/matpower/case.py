"""MATPOWER cases: those that PYPOWER ships, `.mat` files, and `.m` files, which are never run."""

import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from pypower.idx_brch import ANGMAX, ANGMIN, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_AREA, BUS_I, BUS_TYPE, GS, NONE, PD
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PMAX, PMIN, RAMP_10, RAMP_30, RAMP_AGC
from scipy.sparse.csgraph import connected_components

from generators.instance import InputError
from generators.readers.files import errors_in, read_bytes, read_text, suffix
from generators.readers.mat import read_variables
from generators.readers.matpower.expressions import MAX_ROWS
from generators.readers.matpower.statements import read_fields

BUILT_IN = (
    *("case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case30pwl"),
    *("case39", "case57", "case118", "case300"),
)
MAX_MIB = 64
INFINITE = 1e15

# The columns that must hold a finite number. PMAX, PMIN and RATE_A may be infinite.
_FINITE = {
    "bus": [BUS_I, BUS_TYPE, PD, GS, BUS_AREA],
    "gen": [GEN_BUS, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_X, TAP, SHIFT, BR_STATUS],
}
_WIDTH = {"bus": BUS_AREA + 1, "gen": PMIN + 1, "branch": BR_STATUS + 1, "gencost": 5}
# The fields that are modelled, or that only label things. Any other one gets a note.
_ACCOUNTED_FOR = {
    *("version", "baseMVA", *_WIDTH, "dcline", "dclinecost", "areas", "name", "gentype", "genfuel"),
    *("bus_name", "gen_name", "branch_name"),
}
_MEANINGS = {
    "A": "extra linear constraints",
    "N": "extra costs",
    "if": "interface flow limits",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
}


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
    content = read_bytes(path, MAX_MIB) if suffix(path) == ".mat" else read_text(path, MAX_MIB)
    with errors_in(path.name):
        fields = _saved_fields(content) if isinstance(content, bytes) else read_fields(content)
        return _case(path.name, _tables(fields), built_in=False)


def holds_case(path: Path) -> bool:
    """Whether a `.mat` file is a grid, and not a problem."""
    content = read_bytes(path)
    with errors_in(path):
        return bool(_saved_fields(content))


def built_in_case(name: str) -> Case:
    tables = getattr(importlib.import_module(f"pypower.{name}"), name)()
    return _case(name, tables, built_in=True)


def describe_grid(path: Path | str) -> dict[str, Any]:
    """What `inspect` prints for a case. It counts only what is in service."""
    case = read_case(Path(path))
    return {
        "buses": len(case.bus),
        "branches": len(case.branch),
        "generators": int((case.gen[:, GEN_STATUS] > 0).sum()),
        "load_mw": round(float(case.bus[:, PD].sum()), 6),
        "base_mva": case.base_mva,
        "notes": list(case.notes),
    }


def _saved_fields(content: bytes) -> dict[str, Any]:
    """A `.mat` file's case, as `read_fields` gives it. It is a struct, or else loose variables."""
    variables = read_variables(content, simplify_cells=True)
    structs = {"the file": variables, **variables}
    cases = {name: s for name, s in structs.items() if isinstance(s, dict) and "bus" in s}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"it holds several cases ({', '.join(cases)}): call one of them mpc")
    fields: dict[str, Any] = {}
    for name, value in cases.get("mpc", next(iter(cases.values()), {})).items():
        if name == "gen_name":
            fields[name] = [np.atleast_1d(row).tolist() for row in np.atleast_1d(value)]
        elif not name.startswith("__"):
            numeric = np.asarray(value, object if isinstance(value, list) else None)
            fields[name] = np.atleast_2d(value).real + 0.0 if numeric.dtype.kind in "iufc" else None
    return fields


def _tables(fields: dict[str, Any]) -> dict[str, Any]:
    base = fields.get("baseMVA")
    if not isinstance(base, np.ndarray) or base.size != 1:
        raise InputError("no number for mpc.baseMVA: this is not a version 2 MATPOWER case")
    fields["baseMVA"] = base.item()
    for name in fields.keys() & {*_WIDTH, "dcline"}:
        if not isinstance(table := fields[name], np.ndarray):
            raise InputError(f"mpc.{name} is not a table of numbers")
        fields[name] = np.where(np.abs(table) >= INFINITE, np.copysign(np.inf, table), table)
    if "gen_name" in fields:
        if not isinstance(cells := fields["gen_name"], list):
            raise InputError("mpc.gen_name is not a list of names in braces")
        # RTS-GMLC lists a type and a fuel after each name.
        rows = [[each.strip() for each in row if isinstance(each, str)] for row in cells]
        rows = [row for row in rows if row]
        one_row = len(rows) == 1 and len(fields.get("gen", ())) > 1
        fields["gen_name"] = rows[0] if one_row else [row[0] for row in rows]
    if not np.size(fields.get("gencost", ())):
        fields.pop("gencost", None)
    return fields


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
    left_out = {
        "isolated buses": isolated.sum(),
        "DC lines": len(tables.get("dcline", ())),
        "angle limits that could bind": _angle_limits(branch[closed], tables["baseMVA"]),
        "10- and 30-minute ramp limits": _reserve_ramps(gen[connected]),
    }
    notes = [f"{what} ignored: {count}" for what, count in left_out.items() if count]
    notes += _unmodelled_fields(tables)
    if gencost is None:
        notes.append("the case has no costs (mpc.gencost), so it cannot be dispatched")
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
        notes=tuple(notes),
    )
    _check_connected(case)
    return case


def _angle_limits(branch: np.ndarray, base_mva: float) -> int:
    """How many branches could reach a limit of angle before their limit of flow."""
    if branch.shape[1] <= ANGMAX:
        return 0
    low, high = branch[:, ANGMIN], branch[:, ANGMAX]
    reactance = np.abs(branch[:, BR_X] * np.where(branch[:, TAP] == 0, 1, branch[:, TAP]))
    rating = np.where(branch[:, RATE_A] > 0, branch[:, RATE_A], np.inf)
    swing = np.rad2deg(rating / base_mva * reactance)
    below = (low > -360) & (low > branch[:, SHIFT] - swing)
    above = (high < 360) & (high < branch[:, SHIFT] + swing)
    # MATPOWER takes two zeros for no limit.
    return int(((below | above) & ((low != 0) | (high != 0))).sum())


def _reserve_ramps(gen: np.ndarray) -> int:
    """How many units have only these ramp rates, which the models do not read."""
    if gen.shape[1] <= RAMP_30:
        return 0
    hourly = gen[:, [RAMP_10, RAMP_30]] * [6, 2]
    tight = ((hourly > 0) & (hourly < gen[:, [PMAX]])).any(axis=1)
    return int((tight & (gen[:, RAMP_AGC] <= 0) & (gen[:, GEN_STATUS] > 0)).sum())


def _unmodelled_fields(tables: dict[str, Any]) -> list[str]:
    names = [
        name.partition(".")[0]
        for name, value in tables.items()
        if not (isinstance(value, np.ndarray) and value.size == 0)
    ]
    return [
        f"mpc.{name} ignored" + (f": {_MEANINGS[name]}" if name in _MEANINGS else "")
        for name in dict.fromkeys(names)
        if name not in _ACCOUNTED_FOR
    ]


def _check(tables: dict[str, Any]) -> None:
    if not 1 / INFINITE < tables["baseMVA"] < INFINITE:
        raise InputError("mpc.baseMVA must be a positive number")
    for name in _FINITE:
        if not len(tables.get(name, ())):
            raise InputError(f"mpc.{name} is missing or empty: the file may be truncated")
    for name, width in _WIDTH.items():
        if (count := len(tables.get(name, ()))) > MAX_ROWS:
            raise InputError(f"mpc.{name} has {count:,} rows, above the limit of {MAX_ROWS:,}")
        if name in tables and (found := tables[name].shape[1]) < width:
            raise InputError(f"mpc.{name} has {found} columns, but needs at least {width}")
    for name, limits in (("bus", []), ("gen", [PMAX, PMIN]), ("branch", [RATE_A])):
        table = tables[name]
        valid = np.isfinite(table[:, _FINITE[name]]).all(1) & ~np.isnan(table[:, limits]).any(1)
        if not valid.all():
            raise InputError(f"row {valid.argmin() + 1} of mpc.{name} holds NaN or Inf")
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
