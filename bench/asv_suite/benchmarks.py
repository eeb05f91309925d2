"""This repository's own suite, built as any other project's is."""

from __future__ import annotations

from diffapqp_bench import AsvSuite

from . import selection


class Sweep(AsvSuite):
    problems = selection.PROBLEMS
    methods = selection.VARIANTS
    options = selection.OPTIONS
    param_names = ("problem", "variant")
    known_failure = staticmethod(selection.known_failure)
    # Raise this when the selection or a figure changes meaning. Other edits keep the history.
    version = "2"


class Large(Sweep):
    problems = selection.LARGE_PROBLEMS
    methods = selection.LARGE_VARIANTS


class Paired(Sweep):
    """A few cells with enough rounds for `asv continuous` to test a change in their ratios."""

    problems = selection.PAIRED_PROBLEMS
    methods = selection.PAIRED_VARIANTS
    options = selection.OPTIONS | {"rounds": 14}
