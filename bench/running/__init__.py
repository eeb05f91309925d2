"""Measuring cells in rounds, each in a fresh process. There are three kinds of process:

1. The command iterates over `rounds`. In each, the cells take turns (`interleaving`), and each
   cell's outcome is merged into its `Result` (`merging`).
2. A fork server (`server`) imports the libraries once, and solves nothing. It forks a worker for
   each job, enforces the limits, and cleans up even when the command is killed. The command talks
   to it through a `Runner`, which may start it with another Python or source tree.
3. A worker (`job`) measures one round of one cell, and waits between its turns.
"""

from bench.plan import Limits
from bench.running.job import Job, Outcome
from bench.running.rounds import Round, Series, measure_rounds, run_rounds
from bench.running.runner import Runner

__all__ = ["Job", "Limits", "Outcome", "Round", "Runner", "Series", "measure_rounds", "run_rounds"]
