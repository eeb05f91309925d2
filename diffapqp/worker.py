"""What one core does with its share of a batch: solve it, or differentiate it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .adjoint import Adjoint, full_kkt, reduced_kkt
from .answers import Answers
from .auto.analysis import Analysis
from .auto.derivative import Derivative
from .auto.solver import Auto, Finish, tolerance_in
from .solvers.verified import Verified


@dataclass(frozen=True)
class Request:
    """The settings of one forward call."""

    solver: str
    options: dict[str, Any]
    update: bool
    tolerances: tuple[float, float] | None  # the paper's absolute and relative active-row test
    on_piece: bool  # whether, at a kink, the multipliers must be those of one piece
    number: int = field(default_factory=itertools.count().__next__)  # tells the calls apart


class Solved(NamedTuple):
    """What a derivative needs to know of some samples."""

    theta: np.ndarray
    x: np.ndarray
    y: np.ndarray
    held: np.ndarray
    exact: np.ndarray


class Kept(NamedTuple):
    """What a forward call worked out that its derivative would need again."""

    call: int
    data: tuple[np.ndarray, np.ndarray]
    finishes: dict[int, Finish]


class Worker:
    """Not shared between threads."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.stopped = analysis, False
        self.reset()

    def reset(self) -> None:
        self._solver: tuple[tuple, Auto | Verified] | None = None
        self._last: Kept | None = None
        self._derivative: tuple[int, Derivative] | None = None

    @np.errstate(all="ignore")  # a wrong guess may overflow, and then fails the check
    def solve(self, request: Request, theta: np.ndarray, starts: np.ndarray) -> Answers:
        analysis, settings = self.analysis, (request.solver, request.options, request.update)
        solver = self._solver[1] if self._solver and self._solver[0] == settings else None
        self.reset()
        if solver is None and request.solver == "auto":
            solver = Auto(analysis, tolerance_in(request.options), request.update)
        solver = solver or Verified(analysis, *settings, lambda: self.stopped)
        q, r, constant = analysis.apqp.data(theta)
        answers = solver.solve(q, r, starts)
        self._solver = (settings, solver)
        finishes = solver.finishes if isinstance(solver, Auto) else {}
        self._last = Kept(request.number, (q, r), finishes)
        answers.value[:] += constant
        if request.tolerances is not None:
            absolute, relative = request.tolerances
            slack = np.abs(r - analysis.check.M(answers.x))
            near = (slack <= np.maximum(absolute, relative * (1 + np.abs(r)))) & (r < np.inf)
            answers.held[:] = near | analysis.check.equality
        elif request.on_piece:
            exact = answers.status == "optimal"
            derivative = Derivative(
                analysis, (q, r), answers.x, answers.y, answers.held, exact, False, finishes
            )
            for i in (exact & ~derivative.smooth).nonzero()[0]:
                x, y, held = derivative.on_piece(i)
                if analysis.check.exact(q[i], r[i], x, y).residual <= answers.residual[i] + 1e-10:
                    answers.put(i, x=x, y=y, held=held)
        return answers

    @np.errstate(all="ignore")
    def invert(
        self,
        call: int,
        imposed: bool,
        solved: Solved,
        samples: np.ndarray,
        u: np.ndarray,
        v: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """The exact derivative. A Jacobian asks about one `call` many times, so it is kept."""
        if self._derivative is None or self._derivative[0] != call:
            kept = self._last
            if kept is None or kept.call != call or len(kept.data[0]) != len(solved.x):
                kept = Kept(call, self.analysis.apqp.data(solved.theta)[:2], {})
            derivative = Derivative(self.analysis, kept.data, *solved[1:], imposed, kept.finishes)
            self._derivative = (call, derivative)
        x, y, sure = self._derivative[1].solve(samples, u, v)
        return x, y, np.where(sure, "", "no single piece of the solution map was found at its kink")

    def differentiate(
        self, how: Adjoint, solved: Solved, samples: np.ndarray, u: np.ndarray, v: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The paper's backward passes, with their results in the same form."""
        apqp, p = self.analysis.apqp, self.analysis.apqp.p
        x, y, complaints = np.zeros_like(u), np.zeros_like(v), np.full(len(u), "", object)
        for row, i in enumerate(samples):
            if self.stopped:
                break
            seed, lam = apqp.split(np.concatenate([u[row], v[row]])), solved.y[i, p:]
            if how.full:
                slack = apqp.data(solved.theta[i])[1][p:] - apqp.G @ solved.x[i]
                # A row without a bound has no multiplier, and any slack leaves it out.
                found = full_kkt(apqp, lam, np.where(slack < np.inf, slack, 1), seed, how)
            else:
                active = solved.held[i, p:].nonzero()[0]
                found = reduced_kkt(
                    apqp, active[np.argsort(-lam[active], kind="stable")], seed, how
                )
            (dq, db, dh), complaints[row] = found
            x[row], y[row] = -dq, np.concatenate([db, dh])
        return x, y, complaints
