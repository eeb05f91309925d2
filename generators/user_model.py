"""The user's own problem, from `model.py:function`. This runs their code."""

from __future__ import annotations

import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import cvxpy as cp
import numpy as np

from generators.instance import InputError, Instance
from generators.user_imports import claim_names, project_folders


def run_file(path: Path) -> dict[str, Any]:
    """Run a user's Python file as a module of its own, and return what it defines."""
    folders = project_folders(path)
    # Last on the path: the file finds its neighbours, and they shadow no installed package.
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]
    claim_names(folders)
    # Dataclasses and pickle look a class's module up by its name.
    module = ModuleType(f"diffapqp_user_{path.stem.replace('.', '_')}")
    module.__file__, sys.modules[module.__name__] = str(path.absolute()), module
    with users_code(path):
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return vars(module)


def load_function(path: Path, name: str) -> Callable[..., Any]:
    function = run_file(path).get(name)
    if not callable(function):
        raise InputError(f"{path} has no function named {name!r}.")
    return function


def model_instance(path: Path, function: str, batch: int, seed: int) -> Instance:
    """Call function(rng, batch), and check the (problem, base, perturbed) that it returns."""
    label = f"{path}:{function}"
    make = load_function(path, function)
    with users_code(path):
        result = make(np.random.default_rng(seed), batch)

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
    base = _batch(base, shapes, f"{label}: the base batch")
    perturbed = _batch(perturbed, shapes, f"{label}: the perturbed batch")
    for name in shapes:
        if base[name].shape != perturbed[name].shape:
            raise InputError(f"{label}: {name!r} has a batch axis in only one of the two batches.")
    return Instance(problem, base, perturbed)


@contextlib.contextmanager
def users_code(path: Path) -> Iterator[None]:
    """Turn a failure into one line that names its place, and keep prints out of JSON output."""
    # Python takes a compiled neighbour for current if it was edited within the same second.
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.dont_write_bytecode = before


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
        if array.shape not in (shape, shape[1:]):
            raise InputError(
                f"{label}: {name!r} has shape {array.shape}, not {shape} (batch axis first), or "
                f"{shape[1:]} if the batch shares it."
            )
        if not np.isfinite(array).all():
            sample = np.argwhere(~np.isfinite(np.broadcast_to(array, shape)))[0][0]
            raise InputError(f"{label}: {name!r} holds NaN or infinity in sample {sample}.")
        arrays[name] = array
    if all(arrays[name].shape != shape for name, shape in shapes.items()):
        wanted = ", ".join(f"{name!r} {shape}" for name, shape in shapes.items())
        raise InputError(f"{label}: at least one parameter needs a batch axis first: {wanted}.")
    return arrays
