import sys

import numpy as np
import pytest

from generators import InputError, build, describe

MODEL = """\
import cvxpy as cp
import numpy as np

def make(rng, batch):
    x, price = cp.Variable((2, 3), name="x"), cp.Parameter((2, 3), name="price")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - price)), [x >= 0])
    base = {"price": rng.normal(size=(batch, 2, 3))}
    print("built")
    return problem, base, {price: base["price"] + 1}
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(text, function="make"):
        (tmp_path / "my model.py").write_text(text)
        return f"{tmp_path / 'my model.py'}:{function}"

    return write


def test_a_model_gets_the_seed_and_batch_and_may_import_its_neighbours(model, tmp_path, capsys):
    (tmp_path / "a_neighbour.py").write_text("")
    target = model(f"import a_neighbour\n{MODEL}\nif __name__ == '__main__': 1 / 0")
    instance = build(target, batch=4, seed=7)
    expected = np.random.default_rng(7).normal(size=(4, 2, 3))
    np.testing.assert_array_equal(instance.base["price"], expected)
    np.testing.assert_array_equal(instance.perturbed["price"], expected + 1)
    assert describe(target)["inequalities"] == 6
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("def make", "def other", "no function named 'make'"),
        ("def make(rng, batch):", "def make(:", "SyntaxError.*line 4"),
        ("(rng, batch)", "()", "takes 0 positional arguments"),
        ('print("built")', "1 / 0", "line 8: ZeroDivisionError"),
        ('print("built")', "raise SystemExit(3)", "line 8: SystemExit"),
        ("return problem, base,", "return problem,", r"must return \(problem, base, perturbed\)"),
        ("return problem,", "return x,", "cvxpy.Problem first"),
        ("x - price", "x", "no cvxpy.Parameter"),
        ("x >= 0", "x >= cp.Parameter(name='price')", "share a name"),
        ("{price:", "{'cost':", r"perturbed batch has \['cost'\]"),
        ("(batch, 2, 3)", "(3, 2)", r"'price' has shape \(3, 2\).*\(2, 2, 3\)"),
        ("(batch, 2, 3)", "(2, 3)", r"needs a batch axis first: 'price' \(2, 2, 3\)"),
        ("+ 1}", "* np.nan}", "NaN or infinity in sample 0"),
        ("+ 1}", "* 1j}", "not an array of real numbers"),
    ],
)
def test_a_mistake_in_a_model_is_named(model, old, new, cause):
    with pytest.raises(InputError, match=cause):
        build(model(MODEL.replace(old, new)), batch=2, seed=0)


def test_the_function_must_be_named(model):
    with pytest.raises(InputError, match="name the function"):
        describe(model(MODEL, function=""))
