"""Running cells: each in a clean process, here or on a cluster, into a folder that can resume.

There are three kinds of process:

1. The command keeps the books. `plan` decides whether a request may join a folder, and `ledger`
   which round is due. `rounds` plays one round, and `merging` adds it to a row.
2. A fork server (`server`) imports the libraries once, and solves nothing. It forks a child for
   each job, enforces the limits, and cleans up even when the command is killed.
3. A child (`job`) measures one round of one cell, and waits between its turns.

Each seat in a round has a `Runner`, which talks to a fork server, perhaps of another Python or
source tree. `duel` plays rounds without a results folder, which is how the gate compares versions.
"""

from bench.sweep.job import Limits
from bench.sweep.loop import dry_run, sweep
from bench.sweep.plan import Request

__all__ = ["Limits", "Request", "dry_run", "sweep"]
