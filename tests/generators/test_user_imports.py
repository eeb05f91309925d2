"""In processes of their own, because a collision changes how the process imports."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from generators.user_imports import project_folders

ROOT = Path(__file__).parents[2]
PROJECT = {
    "pyproject.toml": "",
    "bench/__init__.py": "WHO = 'their bench'",
    "bench/methods.py": "from generators.grid import BUSES",
    "generators/grid.py": "from reports import WHO\nBUSES = 14",
    "reports.py": "WHO = 'their reports'",
    "models/ed.py": """
import importlib
import bench.methods
from generators.instance import InputError  # They have no such module, so it is ours.
from diffapqp_bench import Settings

def answers():
    import reports
    by_name = importlib.import_module("generators.grid")
    return bench.WHO, bench.methods.BUSES, reports.WHO, by_name.BUSES, Settings.__module__
""",
}


@pytest.fixture
def project(tmp_path):
    for name, text in PROJECT.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


def python(script, folder, *path):
    environ = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
    command = [sys.executable, "-P", "-c", script]
    done = subprocess.run(command, cwd=folder, env=environ, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_model_gets_its_projects_packages_and_the_harness_keeps_its_own(project):
    script = """
from pathlib import Path
import runpy
from generators.user_imports import claim_names, project_folders
claim_names(project_folders(Path("models/ed.py")))
print(runpy.run_path("models/ed.py")["answers"]())
from bench.methods import built_in
import reports
print("diffapqp" in built_in(), hasattr(reports, "WHO"))
"""
    assert python(script, project, ROOT) == [
        "('their bench', 14, 'their reports', 14, 'bench.methods._method')",
        "True False",
    ]


def test_a_process_in_which_the_project_came_first_can_use_the_harness(project):
    script = """
import bench
from diffapqp_bench import Settings
import bench.methods
print(bench.WHO, bench.methods.BUSES, "cores" in Settings.__dataclass_fields__)
"""
    (project / "generators/__init__.py").touch()
    assert python(script, project, project, ROOT) == ["their bench 14 True"]


def test_the_command_starts_with_the_project_on_the_path(project):
    script = "import sys; sys.argv[1:] = ['-h']; from diffapqp_bench._launch import *; launch()"
    assert python(script, project, project, ROOT)[0].startswith("Usage: diffapqp-bench")


def test_the_harness_is_not_a_users_project():
    assert project_folders(ROOT / "examples/battery.py") == [ROOT / "examples"]
