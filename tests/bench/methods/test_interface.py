import gc
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bench import methods
from bench.measuring import measure
from bench.plan.experiments import PROFILES, grid
from generators import InputError
from reports.cell import Cell

MODEL = """
import cvxpy as cp
import numpy as np

def box(rng, batch):
    x, p = cp.Variable(2, name="x"), cp.Parameter(2, name="p")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * p @ x), [x >= 0, x <= 5])
    return problem, {"p": np.ones((batch, 2))}, {"p": np.tile([-1.0, 1.5], (batch, 1))}
"""
CLIP = """
class Clip:
    def __init__(self, problem, settings):
        self.top = settings.options.get("top", 5)

    def __call__(self, params, ids):
        x = params["p"].clamp(0, self.top)
        return {"x": x}
"""


@pytest.fixture(autouse=True, scope="module")
def frozen_imports():
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def load(text):
        (tmp_path / "Mine.py").write_text(text)
        return methods.load(f"{tmp_path}/Mine.py:Clip")

    return load


@pytest.fixture
def run(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)

    def run(method, **fields):
        fields = next(method.variants()) | fields
        (cell,) = grid(
            PROFILES["smoke"], problem=f"{tmp_path}/model.py:box", loss="linear", **fields
        )
        return measure(cell, tmp_path)

    return run


def test_a_class_of_two_functions_is_measured_and_checked(load, run):
    row = run(load(CLIP))
    assert (row["status"], row["method"], row["label"]) == ("ok", "Mine.py:Clip", "Clip")
    assert row["inputs"]["method"].startswith("Mine.py@")
    assert max(row["gradient_error"]) < 1e-8
    assert run(load(CLIP), options={"top": 1})["status"] == "wrong"


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ('{"x": x[0]}', "the shape (2,) for 'x', and not (2, 2)"),
        ('{"x": x[:, :1]}', "the shape (2, 1)"),
        ('{"y": x}', "returned ['y'], but the variables are ['x']"),
        ("(x,)", "returned a tuple"),
        ('{"x": x.detach()}', "Clip has no gradient"),
        ('{"x": x.detach().requires_grad_()}', "Clip has no gradient"),
        ('{"x": x.detach().numpy()}', "not a torch.Tensor"),
        ("1 / 0", "ZeroDivisionError"),
    ],
)
def test_a_bad_answer_is_a_failed_row_that_names_it(load, run, answer, cause):
    row = run(load(CLIP.replace('{"x": x}', answer)))
    assert row["status"] == "failed"
    assert cause in row["reason"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("class Clip:", "import no_such_thing\nclass Clip:", "line 2: ModuleNotFoundError"),
        ("class Clip:", "class Clip(:", "SyntaxError"),
        ("class Clip", "class Other", "no class named 'Clip'"),
        ("__call__", "forward", "must be a class with"),
        ("Clip:", "Clip:\n    colour = 'teal'", "`colour` must be a text such as"),
        ("Clip:", "Clip:\n    packages = 'numpy'", "`packages` must be a list"),
        ("Clip:", "Clip:\n    entries = [1e-3]", "`entries` must be a dict"),
        ("Clip:", "Clip:\n    entries = [{'options': {'up': 1e999}}]", "finite numbers"),
    ],
)
def test_a_mistake_in_the_file_is_named(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(CLIP.replace(old, new))


@pytest.mark.parametrize(
    ("addition", "reason"),
    [
        ("packages = ['no-such-thing']; install = 'ask Ada'", "is not installed: ask Ada"),
        ("skip = staticmethod(lambda s: s.batch > 1 and 'one at a time')", "one at a time"),
        ("def __init__(self, *_): raise NotImplementedError('no boxes')", "no boxes"),
    ],
)
def test_a_method_gives_its_own_reason_to_skip(load, run, addition, reason):
    row = run(load(f"{CLIP}\n    {addition}"))
    assert row["status"] == "skipped"
    assert row["reason"].endswith(reason)


def test_a_method_owns_its_variants_options_and_look(load, run):
    method = load(
        f"""{CLIP}
    label, colour, packages = "Clipping", "#112233", ["numpy"]
    solvers, modes = {{"a": "A", "b": "B"}}, ["cs", "wu"]
    defaults = staticmethod(lambda settings: {{"top": 1 if settings.solver == "b" else 5}})
"""
    )
    assert [(v["solver"], v["mode"]) for v in method.variants(["b"], ["cs", "wu"], ["full"])] == [
        ("b", "cs"),
        ("b", "wu"),
    ]
    row = run(method, solver="b")
    assert (row["label"], row["variant"], row["colour"]) == ("Clipping", "B WU", "#112233")
    assert (row["status"], row["packages"]) == ("wrong", {"numpy": np.__version__})
    assert run(method, solver="b", options={"top": 5})["status"] == "ok"


def test_an_installed_package_offers_a_method(tmp_path, monkeypatch, run):
    (tmp_path / "clipping.py").write_text(CLIP)
    (record := tmp_path / "clipping-1.5.dist-info").mkdir()
    (record / "METADATA").write_text("Name: clipping\nVersion: 1.5")
    offered = "[diffapqp_bench.methods]\nclip = clipping:Clip\nbroken = clipping:Absent"
    (record / "entry_points.txt").write_text(offered)
    monkeypatch.syspath_prepend(tmp_path)
    assert {"clip", "diffapqp"} < set(methods.names())
    row = run(methods.load("Clip"))
    assert (row["status"], row["method"], row["packages"]) == ("ok", "clip", {"clipping": "1.5"})
    with pytest.raises(InputError, match=r"broken \(clipping:Absent\) failed to import"):
        methods.load("broken")


@pytest.mark.parametrize(
    "fields", [{"solver": "moreau"}, {"solver": "clarabel", "backward": "lpgd"}]
)
def test_cvxpylayers_keeps_the_bounds_and_has_a_tuned_pass(run, fields):
    if reason := methods.skip_reason(Cell("", "cvxpylayers", fields["solver"])):
        pytest.skip(reason)
    row = run(methods.find("cvxpylayers"), **fields)
    assert (row["status"], row["objective"]) == ("ok", pytest.approx([-2.25] * 2, abs=1e-4))


def test_finding_the_built_in_methods_imports_nothing_slow():
    script = "import sys, bench.methods as m; [*map(m.find, m.built_in())]; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "bench.methods.cvxpylayers" in done.stdout, done.stderr
    assert not set(done.stdout.split()) & {"torch", "cvxpy", "numpy"}


def test_the_manuals_method_is_exact_on_its_model(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    page = (Path(__file__).parents[3] / "docs" / "methods.md").read_text()
    (path := tmp_path / "mine.py").write_text(page.split("```python")[1].split("```")[0])
    cell = Cell(f"{path}:box", f"{path}:Clip", backward="default", loss="linear", batch=4)
    row = measure(cell, tmp_path)
    assert row["status"] == "ok"
    # Every entry of one sample is at a bound, so its gradient of 0 shows nothing.
    assert sorted(error is None for error in row["gradient_error"]) == [False] * 3 + [True]
    assert max(error or 0 for error in row["gradient_error"]) < 1e-8
