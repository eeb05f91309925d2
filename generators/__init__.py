"""The problems: random QPs and LPs, small applications, dispatch models, and files."""

from generators.catalogue import (
    APPLICATION_PROBLEMS,
    BUILT_IN_PROBLEMS,
    DISPATCH_PROBLEMS,
    RANDOM_PROBLEMS,
    SPELLINGS,
    build,
    describe,
    source_file,
)
from generators.instance import DispatchFiles, InputError, Instance
from generators.profile_file import ProfileFile

__all__ = [
    "APPLICATION_PROBLEMS",
    "BUILT_IN_PROBLEMS",
    "DISPATCH_PROBLEMS",
    "RANDOM_PROBLEMS",
    "SPELLINGS",
    "DispatchFiles",
    "InputError",
    "Instance",
    "ProfileFile",
    "build",
    "describe",
    "source_file",
]
