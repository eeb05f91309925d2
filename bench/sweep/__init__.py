"""Running cells: each in a clean process, here or on a cluster, into a folder that can resume."""

from bench.sweep.job import Limits
from bench.sweep.loop import dry_run, sweep
from bench.sweep.plan import Request

__all__ = ["Limits", "Request", "dry_run", "sweep"]
