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
from generators.instance import (
    FORECAST_ROLES,
    PROFILE_KINDS,
    PROFILE_ROLES,
    DispatchFiles,
    InputError,
    Instance,
    ProfileFile,
)
from generators.readers.datasets import DATA_SETS, fetch
from generators.readers.files import check_file, suffix

__all__ = [
    "APPLICATION_PROBLEMS",
    "BUILT_IN_PROBLEMS",
    "DATA_SETS",
    "DEFAULT_HOURS",
    "DEFAULT_SIZE",
    "DISPATCH_PROBLEMS",
    "FORECAST_ROLES",
    "PROBLEM_SUFFIXES",
    "PROFILE_KINDS",
    "PROFILE_ROLES",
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
    "fetch",
    "source_file",
    "suffix",
]
