"""The many dialects of MPS, rewritten as the one that HiGHS is known to read correctly.

Left to itself, HiGHS reads 1,5 as 1, takes a column called NAME for a section, merges two sets
of right-hand sides, and misses most ways of saying "maximise". So every line is checked here, and
written again in free format under names that cannot be mistaken for anything else.

OBJSENSE on one line or two, or PuLP's *SENSE:Maximize    The objective's sense
    Several N rows                       The objective is OBJNAME's, or else the first
    QUADOBJ or QSECTION; QMATRIX         One triangle of P; all of it. They may follow an ENDATA
    LAZYCONS                             Ordinary constraints
    FR, MI or PL, and then a value       The value
    A negative UP with no lower bound    The lower bound is minus infinity, with a note
    $ comments, unnamed sets, names with spaces, 1D3          Read

A second set of RHS, RANGES or BOUNDS, a malformed number, an undeclared name and a repeated entry
are refused.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf, isinf

from generators.instance import InputError

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_PULP_SENSE = re.compile(r"\*\s*SENSE\s*:\s*(MAX|MIN)", re.I)
_SENSES = {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
_SENSES |= {"MIN": False, "MINIMIZE": False, "MINIMISE": False}

_WRITTEN = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ")
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_UNSUPPORTED = ("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ")
_WITH_ARGUMENT = ("OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX")
_SECTIONS = {*_WRITTEN, *_QUADRATIC, *_UNSUPPORTED, *_WITH_ARGUMENT, "LAZYCONS", "ENDATA"}
_SIDES = {"LO": ["LO"], "MI": ["LO"], "UP": ["UP"], "PL": ["UP"]}
_SIDES |= {"FX": ["LO", "UP"], "FR": ["LO", "UP"]}
_VALUED_BOUNDS = ("UP", "LO", "FX")
_INTEGER_BOUNDS = ("BV", "LI", "UI", "SC", "SI")
# Where the fixed format has its fields. A number may spill into the gaps beside its own.
_FIXED = ((0, 4), (4, 14), (14, 22), (22, 39), (39, 47), (47, 72))
_MARK, _SPACE = "\u2063", "\u2423"  # Before each name, and for a space within one.


def plain_mps(text: str) -> tuple[str, tuple[str, ...]]:
    """The rewritten text, and notes on what was assumed."""
    if not re.search(r"^[ \t]*ENDATA", text, re.I | re.M):
        raise InputError(
            "it has no ENDATA line: it is truncated, or not an MPS file. Netlib's own packed "
            "format must first be expanded with its emps program."
        )
    rewriter = _Rewriter()
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            rewriter.take(line, number)
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    return rewriter.finish()


def users_names(message: str) -> str:
    """A message from HiGHS, with the names as the user's file has them."""
    return message.replace(_MARK, "").replace(_SPACE, " ")


