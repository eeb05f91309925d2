"""What the layer raises and warns."""

_ADVICE = {
    "infeasible": "No point meets the constraints: check the parameters, or add slack variables.",
    "unbounded": "The cost falls without limit: add bounds, or set regularization_eps.",
    "iteration_limit": "Raise the solver's limit in solver_args, or use solver='auto'.",
    "failed": "The solver gave no answer that passes the check. If it is a named one, tighten its "
    "tolerances or use solver='auto'.",
}


class NotAPQPError(ValueError):
    """The problem is not a convex QP or LP whose data are affine in its parameters."""


class SolverUnavailableError(ValueError):
    """The solver is unknown, not installed, or not licensed for this problem."""


class SolveError(RuntimeError):
    """Some samples have no answer. `statuses` maps their places in the batch to the cause."""

    def __init__(self, statuses: dict[int, str]) -> None:
        super().__init__(statuses)
        self.statuses = statuses

    def __str__(self) -> str:
        causes = "; ".join(f"sample {i}: {status}" for i, status in self.statuses.items())
        advice = " ".join(_ADVICE[status] for status in dict.fromkeys(self.statuses.values()))
        return f"{causes}. {advice} With on_failure='nan' the other samples are kept."


class ConvergenceWarning(UserWarning):
    """An answer or a gradient is less accurate than was asked."""


class ZeroGradientWarning(UserWarning):
    """A linear program's solution does not move with its predicted costs, so they cannot learn."""
