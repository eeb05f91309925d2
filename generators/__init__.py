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
from generators.input_file import check_file, suffix
from generators.instance import DispatchFiles, InputError, Instance
from generators.profile_file import PROFILE_KINDS, ProfileFile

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
