"""`python -m tools.trials`: how often the gate catches a slow-down, or imagines one.

Each trial is a whole decision, on fresh processes and in a real repository. Only the two fork
servers, which take longer to start than a trial does to run, are shared by a few trials.
"""

from __future__ import annotations

import contextlib
import subprocess
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from bench.plan import RunSpec, plan
from bench.regression.gate import run_gate
from bench.regression.sequential import SequentialTest
from bench.regression.versions import Version, against_commit
from bench.running import Job, Runner, Series, measure_rounds
from generators import InputError
from reports.statistics.ratios import ratio
from reports.statistics.records import Record
from tools.command import busy_core, run_command

_LAYERS = Path(__file__).with_name("layers.py").read_text(encoding="utf-8")
_FILE = Path("slowed.py")
_TRIALS_A_SERVER = 15
# A 95% interval that is honest holds 1 in fewer than this share of 100 comparisons once in 100.
_LEAST_COVERAGE = 0.9


@dataclass(frozen=True)
class _Case:
    trials: int
    share: float
    min_effect: float
    busy: bool

    @classmethod
    def of(cls, text: str) -> _Case:
        words = text.split(",")
        try:
            trials, share, *effect = (float(word) for word in words if word != "busy")
        except ValueError as error:
            raise InputError(f"{text!r} is not TRIALS,SLOW_DOWN[,MIN_EFFECT][,busy].") from error
        return cls(int(trials), share, next(iter(effect), 0.05), "busy" in words)


def trials(
    cases: Annotated[
        list[str] | None,
        typer.Argument(help="TRIALS,SLOW_DOWN[,MIN_EFFECT][,busy]. By default, 10,0 10,0.1."),
    ] = None,
    intervals: Annotated[
        int, typer.Option(min=0, help="Instead, compare a cell with itself this many times.")
    ] = 0,
    problem: str = "qp-sparse-conditioned",
    batch: int = 32,
    cores: int | None = None,
) -> None:
    """Run the gate again and again on a planted slow-down. A slow-down of 0 is unchanged code."""
    spec = RunSpec(problem=[problem], batch=batch, cores=cores)
    if intervals:
        raise typer.Exit(0 if _coverage(spec, intervals) >= _LEAST_COVERAGE else 1)
    spec = spec.model_copy(update={"method": [f"{_FILE}:Slowed"]})
    parsed = list(map(_Case.of, cases or ["10,0", "10,0.1"]))
    # Spread evenly, so that a slow spell of the machine falls on every case alike.
    places = [((k + 0.5) / case.trials, case) for case in parsed for k in range(case.trials)]
    queue = [case for _, case in sorted(places, key=lambda place: place[0])]
    done = defaultdict(list)
    for start in range(0, len(queue), _TRIALS_A_SERVER):
        with _repository() as versions:
            for case in queue[start : start + _TRIALS_A_SERVER]:
                done[case].append(_trial(case, spec, versions))
    for case in filter(done.__contains__, parsed):
        _print(case, done[case])


def _plant(share: float) -> None:
    _FILE.write_text(f"{_LAYERS}\nSlowed.share = {share}\n", encoding="utf-8")


@contextlib.contextmanager
def _repository() -> Iterator[Sequence[Version]]:
    with TemporaryDirectory() as top, TemporaryDirectory() as scratch, contextlib.chdir(top):
        _plant(0.0)
        git = ["git", "-c", "user.name=Trial", "-c", "user.email=trial@example.org"]
        for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Base"]):
            subprocess.run([*git, *arguments], check=True)
        base, new = against_commit("HEAD", Path(scratch))
        with contextlib.closing(base.runner), contextlib.closing(new.runner):
            # Start the servers now, so that no trial's time includes that.
            if not (base.environment and new.environment):
                raise InputError("The layer fails to import.")
            yield base, new


def _trial(case: _Case, spec: RunSpec, versions: Sequence[Version]) -> tuple[SequentialTest, float]:
    _plant(case.share)
    with busy_core(case.busy):
        started = time.monotonic()
        (test,) = run_gate(spec, versions, case.min_effect)
    if test.verdict.time is None:
        raise InputError(f"The cell could not be measured: {test.verdict.regressions[0].text}")
    return test, time.monotonic() - started


def _print(case: _Case, results: list[tuple[SequentialTest, float]]) -> None:
    tests, seconds = zip(*results, strict=True)
    counts = Counter(test.verdict.outcome for test in tests)
    cell_s = median(Record.of(test.series[0].result).value("total") or 0 for test in tests)
    print(
        f"{case.share:.1%} slower, --min-effect {case.min_effect:g}, "
        f"{'beside a busy core' if case.busy else 'idle'}: of {len(tests)} trials, "
        f"{counts['regression']} failed, {counts['passed']} passed, "
        f"{counts['undecided']} undecided. Medians: cell {1e3 * cell_s:.3g} ms, "
        f"ratio {median(test.verdict.time.value for test in tests):.3f}, "
        f"{median(test.rounds for test in tests):g} rounds, {median(seconds):.1f} s "
        f"(at most {max(seconds):.1f} s)."
    )


def _coverage(spec: RunSpec, comparisons: int, rounds: int = 3) -> float:
    """The share of 95% intervals that hold 1, when a cell takes turns with itself."""
    planned = plan(spec.model_copy(update={"solver": ["auto", "osqp", "clarabel"]}))
    found = []
    with TemporaryDirectory() as folder, contextlib.closing(Runner(planned.limits)) as runner:
        for number in range(comparisons):
            cell = planned.cells[number % len(planned.cells)]
            job = Job(cell, Path(folder), planned.paths, repeats=1)
            one, other = measure_rounds([Series(job, runner, rounds) for _ in range(2)])
            if not (one.ok and other.ok):
                raise InputError(f"The cell could not be measured: {one.reason or other.reason}")
            interval = ratio([(Record.of(one), Record.of(other))], "total").interval
            assert interval
            found.append(interval)
    held = sum(low <= 1 <= high for low, high in found)
    reach = median((high / low) ** 0.5 - 1 for low, high in found)
    print(f"{held} of {comparisons} intervals over {rounds} rounds hold 1.")
    print(f"The median interval reaches {reach:.0%} to either side of its ratio.")
    return held / comparisons


if __name__ == "__main__":
    run_command(trials)
