"""The words of a MATLAB file, one at a time, without its comments."""

import re

from generators.instance import InputError

MAX_TOKENS = 1_500_000  # A row of plain numbers counts as one.

_TOKEN = re.compile(
    r"(?P<gap>(?:[^\S\n]+|\.\.\..*\n?|[%#].*)*+)"
    r"(?:(?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)"
    r"""|(?P<text>'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")"""
    r"|(?P<symbol>\.[*/^]|[=~<>]=|&&|\|\||[\s\S]|\Z))"
)
_PLAIN_ROW = re.compile(r"([-+0-9.eEInf \t,]++)(?=[;\n\]%])")
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)


class Tokens:
    """`word` is the current token, and "" at the end. `kind` is its group in `_TOKEN`."""

    def __init__(self, text: str) -> None:
        self.text = _without_block_comments(text)
        self.start = self.end = self.count = 0
        self.word, self.kind, self.spaced = "", "symbol", False
        self.advance()

    def advance(self) -> str:
        """Move on, and return the token that was current."""
        self.count += 1
        if self.count > MAX_TOKENS:
            raise InputError(f"the file is above the limit of {MAX_TOKENS:,} rows and symbols")
        match = _TOKEN.match(self.text, self.end)
        assert match and match.lastgroup  # The last group matches anything.
        last, after_value = self.word, self.kind != "symbol" or self.word in (")", "]", "}", "'")
        self.kind, self.spaced = match.lastgroup, bool(match["gap"])
        self.start, self.end = match.span(self.kind)
        if after_value and not self.spaced and self.text.startswith("'", self.start):
            self.kind, self.end = "symbol", self.start + 1  # It transposes, and opens no text.
        self.word = self.text[self.start : self.end]
        return last

    def accept(self, *words: str) -> str | None:
        return self.advance() if self.word in words else None

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.unexpected()

    def unexpected(self) -> InputError:
        found = {"": "the file ends too soon", "\n": "the line ends too soon"}
        return InputError(found.get(self.word, f"{self.word[:40]!r} is not understood here"))

    def plain_row(self) -> list[float] | None:
        """Take a table's row in one step if it is only numbers, as nearly all rows are."""
        if not (match := _PLAIN_ROW.match(self.text, self.start)):
            return None
        try:
            row = [float(word) for word in match[1].replace(",", " ").split()]
        except ValueError:
            return None
        self.end = match.end()
        self.advance()
        return row

    def place(self) -> tuple[int, str]:
        """The number of the current line, and its text."""
        start = self.text.rfind("\n", 0, self.start) + 1
        line = self.text[start : start + 200].partition("\n")[0]
        return self.text.count("\n", 0, start) + 1, " ".join(line.split())

    @property
    def on_last_line(self) -> bool:
        """Whether no line end follows, as in a file that was cut off."""
        return self.text.find("\n", self.start) < 0


def _without_block_comments(text: str) -> str:
    """Empty lines take their place, so that the others keep their numbers."""
    parts, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        if mark[1] == "{":
            if not depth:
                parts.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            parts.append("\n" * text.count("\n", start, mark.end()))
            start = mark.end()
    return "".join(parts) + ("" if depth else text[start:])
