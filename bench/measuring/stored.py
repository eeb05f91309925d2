"""The files under DIR/references: each problem's exact answers, and each cell's gradient.

Every cell keeps its gradient, so that its cosines with a baseline do not depend on which ran first.
"""

from __future__ import annotations

import io
import os
import sys
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from bench import methods
from bench.cells import reference_key
from reports.cell import Cell


def reference_file(folder: Path, cell: Cell, *parts: str) -> Path:
    return folder / "references" / f"{'-'.join([reference_key(cell), *parts])}.npz"


def gradient_file(folder: Path, cell: Cell, baseline: str | None = None) -> Path:
    """Of the cell, or of the baseline with that name on the same problem and loss."""
    is_baseline = methods.find(cell.method).is_baseline(cell)
    name = baseline or (cell.solver if is_baseline else replace(cell, repeats=1).key)
    return reference_file(folder, cell, cell.loss or "objective", name, "compared")


def with_baselines(cosine: Mapping[str, Any], folder: Path, cell: Cell) -> dict[str, Any]:
    """A result's `cosine`, with each parameter's mean against the baselines that `folder` has."""
    names = [name for method in methods.built_in() for name in methods.find(method).baselines]
    found = {parameter: dict.fromkeys(names) | means for parameter, means in cosine.items()}
    own = load_arrays(gradient_file(folder, cell))
    for name in names:
        if own and (other := load_arrays(gradient_file(folder, cell, name))):
            for parameter, means in found.items():
                means[name] = mean_cosine(own[parameter], other[parameter])
    return found


def cosines(ours: np.ndarray, theirs: np.ndarray) -> list[float]:
    """Between two gradients with a row for each sample, on the samples where `theirs` is not 0."""
    ours, theirs = (each[theirs.any(axis=1)].astype(float) for each in (ours, theirs))
    sizes = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
    found = (ours * theirs).sum(axis=1) / np.maximum(sizes, np.finfo(float).tiny)
    return np.clip(found, -1.0, 1.0).tolist()


def mean_cosine(ours: np.ndarray, theirs: np.ndarray) -> float | None:
    return fmean(found) if (found := cosines(ours, theirs)) else None


def save_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    # One record, as each entry of the archive costs every cell a millisecond to read. Names are
    # the user's text, which a field's name could not always hold.
    layout = np.dtype([("", array.dtype, array.shape) for array in arrays.values()])
    record, content = np.array(tuple(arrays.values()), layout), io.BytesIO()
    np.savez_compressed(content, record=record, names=np.array(list(arrays)))
    replace_file(path, content)


def load_arrays(path: Path) -> dict[str, np.ndarray] | None:
    """None if the file is missing or damaged."""
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error),
        path.open("rb") as file,
        np.load(file, allow_pickle=False, max_header_size=sys.maxsize) as stored,
    ):
        record = stored["record"]
        return {str(name): record[f"f{i}"].copy() for i, name in enumerate(stored["names"])}
    return None


def replace_file(path: Path, content: io.BytesIO) -> None:
    """Write in one step, so that a kill, a full disk or a second worker leaves a whole file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.tmp")
    try:
        partial.write_bytes(content.getbuffer())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
