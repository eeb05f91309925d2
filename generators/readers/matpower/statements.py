"""What a MATPOWER case file assigns. Each statement is either understood or refused by its line.

Nothing is run: the only statements are assignments, `if` on a constant, and MATPOWER's ways of
naming the tables' columns.
"""

import numpy as np
from pypower import idx_brch, idx_bus, idx_cost, idx_gen

from generators.instance import InputError
from generators.readers.matpower.expressions import Expressions, RaggedRow, Value, matrix, scalar
from generators.readers.matpower.tokens import Tokens

_CODES = {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4, "PW_LINEAR": 1, "POLYNOMIAL": 2}
# What each of MATPOWER's functions returns, in order. PYPOWER counts the columns from 0.
_INDICES = {
    module.__name__.removeprefix("pypower."): {
        name: _CODES.get(name, getattr(module, name) + 1) for name in names.split()
    }
    for module, names in {
        idx_bus: "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        idx_brch: "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        idx_gen: "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX "
        "MU_QMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        idx_cost: "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST",
    }.items()
}
_CONSTANTS = {
    **{"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan},
    **{"true": True, "false": False},
    **{name: float(number) for names in _INDICES.values() for name, number in names.items()},
}
_ENDS = ("end", "endif", "endfunction")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try", "function")
_SEPARATORS = (";", ",", "\n")
_ADVICE = (
    "A case file is read but never run: if MATPOWER loads it, write it out again with savecase"
)


def read_fields(text: str) -> dict[str, Value]:
    """The fields of the struct that the file makes, such as "bus", or "if.map" within one."""
    reader = _Statements(Tokens(text))
    try:
        with np.errstate(all="ignore"):  # As in MATLAB, 1/0 is Inf. The tables are checked later.
            reader.read()
    except InputError as error:
        tokens, row = reader.tokens, reader.expressions.row
        number, line = tokens.place()
        where = f"row {row} of {reader.target}" if row else repr(line[:100])
        cause = f"{where} {error}" if isinstance(error, RaggedRow) else f"{where}: {error}"
        cut_off = not tokens.word or (row and tokens.on_last_line)
        advice = "The file may be truncated" if cut_off else _ADVICE
        raise InputError(f"line {number}: {cause}. {advice}") from None
    prefix = reader.struct + "."
    variables = reader.variables.items()
    return {name.removeprefix(prefix): v for name, v in variables if name.startswith(prefix)}


class _Statements:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.struct, self.target = tokens, "mpc", ""
        self.variables: dict[str, Value] = {k: np.array([[v]]) for k, v in _CONSTANTS.items()}
        self.expressions = Expressions(tokens, self.variables)
        self.open_ifs = 0

    def read(self) -> None:
        tokens = self.tokens
        self._skip_separators()
        if tokens.accept("function"):
            self._heading()
        while self._skip_separators():
            if tokens.accept("return"):
                return
            if tokens.word in _ENDS and not self.open_ifs:
                tokens.advance()
                if self._skip_separators():
                    raise InputError("this stands after the end of the case's function")
                return
            self._statement()
            if tokens.word not in (*_SEPARATORS, ""):
                raise tokens.unexpected()
        if self.open_ifs:
            raise tokens.unexpected()

    def _skip_separators(self) -> bool:
        """Whether anything follows them."""
        while self.tokens.accept(*_SEPARATORS):
            pass
        return self.tokens.word != ""

    def _heading(self) -> None:
        names = self._names() if self.tokens.word == "[" else [self.tokens.advance()]
        if len(names) != 1:
            raise InputError("this is not a version 2 MATPOWER case, which returns one struct")
        if self.tokens.accept("="):
            self.struct = names[0]
        # MATLAB goes by the file's name, so the function's may be anything, such as case-9.
        while self.tokens.word not in (*_SEPARATORS, "(", ""):
            self.tokens.advance()
        if self.tokens.accept("("):
            while self.tokens.kind == "name" or self.tokens.word == ",":
                self.tokens.advance()
            self.tokens.expect(")")

    def _statement(self) -> None:
        tokens = self.tokens
        if tokens.word == "[":
            self._column_names()
        elif tokens.accept("if"):
            self.open_ifs += 1
            if not scalar(self.expressions.value()):
                self._skip_branch()
        elif tokens.word == "else" and self.open_ifs:
            tokens.advance()
            self._skip_branch()
        elif tokens.accept(*_ENDS):
            self.open_ifs -= 1
        elif tokens.kind == "name" and tokens.word not in (*_BLOCKS, "elseif"):
            if not tokens.accept("define_constants"):  # They are always defined.
                self._assignment()
        else:
            raise tokens.unexpected()

    def _skip_branch(self) -> None:
        """Pass over what an `if` does not do, up to its `else` or `end`."""
        tokens, blocks, brackets = self.tokens, 0, 0
        while blocks or brackets or tokens.word not in ("else", *_ENDS):
            if not tokens.word or (tokens.word == "elseif" and not blocks):
                raise tokens.unexpected()
            word = tokens.advance()
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if not brackets:
                blocks += (word in _BLOCKS) - (word in _ENDS)
        if tokens.advance() != "else":
            self.open_ifs -= 1

    def _names(self) -> list[str]:
        self.tokens.expect("[")
        names = []
        while not self.tokens.accept("]"):
            if self.tokens.kind != "name" and self.tokens.word != "~":
                raise self.tokens.unexpected()
            names.append(self.tokens.advance())
            self.tokens.accept(",")
        return names

    def _column_names(self) -> None:
        """As in `[F_BUS, T_BUS] = idx_brch`, where the order gives each name its number."""
        names = self._names()
        self.tokens.expect("=")
        numbers = _INDICES.get(self.tokens.word, {}).values()
        if len(names) > len(numbers):
            raise self.tokens.unexpected()
        self.tokens.advance()
        if self.tokens.accept("("):
            self.tokens.expect(")")
        for name, number in zip(names, numbers, strict=False):
            self._set(name, np.array([[float(number)]]))

    def _assignment(self) -> None:
        tokens, expressions = self.tokens, self.expressions
        name = self.target = tokens.advance()
        if tokens.accept("="):
            self._set(name, expressions.value())
            return
        if tokens.word != "(" or name not in self.variables:
            raise InputError("this is no assignment of a whole variable, or to part of a table")
        table = matrix(self.variables[name])
        index = expressions.subscripts(table)
        tokens.expect("=")
        value, shape = matrix(expressions.value()), (index[0].size, index[1].size)
        if value.size != 1 and value.squeeze().shape != tuple(n for n in shape if n != 1):
            raise InputError("the sizes of the two sides do not agree")
        expressions.spend(table.size)
        table = table.astype(float)  # A copy, as another variable may share the old table.
        table[index] = value if value.size == 1 else value.reshape(shape)
        self.variables[name] = table

    def _set(self, name: str, value: Value) -> None:
        self.expressions.spend(10 * len(self.variables))
        if any(other.startswith(name + ".") for other in self.variables):
            raise InputError(f"this replaces the whole struct {name}")
        self.variables[name] = value
