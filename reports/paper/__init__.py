"""The paper: its settings and claims, read from paper.toml, and its figures and tables."""

import tomllib
from importlib.resources import files
from typing import Any

PAPER: dict[str, Any] = tomllib.loads(files("reports").joinpath("paper.toml").read_text("utf-8"))
# The experiments that each of the paper's figures and tables is drawn from.
OUTPUTS = {name: tuple(output["experiments"]) for name, output in PAPER["output"].items()}
# Our guesses at the dispatch model, whose equations the paper does not give.
DISPATCHES = ("ed", "ed-tight", "ed-tight-dollars")
