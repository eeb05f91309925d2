import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("diffapqp", "diffapqp_bench", "generators", "reports", "bench")


def test_the_wheel_holds_every_file_of_every_package(tmp_path):
    source = tmp_path / "source"
    for package in PACKAGES:
        ignore = shutil.ignore_patterns("__pycache__", ".*")
        shutil.copytree(ROOT / package, source / package, ignore=ignore)
    expected = {p.relative_to(source).as_posix() for p in source.rglob("*") if p.is_file()}
    # The suites are for contributors, who run them from a clone.
    expected = {name for name in expected if "_suite/" not in name}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    done = subprocess.run(build, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    (path,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(path) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed == expected
    assert {f"{package}/py.typed" for package in PACKAGES} <= packed
    assert any(name.endswith(".j2") for name in packed)


def test_the_layer_loads_no_harness_plotting_or_baseline_package():
    # CVXPY itself imports every solver that is installed, diffcp and Moreau among them.
    script = (
        "import sys, cvxpy, torch; before = set(sys.modules); "
        "from diffapqp import SolMapLayer; print(*set(sys.modules) - before)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "diffapqp" in loaded, done.stderr
    harness = {"bench", "generators", "reports", "typer", "rich", "dask", "asv"}
    assert not loaded & (harness | {"matplotlib", "pandas", "cvxpylayers", "diffcp", "moreau"})
