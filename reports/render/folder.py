"""Writes a report's folder. Only a file that a report wrote, as it wrote it, is ever replaced.

The folder's manifest, `.written`, has a line for each such file: its SHA-256 and its name.
"""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from reports.store import ResultsError, write_atomically

PAGE, MANIFEST = "index.html", ".written"
# The files that every report has.
_ALWAYS = (PAGE, "claims.csv", "claims.tex", "experiments.csv", "experiments.tex")
_NAME = r"(?:paper/)?[a-z0-9-]*\.(?:png|pdf|csv|tex|html)"


def check_writable(folder: Path) -> None:
    """Raise ResultsError if a report in `folder` can be seen to need a file that is not ours."""
    listed = _listed(folder)
    _refuse_others(folder, {*_ALWAYS, *(name for _, name in listed)}, _ours(folder, listed))


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Put `files` in place of the last report's. Raises ResultsError before it changes anything."""
    old = _ours(folder, _listed(folder))
    _refuse_others(folder, files, old)
    new = {name: _digest(content) for name, content in files.items()}
    for name in files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    # Both versions are listed meanwhile, so that an interrupted report can be drawn again.
    _write_manifest(folder, [*old.items(), *new.items()])
    for name, content in files.items():
        write_atomically(folder / name, content)
    for name in old.keys() - new.keys():
        (folder / name).unlink()
    _write_manifest(folder, new.items())


def _refuse_others(folder: Path, names: Iterable[str], ours: Mapping[str, str]) -> None:
    taken = {name for name in names if name not in ours and os.path.lexists(folder / name)}
    places = {(folder / name).parent for name in names}
    taken |= {str(place) for place in places if os.path.lexists(place) and not place.is_dir()}
    if taken:
        raise ResultsError(
            f"The report would replace {', '.join(sorted(taken))} in {folder}, which no report "
            "wrote, or which has been edited since. Move that away, or choose another --out."
        )


def _ours(folder: Path, listed: set[tuple[str, str]]) -> dict[str, str]:
    """The digests of the listed files that are unchanged. A link is never ours."""
    paths = {name: folder / name for _, name in listed}
    files = {name: path for name, path in paths.items() if path.is_file() and not path.is_symlink()}
    digests = {name: _digest(path.read_bytes()) for name, path in files.items()}
    return {
        name: digest for name, digest in digests.items() if {(digest, name), ("", name)} & listed
    }


def _listed(folder: Path) -> set[tuple[str, str]]:
    """The digests and names of the last report's files. Earlier versions kept no digests."""
    page, manifest = folder / PAGE, folder / MANIFEST
    text = manifest.read_text("utf-8", "replace") if manifest.is_file() else ""
    listed = re.findall(rf"^(?:([0-9a-f]{{64}})  )?({_NAME})$", text, re.MULTILINE)
    if not listed or len(listed) < len(text.splitlines()) or manifest.is_symlink():
        _refuse_others(folder, [MANIFEST], {})
    if any(digest for digest, _ in listed) or not page.is_file():
        return set(listed)
    # An earlier version's page links to its files and was written after them. So a file that is
    # clearly newer than the page has been edited.
    html = page.read_text("utf-8", "replace")
    if "<title>DiffAPQP benchmark report</title>" in html:
        listed += [("", name) for name in (PAGE, *re.findall(f'href="({_NAME})"', html))]
    newest = page.stat().st_mtime + 60
    present = (entry for entry in listed if (folder / entry[1]).exists())
    return {entry for entry in present if (folder / entry[1]).stat().st_mtime < newest}


def _write_manifest(folder: Path, entries: Iterable[tuple[str, str]]) -> None:
    lines = (f"{digest}  {name}\n" for name, digest in entries)
    write_atomically(folder / MANIFEST, "".join(lines).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
