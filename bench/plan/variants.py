"""From the methods, solvers and passes that a user names to the variants that exist."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from bench import methods
from bench.methods import Method
from bench.plan.spec import Spec
from generators import InputError
from reports.cell import Cell


def variants(spec: Spec, options: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The cell fields of each method, with each of the choices that it has."""
    chosen, solvers, backward = resolve_names(spec)
    chosen = chosen or [_default_method(solvers, backward)]
    # A method replaces a pass of the layer's with its own. Any other pass must exist as named.
    known = {"none", "default", *(p for m in (_built_in()[0], *chosen) for p in m.passes)}
    if lacking := [name for name in backward if name not in known]:
        raise InputError(f"None of the methods asked for has the backward pass {lacking[0]}.")
    passes = [None if name == "none" else name for name in backward]
    return [
        variant | {"options": _options_of(method, each, chosen)}
        for method in chosen
        for variant in method.variants(solvers, spec.mode, passes)
        for each in options or [{}]
    ]


def resolve_names(spec: Spec) -> tuple[list[Method], list[str], list[str]]:
    """The spec's methods, solvers and backward passes, spelled as cells spell them.

    The methods are loaded, so that a file that cannot be imported stops a command at its start.
    """
    chosen: dict[str, Method] = {}
    for method in map(methods.load, spec.method):
        if chosen.setdefault(method.name, method).source != method.source:
            raise InputError(f"Two different methods are both named {method.name}. Rename one.")
    every = [*_built_in(), *chosen.values()]
    solvers = [name for method in every for name in method.solvers]
    if any(name.lower() not in solvers for name in spec.solver):
        solvers += cvxpy_solvers()
    passes = [*(name for method in every for name in method.passes), "none"]
    return (
        list(chosen.values()),
        _among(spec.solver, solvers, "solver"),
        _among(spec.backward, passes, "backward pass"),
    )


def cvxpy_solvers() -> list[str]:
    """Every QP solver that CVXPY knows, installed or not."""
    from cvxpy.reductions.solvers.defines import QP_SOLVERS

    return [name.lower() for name in QP_SOLVERS]


def _built_in() -> list[Method]:
    """The default method first."""
    return list(map(methods.find, sorted(methods.built_in(), key=lambda name: name != Cell.method)))


def _among(given: Sequence[str], known: Sequence[str], what: str) -> list[str]:
    spelled = {name.lower(): name for name in known}
    for name in given:
        if name.lower() not in spelled:
            raise InputError(f"Unknown {what} {name!r}. Give one of {', '.join(spelled)}.")
    return [spelled[name.lower()] for name in given]


def _default_method(solvers: Sequence[str], passes: Sequence[str]) -> Method:
    """The layer, unless all the solvers or all the passes asked for are another method's."""
    layer, *others = _built_in()
    for asked, kind in ((solvers, "solvers"), (passes, "passes")):
        if asked and not set(asked) & set(getattr(layer, kind)):
            return next((m for m in others if set(asked) <= set(getattr(m, kind))), layer)
    return layer


def _options_of(
    method: Method, options: dict[str, Any], chosen: Sequence[Method]
) -> dict[str, Any]:
    """An object under a method's name, or under its class's, is for that method alone."""
    owners = {name: m for m in chosen for name in (m.name, m.name.rpartition(":")[2])}
    own = {}
    for key, value in options.items():
        if key not in owners or not isinstance(value, dict):
            own[key] = value
        elif owners[key] is method:
            own |= value
    return own
