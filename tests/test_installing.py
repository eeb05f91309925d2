"""The Makefile and the Action install for real, from local indexes of empty wheels."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import pip
import pytest
import yaml

ROOT = Path(__file__).parents[1]
BACKEND = """import glob, shutil
def build_wheel(folder, *_, **__):
    shutil.copy(name := glob.glob("*.whl")[0], folder)
    return name
build_editable = build_wheel
"""
PYPROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'


def wheel(folder, name, version, *requires):
    folder.mkdir(parents=True, exist_ok=True)
    path, info = folder / f"{name}-{version}-py3-none-any.whl", f"{name}-{version}.dist-info"
    fields = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    fields += [f"Requires-Dist: {each}" for each in requires]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(f"{name}.py", "")
        archive.writestr(f"{info}/METADATA", "\n".join(fields))
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr(f"{info}/RECORD", "")
    links = (f'<a href="{each.name}">{each.name}</a>' for each in folder.glob("*.whl"))
    (folder / "index.html").write_text("<!DOCTYPE html>" + "".join(links))


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A stand-in for this project, beside the indexes `usual` and `cpu`."""
    for version in ("1", "2", "3"):
        wheel(tmp_path / "usual/numpy", "numpy", version)
    wheel(tmp_path / "usual/cuda", "cuda", "1")
    wheel(tmp_path / "usual/sympy", "sympy", "1")
    wheel(tmp_path / "usual/torch", "torch", "2", "sympy", "cuda")
    wheel(tmp_path / "cpu/sympy", "sympy", "9")
    for version in ("2+cpu", "3+cpu"):
        wheel(tmp_path / "cpu/torch", "torch", version, "sympy")
    clone = tmp_path / "the clone"
    wheel(clone, "diffapqp_bench", "1", "torch>=2", "numpy>=2")
    (clone / "backend.py").write_text(BACKEND)
    (clone / "pyproject.toml").write_text(PYPROJECT)
    (clone / "constraints.txt").write_text("torch==2\nnumpy==3\n")
    shutil.copy(ROOT / "Makefile", clone)
    for name in [name for name in os.environ if name.startswith(("PIP_", "MAKE", "PYTHONPATH"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_DISABLE_PIP_VERSION_CHECK", "1")
    monkeypatch.setenv("PIP_INDEX_URL", (tmp_path / "usual").as_uri())
    monkeypatch.chdir(tmp_path)
    return clone


def versions(venv):
    found = metadata.distributions(path=[str(next(venv.glob("lib/*/site-packages")))])
    return {each.name: each.version for each in found if each.name not in ("pip", "setuptools")}


def make(clone, *arguments):
    settings = [f"PYTHON={sys.executable}", f"TORCH_INDEX={(clone.parent / 'cpu').as_uri()}"]
    command = ["make", "setup", *settings, *arguments]
    return subprocess.run(command, cwd=clone, capture_output=True, text=True)


def test_make_takes_only_torch_from_the_cpu_index(clone):
    assert "TORCH must be cpu or default" in make(clone, "TORCH=gpu").stderr
    assert "--index-url" not in make(clone, "--dry-run").stdout
    done = make(clone, "TORCH=cpu")
    assert done.returncode == 0, done.stderr
    expected = {"diffapqp_bench": "1", "torch": "2+cpu", "sympy": "1", "numpy": "3"}
    assert versions(clone / ".venv") == expected


@pytest.mark.parametrize(
    ("theirs", "added"),
    [
        ({"numpy": "2"}, {"diffapqp_bench": "1", "torch": "2+cpu", "sympy": "1"}),
        ({"torch": "2"}, {"diffapqp_bench": "1", "numpy": "3"}),
        ({"torch": "2", "numpy": "1"}, {}),
    ],
    ids=["no torch", "their torch", "a conflict"],
)
def test_the_action_keeps_the_versions_that_are_installed(clone, tmp_path, theirs, added):
    venv, outputs = tmp_path / "venv", tmp_path / "outputs"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    packages = next(venv.glob("lib/*/site-packages"))
    (packages / "pip").symlink_to(Path(pip.__file__).parent)
    for name, version in theirs.items():
        wheel(tmp_path / name, name, version)
        shutil.unpack_archive(next((tmp_path / name).glob("*.whl")), packages, "zip")
    folder = shutil.copytree(ROOT / ".github/actions/gate", clone / ".github/actions/gate")
    steps = yaml.safe_load((folder / "action.yml").read_text())["runs"]["steps"]
    look, install, _ = (step for step in steps if "run" in step)
    given = {"PYTHON": venv / "bin/python", "TORCH_INDEX": (tmp_path / "cpu").as_uri()}
    given |= {"PIP_CACHE_DIR": tmp_path / "cache"}
    assert given.keys() == install["env"].keys()
    given |= {"GITHUB_ACTION_PATH": folder, "GITHUB_OUTPUT": outputs, "RUNNER_TEMP": tmp_path}

    def run(step):
        outputs.write_text("")
        command = ["bash", "-eo", "pipefail", "-c", step["run"]]
        return subprocess.run(command, env=os.environ | given, capture_output=True, text=True)

    assert run(look).returncode == 0 and outputs.read_text().startswith("cache-key=")
    done = run(install)
    assert versions(venv) == theirs | added, done.stdout + done.stderr
    if added:
        assert done.returncode == run(look).returncode == 0 and not outputs.read_text()
    else:
        assert done.returncode == 1
        assert "(constraint) numpy==1" in done.stdout and "::error::" in done.stdout
