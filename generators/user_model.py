"""The user's own problem, from `model.py:function`. This runs their code."""

from __future__ import annotations

import contextlib
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path

import cvxpy as cp
import numpy as np

from generators.instance import InputError, Instance


def model_instance(path: Path, function: str, batch: int, seed: int) -> Instance:
    """Call function(rng, batch), and check the (problem, base, perturbed) that it returns."""
    label = f"{path}:{function}"
    # Last on the path: the model finds its neighbours, and they shadow no installed package.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    with _users_code(path):
        names = runpy.run_path(str(path), run_name="diffapqp_user_model")
    if not callable(names.get(function)):
        raise InputError(f"{path} has no function named {function!r}.")
    with _users_code(path):
        result = names[function](np.random.default_rng(seed), batch)

    if not (isinstance(result, tuple | list) and len(result) == 3):
        raise InputError(f"{label} must return (problem, base, perturbed).")
    problem, base, perturbed = result
    if not isinstance(problem, cp.Problem):
        raise InputError(f"{label} must return a cvxpy.Problem first: {type(problem).__name__}.")
    shapes = {p.name(): (batch, *p.shape) for p in problem.parameters()}
    if not shapes:
        raise InputError(f"{label}: the problem has no cvxpy.Parameter to differentiate by.")
    if len(shapes) < len(problem.parameters()):
        raise InputError(f"{label}: two parameters share a name. Give each its own.")
    return Instance(
        problem,
        _batch(base, shapes, f"{label}: the base batch"),
        _batch(perturbed, shapes, f"{label}: the perturbed batch"),
    )


@contextlib.contextmanager
def _users_code(path: Path) -> Iterator[None]:
    """Turn a failure into one line that names its place, and keep prints out of JSON output."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error


def _batch(given: object, shapes: dict[str, tuple[int, ...]], label: str) -> dict[str, np.ndarray]:
    if not isinstance(given, Mapping):
        raise InputError(f"{label} must be a dict from parameter name to array.")
    values = {k.name() if isinstance(k, cp.Parameter) else k: v for k, v in given.items()}
    if set(values) != set(shapes):
        raise InputError(f"{label} has {list(values)}, but the parameters are {list(shapes)}.")
    arrays = {}
    for name, shape in shapes.items():
        try:
            array = np.asarray(values[name]).astype(float, casting="same_kind")
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{label}: {name!r} is not an array of real numbers.") from error
        if array.shape != shape:
            raise InputError(
                f"{label}: {name!r} has shape {array.shape}, not {shape} (batch axis first)."
            )
        if not np.isfinite(array).all():
            sample = np.argwhere(~np.isfinite(array))[0][0]
            raise InputError(f"{label}: {name!r} holds NaN or infinity in sample {sample}.")
        arrays[name] = array
    return arrays
