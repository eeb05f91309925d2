"""solver="auto": the cheapest route whose answer meets the KKT conditions of the full problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import daqp
import numpy as np

from ..apqp import Restart, Solution, Vectors
from ..solvers import clarabel
from ..solvers.base import Backend
from .form import Form, Point, Sample
from .interior import interior
from .newton import newton
from .reduction import Reduction
from .working_set import working_set

TOLERANCE = 1e-7
USABLE = 1e-4  # above this residual an answer is a failure, and below it "inaccurate"
_TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Adapter(Backend):
    reduction: Reduction
    _dual: daqp.Model | None = None

    def solve(self, data: Vectors, start: Restart | None) -> Solution:
        if unknown := set(self.options) - {"tolerance"}:
            raise self.bad_option(f"it takes only 'tolerance', not {sorted(unknown)}")
        self._iterations, best = 0, None
        with np.errstate(all="ignore"):  # a wrong guess may overflow, and then fails the check
            for answer in self._candidates(data, Point(*start) if start else None):
                if answer.status in ("infeasible", "unbounded"):
                    return replace(answer, iterations=self._iterations)
                check = self.apqp.check(data, answer)
                answer = replace(answer, check=check, iterations=self._iterations)
                if check.residual <= self.options.get("tolerance", TOLERANCE):
                    return replace(answer, status="optimal")
                if check.residual <= (USABLE if best is None else best[0]):
                    best = check.residual, replace(answer, status="inaccurate")
        failure = replace(self.apqp.failure("failed", self._iterations), route="fallback")
        return best[1] if best else failure

    def _candidates(self, data: Vectors, start: Point | None) -> Iterator[Solution]:
        reduction, form = self.reduction, self.reduction.form
        sample, owners = reduction.sample(data)
        for route, point in self._points(form, sample, start):
            # An unpolished point has small multipliers on inactive rows too.
            rows = np.flatnonzero(point.side | (point.y != 0))
            below = np.where(point.side[rows], point.side[rows], point.y[rows]) < 0
            held = owners[rows, below.astype(int)]
            x, nu, lam = reduction.expand(data, point.z, point.y, held)
            active = held[point.side[rows] != 0] - 2 * len(reduction.kept)
            yield Solution("optimal", x, nu, lam, 0, tuple(point), route, active[active >= 0])
        for options in (_TIGHT, {}):
            answer = clarabel.Adapter(self.apqp, "clarabel", options).solve(data, None)
            self._iterations += answer.iterations
            yield replace(answer, route="fallback")

    def _points(
        self, form: Form, sample: Sample, start: Point | None
    ) -> Iterator[tuple[str, Point]]:
        k, m = form.C.shape[::-1]
        if start is None and not (k and m):
            start = Point(np.zeros(k), np.zeros(m), np.zeros(m, np.int8))
        if form.whitened and m:
            if point := self._count(*self._dual_active_set(form, sample, start)):
                yield "dual-active-set", point
        elif start is not None and (point := self._count(*newton(form, sample, start, True))):
            yield "newton", point
        if form.dense:
            route, found = "interior-point", interior(form, sample, np.zeros(0), np.arange(m))
        else:
            route, found = "working-set", working_set(form, sample, start)
        if point := self._count(*found):
            for bold in (True, False):
                if polished := self._count(*newton(form, sample, point, bold)):
                    yield route, polished
            yield "unpolished", point

    def _count(self, point: Point | None, iterations: int) -> Point | None:
        self._iterations += iterations
        return point

    def _dual_active_set(
        self, form: Form, sample: Sample, start: Point | None
    ) -> tuple[Point | None, int]:
        """DAQP, from the last active set. It suits a dense, strictly convex problem."""
        # Its tolerances are absolute, so the problem is scaled to a solution of about unit size.
        size = np.abs([*sample.g, *np.minimum(sample.upper, 0), *np.maximum(sample.lower, 0)]).max()
        g, lower, upper = (np.clip(part / (size or 1), -1e30, 1e30) for part in sample)
        sense = np.zeros(len(upper), np.intc)
        if start is not None:
            sense[start.side > 0], sense[start.side < 0] = 1, 3
        if self._dual is None:
            self._dual = daqp.Model()
            self._dual.setup(form.H, g, form.C, upper, lower, sense)
            self._dual.settings = {"primal_tol": 1e-11, "iter_limit": 20 * len(g) + 100}
        else:
            self._dual.update(f=g, bupper=upper, blower=lower, sense=sense)
        z, _, code, info = self._dual.solve()
        if code != 1:
            self._dual = None
            return None, info["iterations"]
        y = size * np.array(info["lam"])
        return Point(size * np.array(z), y, np.sign(y).astype(np.int8)), info["iterations"]
