"""The problems: random QPs and LPs, small applications, dispatch models, and files."""

from generators.catalogue import (
    APPLICATION_PROBLEMS,
    BUILT_IN_PROBLEMS,
    DEFAULT_HOURS,
    DEFAULT_SIZE,
    DISPATCH_PROBLEMS,
    PROBLEM_SUFFIXES,
    PROFILE_SUFFIXES,
    RANDOM_PROBLEMS,
    SPELLINGS,
    build,
    describe,
    source_file,
)
from generators.instance import PROFILE_KINDS, DispatchFiles, InputError, Instance, ProfileFile
from generators.readers.files import check_file, suffix

__all__ = [
    "APPLICATION_PROBLEMS",
    "BUILT_IN_PROBLEMS",
    "DEFAULT_HOURS",
    "DEFAULT_SIZE",
    "DISPATCH_PROBLEMS",
    "PROBLEM_SUFFIXES",
    "PROFILE_KINDS",
    "PROFILE_SUFFIXES",
    "RANDOM_PROBLEMS",
    "SPELLINGS",
    "DispatchFiles",
    "InputError",
    "Instance",
    "ProfileFile",
    "build",
    "check_file",
    "describe",
    "source_file",
    "suffix",
]
