"""The values of MATLAB expressions: tables, text, and arithmetic on them, within limits."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from generators.instance import InputError
from generators.readers.matpower.tokens import Tokens

MAX_ROWS = 200_000
MAX_DEPTH = 32
MAX_NUMBERS = 50_000_000  # That all of a file's arithmetic may compute or copy.

# A matrix with two axes, a text, a cell array as a list of rows, or None for what is never read.
Value = np.ndarray | str | list[list[Any]] | None

# Each operator's precedence and meaning. A sign binds more tightly than * and less than ^.
_OPERATORS: dict[str, tuple[int, Callable[..., np.ndarray]]] = {
    **{"||": (1, np.logical_or), "&&": (2, np.logical_and)},
    **{"|": (3, np.logical_or), "&": (4, np.logical_and)},
    **{"==": (5, np.equal), "~=": (5, np.not_equal), "<": (5, np.less), ">": (5, np.greater)},
    **{"<=": (5, np.less_equal), ">=": (5, np.greater_equal)},
    **{"+": (7, np.add), "-": (7, np.subtract)},
    **{"*": (8, np.multiply), ".*": (8, np.multiply), "/": (8, np.divide), "./": (8, np.divide)},
    **{"^": (10, np.power), ".^": (10, np.power)},
}
_RANGE, _SIGN = 6, 9
_SIGNS: dict[str, Callable[..., np.ndarray]] = {"+": np.positive, "-": np.negative}
_SIGNS["~"] = np.logical_not
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "isinf", "isnan")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    "find": lambda matrix: np.flatnonzero(matrix.T)[:, None] + 1.0,
}
_UNREAD = ("sparse", "speye", "struct", "cell")  # They make only what a dispatch leaves out.


class Expressions:
    """Reads from `tokens`. A struct's fields are variables with dotted names, such as mpc.bus."""

    def __init__(self, tokens: Tokens, variables: dict[str, Value]) -> None:
        self.tokens, self.variables = tokens, variables
        self.row: int | None = None  # Of the table being read, for messages.
        self._depth = self._numbers = 0
        self._ends: list[int] = []  # What `end` stands for in each open subscript.

    def value(self, above: int = 0, in_row: bool = False) -> Value:
        """The expression up to the first operator whose precedence is `above` or lower."""
        tokens = self.tokens
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise InputError(f"the expression is nested beyond the limit of {MAX_DEPTH} levels")
        if sign := tokens.accept(*_SIGNS):
            left: Value = self._apply(_SIGNS[sign], self.value(max(above, _SIGN), in_row))
        else:
            left = self._operand(in_row)
        while True:
            word = tokens.word
            # Within brackets [1 -2] is two numbers, while [1 - 2] and [1-2] are one.
            signed = word in ("+", "-") and tokens.text[tokens.end : tokens.end + 1].strip()
            if in_row and tokens.spaced and signed:
                break
            if word == ":" and above < _RANGE:
                left = self._range(left, in_row)
            elif word in _OPERATORS and _OPERATORS[word][0] > above:
                precedence, function = _OPERATORS[tokens.advance()]
                right = self.value(precedence, in_row)
                sizes = matrix(left).size, matrix(right).size
                if {"*": min(sizes), "/": sizes[1], "^": max(sizes)}.get(word, 1) > 1:
                    raise InputError(f"{word!r} between matrices is not understood")
                left = self._apply(function, left, right)
            else:
                break
        self._depth -= 1
        return left

    def subscripts(self, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """What `(rows, columns)` selects, as an index for NumPy."""
        axes = []
        for size, opening in zip(table.shape, "(,", strict=True):
            self.tokens.expect(opening)
            self._ends.append(size)
            index = np.arange(1, size + 1) if self.tokens.accept(":") else matrix(self.value())
            self._ends.pop()
            index = np.flatnonzero(index.T) + 1 if index.dtype == bool else index.T.ravel()
            if not ((index >= 1) & (index <= size) & (index % 1 == 0)).all():
                raise InputError(f"a subscript is not a whole number from 1 to {size}")
            axes.append(index.astype(int) - 1)
        self.tokens.expect(")")
        self.spend(axes[0].size * axes[1].size + axes[0].size + axes[1].size)
        return np.ix_(*axes)

    def spend(self, count: float) -> None:
        """Called before any array is made, so that a few short lines cannot fill the memory."""
        if not self._numbers + count <= MAX_NUMBERS:
            raise InputError(f"the arithmetic is above the limit of {MAX_NUMBERS:,} numbers")
        self._numbers += max(int(count), 100)  # Even one number takes its time.

    def _operand(self, in_row: bool) -> Value:
        tokens = self.tokens
        value: Value
        if tokens.kind == "number":
            value = np.array([[float(tokens.advance().lower().replace("d", "e"))]])
        elif tokens.kind == "text":
            word = tokens.advance()
            return word[1:-1].replace(2 * word[0], word[0])
        elif tokens.kind == "name":
            value = self._named(in_row)
        elif tokens.accept("("):
            value = self.value()
            tokens.expect(")")
        elif tokens.accept("["):
            value = self._joined(self._rows("]"))
        elif tokens.accept("{"):
            value = self._rows("}")
        else:
            raise tokens.unexpected()
        while tokens.accept("'"):
            if not isinstance(value, list):  # A list of names reads alike either way.
                value = matrix(value).T
        return value

    def _named(self, in_row: bool) -> Any:
        tokens, name = self.tokens, self.tokens.word
        if name == "end" and self._ends:
            tokens.advance()
            return np.array([[float(self._ends[-1])]])
        if not (name in self.variables or name in (*_FUNCTIONS, *_UNREAD, "zeros", "ones", "size")):
            raise InputError(f"{name[:40]!r} is no variable, nor a function that is understood")
        tokens.advance()
        if name in self.variables:
            if tokens.word != "(" or (in_row and tokens.spaced):
                return self.variables[name]
            table = matrix(self.variables[name])
            return table[self.subscripts(table)]
        tokens.expect("(")
        arguments: list[Value] = []
        while not tokens.accept(")"):
            if arguments:
                tokens.expect(",")
            arguments.append(self.value())
        return None if name in _UNREAD else self._call(name, arguments)

    def _call(self, name: str, arguments: list[Value]) -> np.ndarray:
        if name in _FUNCTIONS and len(arguments) == 1:
            return self._apply(_FUNCTIONS[name], arguments[0])
        if name == "size" and len(arguments) == 2 and scalar(arguments[1]) in (1, 2):
            return np.array([[matrix(arguments[0]).shape[int(scalar(arguments[1])) - 1]]], float)
        if name in ("zeros", "ones") and len(arguments) == 2:
            shape = [max(scalar(each), 0) for each in arguments]
            self.spend(math.prod(shape) + sum(shape))
            return np.full([int(each) for each in shape], float(name == "ones"))
        raise InputError(f"these arguments of {name} are not understood")

    def _apply(self, function: Callable[..., np.ndarray], *values: Value) -> np.ndarray:
        operands = [matrix(value) for value in values]
        try:
            shape = np.broadcast_shapes(*(each.shape for each in operands))
        except ValueError:
            raise InputError("the sizes of the matrices do not agree") from None
        self.spend(math.prod(shape))
        return function(*(each.astype(float) for each in operands))

    def _range(self, first: Value, in_row: bool) -> np.ndarray:
        rest: list[float] = []
        while len(rest) < 2 and self.tokens.accept(":"):
            rest.append(scalar(self.value(_RANGE, in_row)))
        step, last = [1.0, *rest][-2:]
        count = max((last - scalar(first)) / step + 1 + 1e-10, 0) if step else 0
        self.spend(count)
        return scalar(first) + step * np.arange(int(count))[None, :]

    def _rows(self, closing: str) -> list[list[Any]]:
        """The elements up to the closing bracket. Those of a plain row are Python floats."""
        tokens, outermost = self.tokens, self.row is None
        rows: list[list[Any]] = []
        wanted = 0
        while not tokens.accept(closing):
            if tokens.accept(";", "\n"):
                continue
            if len(rows) == MAX_ROWS:
                raise InputError(f"it reaches {MAX_ROWS + 1:,} rows, above the limit")
            if outermost:
                self.row = len(rows) + 1
            row: list[Any] = tokens.plain_row() or []
            while tokens.word not in (";", "\n", closing):
                row.append(self.value(in_row=True))
                if not (tokens.accept(",") or tokens.spaced or tokens.word in (";", "\n", closing)):
                    raise tokens.unexpected()
            found = _width(row)
            wanted = wanted or found
            if closing == "]" and found not in (0, wanted):
                raise RaggedRow(f"has {found} values, but row 1 has {wanted}")
            rows.append(row)
        if outermost:
            self.row = None
        return rows

    def _joined(self, rows: list[list[Any]]) -> Value:
        if rows and all(isinstance(each, str) for row in rows for each in row):
            self.spend(sum(len(each) for row in rows for each in row))
            texts = ["".join(row) for row in rows]
            return texts[0] if len(texts) == 1 else [[text] for text in texts]
        blocks: list[Any] = []
        for row in filter(None, rows):
            if isinstance(row[0], float):
                blocks.append([row])
            elif parts := [each for each in map(matrix, row) if each.size]:
                if len({len(each) for each in parts}) > 1:
                    raise InputError("the sizes of the matrices do not agree")
                self.spend(sum(each.size for each in parts))
                blocks.append(np.hstack(parts))
        return np.vstack(blocks) if blocks else np.zeros((0, 0))


class RaggedRow(InputError):
    """Its message goes on from the name of a table's row."""


def matrix(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise InputError("a number or a full matrix of numbers is needed here")
    return value


def scalar(value: Value) -> float:
    if matrix(value).size != 1:
        raise InputError("a single number is needed here")
    return float(matrix(value).item())


def _width(row: list[Any]) -> int:
    if row and isinstance(row[0], float):
        return len(row)
    matrices = [each for each in row if isinstance(each, np.ndarray)]
    return len(row) - len(matrices) + sum(each.shape[1] for each in matrices if each.size)
