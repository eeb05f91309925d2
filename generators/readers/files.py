"""A user's file as bytes or as text, within a limit of size."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from generators.instance import InputError

MAX_MIB = 256  # The largest file of any kind.
MAX_BYTES = MAX_MIB << 20
MAX_DIMENSION = 2_000_000  # A problem's most rows, and most variables.

# Left to choose among all encodings, the detector has too few letters to go on in a file of digits.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5", b"MATLAB 7", b"PAR1")


def suffix(path: Path | str) -> str:
    """What tells the kind of a file: `.mps` for both `a.MPS` and `a.mps.gz`."""
    return Path(str(path).lower().removesuffix(".gz")).suffix


@contextmanager
def errors_in(place: object) -> Iterator[None]:
    """Put the name of a file or a line before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"it has {count:,} {what}, above the limit of {limit:,}")


def check_file(path: Path, max_mib: int = MAX_MIB) -> None:
    """Refuse, without opening it, what is missing or too large, or might block a reader."""
    if not path.exists():
        raise InputError(f"cannot read {path}: no such file.")
    if not path.is_file():
        raise InputError(f"cannot read {path}: it is a folder, a pipe or a device, not a file.")
    if path.stat().st_size > max_mib << 20:
        raise InputError(f"{path.name} is larger than the limit of {max_mib} MiB.")


def read_bytes(path: Path, max_mib: int = MAX_MIB) -> bytes:
    """The file's content, decompressed if it is gzip. The limit holds for both sizes."""
    try:
        check_file(path, max_mib)
        with path.open("rb") as file:
            compressed = file.peek(2).startswith(b"\x1f\x8b")
            content = (gzip.GzipFile(fileobj=file) if compressed else file).read(
                (max_mib << 20) + 1
            )
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path.name} is damaged or truncated ({error}).") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    if len(content) > max_mib << 20:
        raise InputError(
            f"{path.name}: once decompressed, the file is larger than the limit of {max_mib} MiB."
        )
    return content


def read_text(path: Path, max_mib: int = MAX_MIB) -> str:
    """The file's text, with Unix line ends."""
    from charset_normalizer import from_bytes

    content = read_bytes(path, max_mib)
    text = str(from_bytes(content, cp_isolation=_ENCODINGS, threshold=100).best() or "")
    if content.startswith(_NOT_TEXT) or "\0" in text or (content and not text):
        raise InputError(
            f"{path.name} is a workbook, an archive or binary data: unpack it, or save it as text."
        )
    if not text.strip():
        raise InputError(f"{path.name} is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
