# mypy: ignore-errors
from bench.measuring.timing import load_libraries  # noqa: F401


def taking_turns(wait):
    return wait
