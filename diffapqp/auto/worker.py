"""The sparse routes for one process's share of a batch: solve it, and later differentiate it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..problem.scaled import Sample
from .analysis import Analysis
from .family import Family
from .form import Point, RangeData
from .kinks import Piece, as_held, find_piece
from .kkt import KKTSolution
from .search import TOLERANCE, Candidate, Optimum, search

# Any optimum's multipliers give a subgradient of the value, so its piece is not sought for long.
VALUE_SLIDES = 12
KEPT_ENTRIES = 2_000_000  # of the factorised systems that wait for the backward pass


class Task(NamedTuple):
    """One sample, and an answer to start from if there is one."""

    number: int
    theta: np.ndarray
    phi: np.ndarray
    point: np.ndarray | None
    held: np.ndarray


class Worker:
    """Keeps what it worked out for the samples of the latest `call` that it was asked about."""

    def __init__(self, family: Family) -> None:
        self.family, self._call = family, -1
        self._optima: dict[int, tuple[Analysis, Optimum]] = {}
        self._pieces: dict[int, tuple[Analysis, Piece]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Worker, (self.family,)

    def _turn_to(self, call: int) -> None:
        if call != self._call:
            self._call, self._optima, self._pieces = call, {}, {}

    def _start(self, task: Task, rounding: np.ndarray) -> tuple[Analysis, Sample, Point | None]:
        analysis = self.family.at(task.phi)
        sample = analysis.problem.sample(task.theta, rounding)
        if task.point is None:
            return analysis, sample, None
        return analysis, sample, analysis.form.point(*sample.normalised(task.point), task.held)

    @np.errstate(all="ignore")  # a wrong guess may overflow, and then fails the check
    def solve(
        self, call: int, rounding: np.ndarray, tolerance: float, one_piece: bool, tasks: list[Task]
    ) -> list[Candidate]:
        self._turn_to(call)
        candidates, kept = [], 0
        for task in tasks:
            analysis, sample, start = self._start(task, rounding)
            found = search(analysis, sample, start, tolerance)
            if (optimum := found.optimum) and one_piece:
                found = _on_piece(analysis, found, optimum)
            elif optimum and kept < KEPT_ENTRIES:
                self._optima[task.number] = (analysis, optimum)
                kept += optimum.system.entries + (20 if analysis.matrices else 2) * analysis.form.m
            candidates.append(found._replace(optimum=None, certificate=None))
        return candidates

    @np.errstate(all="ignore")
    def solve_kkt(
        self, call: int, rounding: np.ndarray, imposed: bool, tasks: list[tuple[Task, np.ndarray]]
    ) -> list[tuple[np.ndarray, bool]]:
        """For each task's right-hand sides, the solutions and whether they are surely one piece's.

        The rows that a task holds are taken as they are only if they are `imposed`.
        """
        self._turn_to(call)
        results = []
        for task, rhs in tasks:
            if task.number not in self._pieces:
                self._pieces[task.number] = self._piece(task, rounding, imposed)
            analysis, piece = self._pieces[task.number]
            solutions, converged = zip(
                *(_solve_on(analysis, piece, row) for row in rhs), strict=True
            )
            results.append((np.array(solutions), piece.sure and all(converged)))
        return results

    def _piece(self, task: Task, rounding: np.ndarray, imposed: bool) -> tuple[Analysis, Piece]:
        if not imposed and task.number in self._optima:
            analysis, kept = self._optima.pop(task.number)
            return analysis, find_piece(analysis, kept)
        analysis, sample, start = self._start(task, rounding)
        assert start is not None
        if not imposed and (optimum := search(analysis, sample, start, TOLERANCE).optimum):
            return analysis, find_piece(analysis, optimum)
        return analysis, as_held(analysis, sample, start, imposed)


def _on_piece(analysis: Analysis, found: Candidate, optimum: Optimum) -> Candidate:
    """Of several optima or sets of multipliers, the one that the sample's piece has."""
    system, point, held, _ = find_piece(analysis, optimum, VALUE_SLIDES)
    z, y = system.space.expand(optimum.whole, point.z * system.space.kept, point.y)
    stacked, residual, _ = optimum.sample.checked(*analysis.form.original(z, y, held))
    return found._replace(point=stacked, held=held) if residual <= found.residual + 1e-10 else found


def _solve_on(analysis: Analysis, piece: Piece, rhs: np.ndarray) -> tuple[np.ndarray, bool]:
    """K is symmetric, so this is the same QP again with (−u, v) in place of (q, r)."""
    form, problem, system = analysis.form, analysis.problem, piece.system
    u, v = problem.split(np.pad(rhs, (0, len(problem.scaling.part) - len(rhs))))
    sample = problem.linear_sample(np.concatenate([-u, np.where(piece.held, v, 0)]))
    target = form.targets(sample.r, piece.held)
    whole = RangeData(sample.q / form.scaling.q, target, target)
    g, _, target = system.space.restrict(whole)
    found = system.solve(g, target, np.zeros(form.n), np.zeros(form.m), lenient=True)
    assert isinstance(found, KKTSolution)
    x, y = form.original(*system.space.expand(whole, found.z, found.y), piece.held)
    return np.concatenate([x, y]) * sample.point_size, found.converged or not np.isfinite(x).all()
