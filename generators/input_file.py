"""Moved: import these from `generators`."""

from generators.readers.files import check_file, suffix

__all__ = ["check_file", "suffix"]
