"""`python -m bench.regression.trials`: how often the gate catches a slow-down, or imagines one.

Each trial is a whole decision, on fresh processes and in a real repository. Only the two fork
servers, which take longer to start than a trial does to run, are shared by a few trials.
"""

from __future__ import annotations

import contextlib
import subprocess
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from bench import methods
from bench.cli.options import DispatchOptions, SweepOptions
from bench.cli.run import CellOptions, cells_of
from bench.gate.command import run_command
from bench.regression import rule
from bench.regression import versions as sides
from bench.regression.sequential import SECONDS_A_CELL, Contest, decide
from bench.regression.verdict import Terms
from bench.sweep.job import Limits
from generators import InputError
from reports.statistics.records import Record

# The layer, after which each pass spins for a share of the time that it took.
_METHOD = """
from time import perf_counter
from bench.methods.diffapqp import DiffAPQP

def spin(started):
    until = perf_counter() + {share} * (perf_counter() - started)
    while perf_counter() < until:
        pass

class Slowed(DiffAPQP):
    def __call__(self, params, ids):
        started, backward = perf_counter(), []
        params = {{name: value.view_as(value) for name, value in params.items()}}
        primal = super().__call__(params, ids)
        if (first := next(iter(params.values()))).requires_grad:
            first.register_hook(lambda _: spin(backward[0]))
            for tensor in primal.values():
                tensor.register_hook(lambda _: backward.append(perf_counter()))
        spin(started)
        return primal
"""
_FILE = Path("slowed.py")


@dataclass(frozen=True)
class _Case:
    share: float
    min_effect: float
    busy: bool
    trials: int

    @classmethod
    def of(cls, text: str) -> _Case:
        words = text.split(",")
        try:
            trials, share, *effect = (float(word) for word in words if word != "busy")
        except ValueError as error:
            raise InputError(f"{text!r} is not TRIALS,SLOW_DOWN[,MIN_EFFECT][,busy].") from error
        return cls(share, next(iter(effect), rule.MIN_EFFECT), "busy" in words, int(trials))


def trials(
    cases: Annotated[
        list[str], typer.Argument(help="TRIALS,SLOW_DOWN[,MIN_EFFECT][,busy], as in 40,0.1,busy.")
    ],
    minutes: Annotated[float, typer.Option(help="Start no trial after this long.")] = 60,
    problem: str = "qp-sparse-conditioned",
    batch: int = 48,
    cores: int | None = None,
    restart: Annotated[int, typer.Option(min=1, help="Trials that share their servers.")] = 15,
) -> None:
    """Run the gate again and again on a planted slow-down. A slow-down of 0 is unchanged code."""
    parsed = list(map(_Case.of, cases))
    # Spread evenly, so that every case has had its share whenever the time is up.
    places = [((k + 0.5) / case.trials, case) for case in parsed for k in range(case.trials)]
    queue = [case for _, case in sorted(places, key=lambda place: place[0])]
    deadline = time.monotonic() + 60 * minutes
    given = CellOptions(problem=[problem], method=[f"{_FILE}:Slowed"], batch=batch)
    done = defaultdict(list)
    while queue and time.monotonic() < deadline:
        with _repository() as both:
            for case in queue[:restart]:
                if time.monotonic() < deadline:
                    done[case].append(_trial(case, given, SweepOptions(cores=cores), both))
        del queue[:restart]
    for case in filter(done.__contains__, parsed):
        _print(case, done[case])


@contextlib.contextmanager
def _repository() -> Iterator[list[sides.Side]]:
    with TemporaryDirectory() as top, TemporaryDirectory() as scratch, contextlib.chdir(top):
        _FILE.write_text(_METHOD.format(share=0.0))
        git = ["git", "-c", "user.name=Trial", "-c", "user.email=trial@example.org"]
        for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Base"]):
            subprocess.run([*git, *arguments], check=True)
        base, new = sides.against_commit("HEAD", Limits(SECONDS_A_CELL), Path(scratch))
        with contextlib.closing(base.runner), contextlib.closing(new.runner):
            yield sides.started([base, new])


def _trial(
    case: _Case, given: CellOptions, sweep: SweepOptions, both: list[sides.Side]
) -> tuple[Contest, float]:
    _FILE.write_text(_METHOD.format(share=case.share))
    (cell,), _, paths = cells_of(given, DispatchOptions(), sweep)
    paths[methods.find(cell.method).source or ""] = _FILE.absolute()
    with contextlib.ExitStack() as stack:
        if case.busy:
            # It ends by itself if this process is killed.
            script = (
                "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(10**6))"
            )
            stack.callback(
                stack.enter_context(subprocess.Popen([sys.executable, "-c", script])).kill
            )
        started = time.monotonic()
        contest = Contest(cell, both, paths, None)
        decide([contest], Terms(case.min_effect), SECONDS_A_CELL)
    if contest.verdict and contest.verdict.time is None:
        raise InputError(f"The cell could not be measured: {contest.verdict.text}")
    return contest, time.monotonic() - started


def _print(case: _Case, results: list[tuple[Contest, float]]) -> None:
    verdicts = [contest.verdict for contest, _ in results if contest.verdict]
    counts = Counter(verdict.outcome for verdict in verdicts)
    ratio = median(verdict.time.value for verdict in verdicts if verdict.time)
    cell = median(Record.of(contest.rows[0]).value("total") or 0 for contest, _ in results)
    seconds = [each for _, each in results]
    print(
        f"{case.share:.1%} slower, --min-effect {case.min_effect:g}, "
        f"{'beside a busy core' if case.busy else 'idle'}: of {len(results)} trials, "
        f"{counts['regression']} failed, {counts['passed']} passed, "
        f"{counts['undecided']} undecided. "
        f"Medians: cell {1e3 * cell:.3g} ms, ratio {ratio:.3f}, "
        f"{median(contest.rounds for contest, _ in results):g} rounds, {median(seconds):.1f} s "
        f"(at most {max(seconds):.1f} s)."
    )


if __name__ == "__main__":
    run_command(trials)
