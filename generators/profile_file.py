"""Moved: import these from `generators`."""

from generators.instance import PROFILE_KINDS, ProfileFile

__all__ = ["PROFILE_KINDS", "ProfileFile"]
