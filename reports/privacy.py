"""Keeps local paths out of what a results folder stores, since the folder is made to be shared.

Where a path ends cannot be told from the text around it: it may hold spaces, quotes or commas. So
nothing here looks for its end. A value is replaced whole, and a message is cut where a path begins.
"""

from __future__ import annotations

import hashlib
import re
from typing import Any

_SEPARATOR = re.compile(r"[/\\]")
# A unit, a fraction or a time zone: $/MWh, 1/2, Europe/Berlin.
_RATIO = re.compile(r"(?<![^\s(\['\"])[\w$²]+/[\w²]+(?=[)\]'\".,;:]*(?:\s|$))")
_OPENING_QUOTE = re.compile(r"(?<!\w)['\"][^'\"]*$")


def hide_paths(value: Any) -> Any:
    """JSON data, with each text that could be a path replaced by "path@" and a digest of it.

    Different paths stay different, and hiding twice changes nothing more.
    """
    if isinstance(value, dict):
        return {hide_paths(key): hide_paths(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [hide_paths(each) for each in value]
    if isinstance(value, str) and (_SEPARATOR.search(value) or value.startswith("~")):
        return f"path@{hashlib.sha256(value.encode(errors='replace')).hexdigest()[:12]}"
    return value


def cut_at_path(message: str) -> str:
    """The message up to the word, or the quotation, in which its first path begins."""
    if not _SEPARATOR.search(_RATIO.sub("", message)):
        return message
    before = re.sub(r"\S+$", "", _SEPARATOR.split(message, maxsplit=1)[0])
    return f"{_OPENING_QUOTE.sub('', before)}[cut at a path]"
