"""A user's file as text, however it was saved."""

import codecs
from pathlib import Path

from generators.instance import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Begins with UTF-16's mark, so it comes first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"MATLAB 5", b"MATLAB 7", b"PAR1")


def read_text(path: Path, max_mib: int) -> str:
    """The file's text, with Unix line ends."""
    try:
        with path.open("rb") as file:
            # A pipe reports no size, so the read is bounded as well.
            too_large = path.stat().st_size > max_mib << 20
            data = b"" if too_large else file.read((max_mib << 20) + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if too_large or len(data) > max_mib << 20:
        raise InputError(f"{path.name} is larger than the limit of {max_mib} MiB")
    text = _decode(data)
    if data.startswith(_ARCHIVES) or "\0" in text:
        raise InputError(f"{path.name} is a workbook, an archive or binary data: save it as text")
    if not text.strip():
        raise InputError(f"{path.name} is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # Digits fill these files, so UTF-16 without a mark has a zero in nearly every other byte.
    for half, encoding in ((data[1:400:2], "utf-16-le"), (data[:400:2], "utf-16-be")):
        if half.count(0) > len(half) / 2:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
