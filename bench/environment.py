"""What a measurement depends on besides its cell: the machine, the software and input files."""

from __future__ import annotations

import hashlib
import json
import os
import platform
import subprocess
from collections.abc import Iterable
from importlib import metadata, util
from pathlib import Path
from typing import Any

from bench import machine, methods
from bench.solvers import SOLVERS
from bench.sources import version
from reports.privacy import hide_paths

Environment = dict[str, Any]

ROOT = Path(__file__).resolve().parents[1]
SOFTWARE = ("python", "packages", "code")
_MACHINE = ("cpu", "cores", "memory_gib", "platform", "blas", "variables")
FACTS = _MACHINE + SOFTWARE
THREAD_VARIABLES = (
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "RAYON")),
    "VECLIB_MAXIMUM_THREADS",
)
# An idle OpenBLAS thread spins for 2 to this power of clock cycles. By default that is a tenth of a
# second, in each copy of the library, which takes cores from the cell's own work.
BLAS_SPIN = {"OPENBLAS_THREAD_TIMEOUT": "20"}
# A cell never inherits these. Dask's nanny sets the last, which slows every large allocation.
CONTROLLED_VARIABLES = {*THREAD_VARIABLES, *BLAS_SPIN, "MALLOC_TRIM_THRESHOLD_"}
# Other variables that tune the allocator or the numerical libraries are part of the environment.
_TUNING_PREFIXES = (
    *("MALLOC_", "GLIBC_TUNABLES", "LD_PRELOAD", "PYTHONMALLOC", "OMP_", "GOMP_", "OPENBLAS_"),
    *("MKL_", "KMP_AFFINITY", "KMP_BLOCKTIME", "NUMBA_DISABLE_JIT", "NUMBA_OPT", "NUMBA_CPU_"),
)
_GIT_LOCATIONS = ("GIT_DIR", "GIT_COMMON_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE")
_CPU_INFO = Path("/proc/cpuinfo")
_CPU_DESIGN = ("cpu family", "model", "CPU implementer", "CPU part")
# Every package that measures. `reports` only reads what they have stored.
_MEASURING = ("diffapqp", "generators", "bench")
# Each solver and each built-in method adds its own.
_PACKAGES = (
    *("cvxpy", "daqp", "highspy", "numba", "numpy", "piqp", "pypower", "qdldl", "scipy", "torch"),
)


def describe() -> Environment:
    """This machine, without its name or any path."""
    import numpy as np

    blas = np.show_config(mode="dicts")["Build Dependencies"]["blas"]
    packages = {
        *_PACKAGES,
        *(solver.package for solver in SOLVERS.values() if solver.package),
        *(p for name in methods.built_in() for p in methods.find(name).packages),
    }
    tuning = sorted(name for name in os.environ if name.startswith(_TUNING_PREFIXES))
    variables = {name: os.environ[name] for name in tuning if name not in CONTROLLED_VARIABLES}
    return {
        "cpu": _cpu(),
        "cores": machine.cores(),
        "memory_gib": round(machine.total_memory() / 2**30),
        "platform": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "blas": f"{blas.get('name')} {blas.get('version')}",
        "variables": hide_paths(variables),
        "packages": {name: version(name) for name in sorted(packages) if version(name)},
        "code": code_digest(),
        "commit": _commit(),
        "user_commit": user_commit(),
    }


def user_commit() -> str | None:
    """The commit of the repository in which the command runs."""
    return _head(Path.cwd())


def key(environment: Environment) -> str:
    """Equal for like environments. The commit is left out, as `code` says what it changed."""
    facts = {name: environment.get(name) for name in FACTS}
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:12]


def differences(old: Environment, new: Environment, names: Iterable[str] = FACTS) -> list[str]:
    """One phrase for each fact that changed, such as "scs 3.3.0 -> 3.4.0"."""
    before, after = (_facts(environment, names) for environment in (old, new))
    return [
        f"{name} {before.get(name, 'absent')} -> {after.get(name, 'absent')}"
        + (f" (commit {old.get('commit')} -> {new.get('commit')})" if name == "code" else "")
        for name in before | after
        if before.get(name) != after.get(name)
    ]


def _facts(environment: Environment, names: Iterable[str]) -> dict[str, Any]:
    facts = {name: environment[name] for name in names if name in environment}
    packages, variables = facts.pop("packages", {}), facts.pop("variables", {})
    return facts | packages | variables


def _cpu() -> str:
    """With its design's numbers, as a virtual machine gives many generations one name."""
    lines = _CPU_INFO.read_text().splitlines() if _CPU_INFO.exists() else []
    pairs = (line.partition(":") for line in reversed(lines))
    facts = {name.strip(): value.strip() for name, _, value in pairs}
    name = facts.get("model name") or _output("sysctl", "-n", "machdep.cpu.brand_string")
    design = [f"{field.split()[-1]} {facts[field]}" for field in _CPU_DESIGN if field in facts]
    return ", ".join([name or platform.machine(), *design])


def code_digest() -> str:
    """Of the packages as this process imports them, since the layer may be another tree's."""
    digest = hashlib.sha256()
    for spec in filter(None, map(util.find_spec, _MEASURING)):
        for path in sorted(Path(spec.origin or "").parent.rglob("*.py")):
            # The suites are in a clone and not in its wheel, and the two measure alike.
            if not path.parent.name.endswith("_suite"):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def _commit() -> str | None:
    """The checkout's commit, or the one that pip installed from. A plain wheel has none."""
    if (ROOT / ".git").exists():
        return _head(ROOT, *_MEASURING)
    try:
        origin = metadata.distribution("diffapqp-bench").read_text("direct_url.json")
    except metadata.PackageNotFoundError:
        return None
    return json.loads(origin or "{}").get("vcs_info", {}).get("commit_id", "")[:12] or None


def _head(folder: Path, *watched: str) -> str | None:
    """The commit of the repository around `folder`, marked if the watched files differ from it."""
    git = ("git", "--no-optional-locks", "-C", str(folder))
    commit = _output(*git, "rev-parse", "--short=12", "HEAD")
    untracked = "--untracked-files=" + ("normal" if watched else "no")
    modified = commit and _output(*git, "status", "--porcelain", untracked, "--", *watched)
    return f"{commit}-modified" if modified else commit


def _output(*command: str) -> str | None:
    # In a git hook, GIT_DIR and its kin would name the hook's repository whatever the folder.
    environ = {name: value for name, value in os.environ.items() if name not in _GIT_LOCATIONS}
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=True, env=environ)
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout.strip()
