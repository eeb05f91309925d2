"""A program written against a release goes on working."""

import inspect
import pkgutil
from pathlib import Path

import pytest

LINES = Path(__file__).with_name("released.txt").read_text().splitlines()


@pytest.mark.parametrize("line", [line for line in LINES if not line.startswith("#")])
def test_a_released_name_takes_the_calls_that_it_took(line):
    name, *parameters = line.split()
    found = pkgutil.resolve_name(name)
    module, _, path = name.partition(":")
    exported = getattr(pkgutil.resolve_name(module), "__all__", None)
    assert exported is None or path.split(".")[0] in exported
    if not parameters:
        return
    bind, names = inspect.signature(found).bind, {word: word.strip("*=") for word in parameters}
    keywords = {names[word]: names[word] for word in parameters if word.startswith("*")}
    in_order = [names[word] for word in parameters if not word.startswith("*")]
    assert all(key == value for key, value in bind(*in_order, **keywords).arguments.items())
    bind(**{names[word]: None for word in parameters if not word.endswith("=")})