@dataclass
class _Rewriter:
    section: str = ""
    seen: set[str] = field(default_factory=set)
    lines: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in _WRITTEN})
    rows: dict[str, str] = field(default_factory=dict)  # Each row's type.
    columns: set[str] = field(default_factory=set)
    column: str = ""  # The latest.
    sets: dict[str, str] = field(default_factory=dict)  # The name of each section's one set.
    # The entries of Q as written, each with its line.
    quadratic: dict[tuple[str, str], tuple[float, int]] = field(default_factory=dict)
    # The "LO" and "UP" of each column, where the file gives them.
    bounds: dict[str, dict[str, float]] = field(default_factory=dict)
    objective: str | None = None
    maximise: bool = False
    integer: bool = False
    notes: dict[str, str] = field(default_factory=dict)

    def take(self, line: str, number: int) -> None:
        fields = line.split()
        if not fields or line.startswith("*"):
            if (sense := _PULP_SENSE.match(line)) and not self.seen & {"OBJSENSE", "OBJSENS"}:
                self.maximise = _SENSES[sense[1].upper()]
            return
        keyword, words = fields[0].upper(), _uncommented(line).split()
        if keyword == "NAME" and ("ROWS" not in self.seen or self.section == "ENDATA"):
            return
        if keyword in _SECTIONS and len(words) <= 1 + (keyword in _WITH_ARGUMENT):
            self._open(keyword, words[1:])
        elif (line.startswith("$") or line[:15] == f"{'$':>15}") and self._fault(fields):
            return  # A comment, unless it is valid data whose first name starts with $.
        elif self.section == "ENDATA":
            self.notes.setdefault("after", f"ignored the text after ENDATA, from line {number}")
        elif self.section in ("OBJSENSE", "OBJSENS", "OBJNAME"):
            self._setting(" ".join(words))
        elif self.section == "COLUMNS" and "'MARKER'" in fields:
            self.integer = "'INTEND'" not in fields
        elif self.section:
            self._write(self._fields(line), number)
        else:
            raise InputError(f"{line[:80]!r} stands before any section of an MPS file.")

    def finish(self) -> tuple[str, tuple[str, ...]]:
        if self.section != "ENDATA":
            raise InputError(f"its {self.section} section has no ENDATA line: it is truncated.")
        if self.objective is not None and self.rows.get(self.objective) != "N":
            raise InputError(f"OBJNAME names {self.objective!r}, which is no row of type N.")
        self._one_triangle()
        for column, given in self.bounds.items():
            # By the format's custom, a negative upper bound on its own lifts the lower bound of 0.
            if "LO" not in given and given["UP"] < 0:
                given["LO"] = -inf
                note = f"a negative upper bound leaves no lower bound, as for {column!r}"
                self.notes.setdefault("lower", note)
            self.lines["BOUNDS"] += [f" {side} set {_name(column)} {given[side]}" for side in given]
        head = ["NAME problem", "OBJSENSE", " MAX" if self.maximise else " MIN"]
        body = [line for name, lines in self.lines.items() for line in (name, *lines)]
        return "\n".join([*head, *body, "ENDATA\n"]), tuple(self.notes.values())

    def _open(self, section: str, arguments: list[str]) -> None:
        if section in _UNSUPPORTED:
            raise InputError(f"a {section} section cannot be part of a QP.")
        if section == "QSECTION" and arguments not in ([], [self.objective]):
            raise InputError("a QSECTION for a constraint cannot be part of a QP.")
        if section == "ROWS" and "ENDATA" in self.seen:
            raise InputError("a second problem starts here. Give each a file of its own.")
        if section in _QUADRATIC and self.quadratic:
            raise InputError("the quadratic cost is given a second time.")
        self.section = section
        self.seen.add(section)
        if arguments and section != "QSECTION":
            self._setting(arguments[0])

    def _setting(self, value: str) -> None:
        if self.section != "OBJNAME":
            if value.upper() not in _SENSES:
                raise InputError(f"the objective's sense must be MAX or MIN, not {value[:40]!r}.")
            self.maximise = _SENSES[value.upper()]
        elif self.objective not in (None, value):
            raise InputError("OBJNAME must come once, and before ROWS.")
        else:
            self.objective = value

    def _fields(self, line: str) -> list[str]:
        """The first reading of the line that makes sense, with "" for a set that has no name."""
        faults = []
        for fields in self._readings(line):
            if not (fault := self._fault(fields)):
                return fields
            faults.append(fault)
        # The fault about a name comes from a reading whose numbers were all valid.
        cause = next((each for each in faults if "declared" in each), faults[0])
        raise InputError(f"{cause} in {line.strip()[:80]!r}.")

    def _readings(self, line: str) -> Iterator[list[str]]:
        """In free format, and then in fixed format, where a name may hold spaces."""
        for text in (line, _uncommented(line)):
            fields = text.split()
            if self.section in ("RHS", "RANGES") and len(fields) % 2 == 0:
                fields.insert(0, "")
            yield fields
            if self.section == "BOUNDS":
                yield [*fields[:1], "", *fields[1:]]
        fields = [text[start:end].strip() for start, end in _FIXED]
        while fields and not fields[-1]:
            fields.pop()
        if self.section in ("ROWS", "LAZYCONS") and not text[12:14].strip():
            yield fields[:2]
        elif self.section == "BOUNDS":
            yield fields
        elif self.section == "COLUMNS" and not text[:14].strip():
            yield [self.column, *fields[2:]]  # With no name, the column before goes on.
        elif not text[:4].strip():
            yield fields[1:]

    def _fault(self, fields: list[str]) -> str | None:
        malformed, kind = "a number is missing or malformed", "".join(fields[:1]).upper()
        if self.section in ("ROWS", "LAZYCONS"):
            valid = len(fields) == 2 and kind in ("N", "E", "L", "G")
            return None if valid else "expected a row's type (N, E, L or G) and its name"
        if self.section == "BOUNDS":
            if kind not in (*_SIDES, *_INTEGER_BOUNDS):
                return "the type of bound is unknown"
            valid = len(fields) == 4 or (len(fields) == 3 and kind not in _VALUED_BOUNDS)
            rows, columns, numbers = [], fields[2:3], fields[3:]
        else:
            named = self.section in ("RHS", "RANGES") or kind != ""
            valid = len(fields) >= 3 and len(fields) % 2 == 1 and named
            rows, columns, numbers = fields[1::2], [], fields[2::2]
            if self.section in _QUADRATIC:
                rows, columns = [], [*fields[:1], *rows]
        if not (valid and all(map(_NUMBER.fullmatch, numbers))):
            return malformed
        for what, names, known in (("row", rows, self.rows), ("variable", columns, self.columns)):
            for name in names:
                if name not in known:
                    return f"the {what} {name[:40]!r} is not declared"
        return None

    def _write(self, fields: list[str], number: int) -> None:
        first = fields[0]
        if self.section in ("ROWS", "LAZYCONS"):
            self._row(first.upper(), fields[1])
        elif self.section == "BOUNDS":
            self._one_set(fields[1])
            self._bound(first.upper(), *fields[2:])
        elif self.section in _QUADRATIC:
            for other, text in zip(fields[1::2], fields[2::2], strict=True):
                if (first, other) in self.quadratic:
                    raise InputError(f"a duplicate entry for {first!r} and {other!r}.")
                self.quadratic[first, other] = _value(text), number
        else:
            if self.section != "COLUMNS":
                self._one_set(first)
            else:
                check_continuous(first, not self.integer)
                self.columns.add(first)
                self.column = first
            owner = _name(first) if self.section == "COLUMNS" else "set"
            for row, text in zip(fields[1::2], fields[2::2], strict=True):
                if self.rows[row] != "N" or row == self.objective:
                    self.lines[self.section].append(f" {owner} {_name(row)} {_value(text)}")
                elif self.section == "COLUMNS":
                    # A variable that is only in an unused objective still exists.
                    self.lines["COLUMNS"].append(f" {owner} unused 0")

    def _row(self, kind: str, name: str) -> None:
        if name in self.rows:
            raise InputError(f"a duplicate of the row {name!r}.")
        self.rows[name] = kind
        if kind == "N" and self.objective in (None, name):
            self.objective = name
            self.lines["ROWS"][:0] = [f" N {_name(name)}", " N unused"]
        elif kind == "N":
            self.notes.setdefault("free", f"ignored other rows of type N, the first {name!r}")
        else:
            self.lines["ROWS"].append(f" {kind} {_name(name)}")

    def _bound(self, kind: str, column: str, text: str = "0") -> None:
        check_continuous(column, kind not in _INTEGER_BOUNDS)
        given = self.bounds.setdefault(column, {})
        for side in _SIDES[kind]:
            value = _value(text) if kind in _VALUED_BOUNDS else inf if side == "UP" else -inf
            if not isinf(before := given.get(side, inf)) and before != value:
                raise InputError(f"a duplicate bound for {column!r}, which already has {before:g}.")
            given[side] = value

    def _one_set(self, name: str) -> None:
        if name and (first := self.sets.setdefault(self.section, name)) != name:
            raise InputError(
                f"{self.section} has a second set, {name!r}, beside {first!r}. Solvers differ on "
                "what that means: remove one, or give both the same name."
            )

    def _one_triangle(self) -> None:
        """QMATRIX lists both triangles of Q, and the other sections one."""
        for (row, column), (value, number) in self.quadratic.items():
            mirror, later = self.quadratic.get((column, row), (None, 0))
            if row != column and mirror is not None and "QMATRIX" not in self.seen:
                raise InputError(
                    f"line {max(number, later)}: {row!r} and {column!r} come in both orders, but "
                    "this section lists one triangle. If it is the whole matrix, call it QMATRIX."
                )
            if mirror is None and "QMATRIX" in self.seen:
                raise InputError(
                    f"line {number}: QMATRIX lists the whole matrix, but {row!r} and {column!r} "
                    "come in one order only. If it is one triangle, call it QUADOBJ."
                )
            if row <= column or mirror is None:
                # Only the symmetric part of Q counts in xᵀQx.
                entry = value if mirror is None else (value + mirror) / 2
                self.lines["QUADOBJ"].append(f" {_name(row)} {_name(column)} {entry}")


def _uncommented(line: str) -> str:
    return re.split(r"(?:^|\s)\$", line, maxsplit=1)[0] if "$" in line else line


def _name(name: str) -> str:
    return _MARK + name.replace(" ", _SPACE)


def _value(text: str) -> float:
    return float(text.lower().replace("d", "e"))  # Fortran writes 1D+3.


def check_continuous(name: str, continuous: bool) -> None:
    if not continuous:
        raise InputError(
            f"variable {name!r} is integer or semi-continuous. Only continuous problems have "
            "gradients: make it continuous to benchmark the relaxation."
        )
