"""Moved to `bench.plan.experiments`."""

from bench.plan.experiments import EXPERIMENTS, PROFILES, USUAL, Profile, grid, with_guests

__all__ = ["EXPERIMENTS", "PROFILES", "USUAL", "Profile", "grid", "with_guests"]
