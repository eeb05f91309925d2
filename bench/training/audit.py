"""The harness's check of a method's answers during training. None of it is timed."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bench.measuring.checks import WRONG_ABOVE, WrongAnswerError
from bench.measuring.reference import NoReferenceError
from bench.model import Evaluator, Sizes, regularized, sample_of
from bench.training.chain import Stages
from bench.training.exact import ExactDispatch, as_arrays
from reports.cell import Row


class Audit:
    """Checks every answer's constraints, and keeps the least feasible ones to solve exactly.

    Solving them all again would cost more than the training. `suspects` holds one answer for
    each problem and period (an epoch, or the test), as plain values that a checkpoint can keep.
    """

    def __init__(
        self, exact: ExactDispatch, sizes: Mapping[str, Sizes], suspects: dict[str, Any]
    ) -> None:
        self._evaluators = {
            name: Evaluator(regularized(stage.problem, exact.eps))
            for name, stage in exact.dispatch.items()
        }
        self._exact, self._sizes, self._suspects = exact, sizes, suspects
        self.seconds = 0.0

    def check(self, period: str, days: Sequence[int], stages: Stages) -> None:
        started = time.perf_counter()
        for name, (params, out) in stages.items():
            key = f"{name.upper()} in {period}"
            given, primal = as_arrays(params), as_arrays(out.primal)
            for index, day in enumerate(days):
                objective, violation = self._evaluators[name](
                    sample_of(given, index), sample_of(primal, index), self._sizes[name]
                )
                claimed = [objective] + ([] if out.value is None else [out.value[index].item()])
                if not np.isfinite([violation, *claimed]).all():
                    raise WrongAnswerError(f"the answer to {key} is not finite on day {day}")
                if key not in self._suspects or violation > self._suspects[key]["violation"]:
                    self._suspects[key] = {
                        "problem": name,
                        "day": day,
                        "params": {k: v[index].detach().clone() for k, v in params.items()},
                        "claimed": claimed,
                        "violation": violation,
                    }
        self.seconds += time.perf_counter() - started

    def verdict(self) -> Row:
        """The row's status and reason, and each suspect's violation and objective gap."""
        violations, gaps, faults, unchecked = [], [], [], []
        for key, suspect in self._suspects.items():
            where, violation, gap = f"{key}, day {suspect['day']}", suspect["violation"], None
            if violation > WRONG_ABOVE:
                faults.append(f"a constraint is violated by {violation:.2g} (relative): {where}")
            else:
                try:
                    exact = self._exact.solve(suspect["problem"], as_arrays(suspect["params"]))
                    off = max(abs(value - exact.objective) for value in suspect["claimed"])
                    gap = off / exact.sizes.cost
                except NoReferenceError as error:
                    unchecked.append(f"the answer to {where} could not be checked: {error}")
            if gap is not None and gap > WRONG_ABOVE:
                faults.append(f"the objective is off the optimum by {gap:.2g} (relative): {where}")
            violations.append(violation)
            gaps.append(gap)
        return {
            "status": "wrong" if faults else "failed" if unchecked else "ok",
            "reason": next(iter(faults + unchecked), None),
            "violation": violations,
            "objective_gap": gaps,
        }
