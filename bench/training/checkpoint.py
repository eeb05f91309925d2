"""Files of tensors and plain values under DIR/training. Reading one never runs code."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from bench.measuring.stored import replace_file
from generators import InputError

FORMAT = 1


def save(path: Path, content: dict[str, Any]) -> None:
    # Through memory, because torch would report a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **content}, buffer)
    replace_file(path, buffer)


def load(path: Path) -> dict[str, Any] | None:
    """None if the file is missing, damaged, or holds anything but tensors and plain values."""
    try:
        # torch does not verify the archive's checksums, and would load flipped bits as weights.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return None
        content = torch.load(path, weights_only=True)
        found = content.pop("format")
    except MemoryError:
        raise
    except Exception:
        return None
    if found != FORMAT:
        raise InputError(
            f"training/{path.name} has format {found!r}, and this version reads format {FORMAT}. "
            "Use the version that wrote it, or another --out folder."
        )
    return content


def load_or_make(path: Path, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    content = load(path)
    if content is None:
        content = make()
        save(path, content)
    return content
