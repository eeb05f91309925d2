"""The problems: random QPs and LPs, dispatch models, and files."""

from generators.catalogue import DISPATCH_PROBLEMS, RANDOM_PROBLEMS, build, describe, source_file
from generators.instance import DispatchFiles, InputError, Instance

__all__ = [
    "DISPATCH_PROBLEMS",
    "RANDOM_PROBLEMS",
    "DispatchFiles",
    "InputError",
    "Instance",
    "build",
    "describe",
    "source_file",
]
