"""Starts the harness in a process whose path may hold other packages of the same names.

Run by its path, as `python -P _launch.py MODULE ARGUMENTS`, it calls that module's `main`. Any
Python with the dependencies then runs this very harness. The layer is left to the ordinary path,
because it is the thing that is measured.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

HOME = Path(__file__).resolve().parents[1]
_HARNESS = ("bench", "generators", "reports", "diffapqp_bench")


class _FromHome:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(HOME)]) if name in _HARNESS else None


def launch(module: str = "bench.cli") -> int:
    """By default, this is the `diffapqp-bench` command."""
    sys.meta_path.insert(0, _FromHome)
    return import_module(module).main()


if __name__ == "__main__":
    sys.exit(launch(sys.argv.pop(1)))
