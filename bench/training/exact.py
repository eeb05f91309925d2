"""Exact answers for training, from the reference, and the untimed check of a method's by them."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bench.cells import Figures
from bench.measuring.checks import WRONG_ABOVE, WrongAnswerError
from bench.measuring.reference import Exact, NoOptimumError, NoReferenceError, Reference
from bench.model import Arrays, Evaluator, Sizes, regularized, sample_of
from bench.training.data import Data, Profiles
from bench.training.dispatch import Stage, StageAnswers
from generators import InputError

# Per-unit power that counts as none.
NEGLIGIBLE = 1e-6


def as_arrays(tensors: Profiles) -> dict[str, np.ndarray]:
    return {name: tensor.detach().double().numpy() for name, tensor in tensors.items()}


class ExactDispatch:
    """Costs are in the objective's unit. With "rd" in `dispatch`, the loop is closed."""

    def __init__(self, data: Data, dispatch: Mapping[str, Stage], eps: float = 0.0) -> None:
        self._data, self.dispatch, self.eps = data, dispatch, eps
        self._references: dict[str, Reference] = {}
        # A regulariser acts on the spelling's own variables, so then no other can stand in.
        self._sparse = not eps and all(stage.build_sparse for stage in dispatch.values())

    def reference(self, name: str) -> Reference:
        if name not in self._references:
            stage = self.dispatch[name]
            problem = stage.build_sparse() if self._sparse and stage.build_sparse else stage.problem
            self._references[name] = Reference(problem, self.eps)
        return self._references[name]

    def solve(self, name: str, params: Arrays) -> Exact:
        return self.reference(name).solve(params)

    def true_dispatch(self, days: Sequence[int]) -> dict[str, Any]:
        """With perfect forecasts: each day's cost, and how many days congest or shed load."""
        grid = self._data.system.grid
        network, costs, congested, shed = grid.network, {}, [], []
        for day in days:
            exact = self._on_day("ed", day, self._actual(day))
            primal, costs[day] = exact.primal, exact.objective
            if self._sparse:
                across = primal["angle"] @ network.incidence.T - network.shift
                congested.append(
                    (abs(across * network.susceptance) > grid.limit - NEGLIGIBLE).any()
                )
            if "load_shed" in primal:
                shed.append((primal["load_shed"] > NEGLIGIBLE).any())
        counts = {"congested": congested, "shed": shed}
        return {"costs": costs} | {k: int(sum(v)) if v else None for k, v in counts.items()}

    def perfect_cost(self, day: int, planned_cost: float) -> float:
        """What the closed loop pays on a day that was forecast perfectly."""
        if self._sparse:
            # In the built-in models, ED's plan is then RD's optimum, so nothing is redispatched.
            return planned_cost
        realised = self._on_day("rd", day, self._perfect_params(day)["rd"])
        squares = sum(np.square(x).sum() for x in realised.primal.values())
        return float(realised.objective - self.eps / 2 * squares)

    def sizes(self, day: int) -> dict[str, Sizes]:
        """Of the problems as the methods get them, on one day that stands for all."""
        sizes = {}
        for name, params in self._perfect_params(day).items():
            own = Reference(self.dispatch[name].problem) if self._sparse else None
            sizes[name] = (own.solve(params) if own else self._on_day(name, day, params)).sizes
        return sizes

    def loss_gradient(self, day: int, forecast: Arrays) -> tuple[Arrays, Arrays]:
        """A day's loss differentiated by its forecast, and where that derivative is unique."""
        actual, planned = self._actual(day), self.solve("ed", forecast)
        if "rd" in self.dispatch:
            # RD's slope by the plan is often one of many, but they differ only in directions
            # along which ED's plan cannot move.
            realised = self.solve("rd", {**actual, "plan": planned.primal["generation"]})
            slope = realised.value_gradient()["plan"]
            if self.eps:
                slope = slope - self.eps * realised.gradient(realised.primal)["plan"]
            gradient = planned.gradient({"generation": slope})
        else:
            excess = planned.objective - self.solve("ed", actual).objective
            gradient = {k: 2 * excess * slope for k, slope in planned.value_gradient().items()}
        return gradient, {k: planned.unique_gradient[k] & (forecast[k] > 0) for k in forecast}

    def _perfect_params(self, day: int) -> dict[str, Arrays]:
        actual = self._actual(day)
        plan = self._on_day("ed", day, actual).primal["generation"]
        return {
            name: {**actual, "plan": plan} if name == "rd" else actual for name in self.dispatch
        }

    def _on_day(self, name: str, day: int, params: Arrays) -> Exact:
        try:
            return self.solve(name, params)
        except NoOptimumError as error:
            raise InputError(
                f"{name.upper()} has no optimum on the real profiles of day {day}: {error}."
            ) from error

    def _actual(self, day: int) -> Arrays:
        return sample_of(as_arrays(self._data.profiles(self._data.starts([day]))), 0)


class AnswerCheck:
    """Checks every answer's constraints, and keeps the least feasible ones to solve exactly.

    Solving them all again would cost more than the training. `least_feasible` holds one answer for
    each problem and period (an epoch, or the test), as plain values that a checkpoint can keep.
    """

    def __init__(
        self, exact: ExactDispatch, sizes: Mapping[str, Sizes], least_feasible: dict[str, Any]
    ) -> None:
        self._evaluators = {
            name: Evaluator(regularized(stage.problem, exact.eps))
            for name, stage in exact.dispatch.items()
        }
        self._exact, self._sizes, self._least_feasible = exact, sizes, least_feasible
        self.seconds = 0.0

    def add(self, period: str, days: Sequence[int], stages: StageAnswers) -> None:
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
                kept = self._least_feasible.get(key)
                if kept is None or violation > kept["violation"]:
                    self._least_feasible[key] = {
                        "problem": name,
                        "day": day,
                        "params": {k: v[index].detach().clone() for k, v in params.items()},
                        "claimed": claimed,
                        "violation": violation,
                    }
        self.seconds += time.perf_counter() - started

    def verdict(self) -> Figures:
        """The row's status and reason, and each answer's violation and objective gap."""
        violations, gaps, faults, unchecked = [], [], [], []
        for key, answer in self._least_feasible.items():
            where, violation, gap = f"{key}, day {answer['day']}", answer["violation"], None
            if violation > WRONG_ABOVE:
                faults.append(f"a constraint is violated by {violation:.2g} (relative): {where}")
            else:
                try:
                    exact = self._exact.solve(answer["problem"], as_arrays(answer["params"]))
                    off = max(abs(value - exact.objective) for value in answer["claimed"])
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
