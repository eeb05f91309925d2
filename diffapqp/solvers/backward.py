"""The paper's backward passes through the full and the reduced KKT system. Its third, for the
optimal value, needs no linear solve and is in `nn/call.py`.

A `seed` holds the loss's gradient with respect to (x, nu, lam). Each pass returns the gradient
with respect to (q, b, h), and a complaint if its linear solver did not converge. They work in the
model's own units, as in the paper.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from ..problem.apqp import APQP, Vectors
from ..problem.matrices import diagonal, largest

if TYPE_CHECKING:
    from ..auto.family import Family
    from ..runtime.pool import Pool
    from ..runtime.solver import Batch, KKTSolver, Solutions

# LSQR and MINRES release the GIL only to multiply. With fewer non-zeros than this, threads spend
# longer passing it back and forth than they save.
THREAD_ENTRIES = 30_000
_DEFAULTS: dict[str, dict[str, Any]] = {
    "lsqr": {"atol": 1e-6, "btol": 1e-6, "iter_lim": 5000},
    "minres": {"rtol": 1e-9, "maxiter": 5000},
    "direct": {},
}
_OTHER_OPTIONS = {"lsqr": {"damp", "conlim", "show"}, "minres": {"shift", "show"}, "direct": set()}


@dataclass(frozen=True)
class BackwardPass:
    """Which system is solved, and how."""

    full: bool
    mode: str
    options: dict[str, Any]

    @property
    def exact(self) -> bool:
        """True for the default, which is none of the paper's."""
        return self.mode == "direct" and not self.full

    @classmethod
    def of(
        cls, reduced: bool | None, mode: str | None, options: dict[str, Any] | None
    ) -> BackwardPass:
        if reduced is None and mode is None and not options:
            return _EXACT
        full = reduced is not None and not reduced
        mode = (mode or ("lsqr" if full else "minres" if reduced else "direct")).lower()
        mode = "direct" if mode == "spsolve" else mode
        if mode not in _DEFAULTS:
            raise ValueError(f"unknown mode {mode!r}. Choose from {list(_DEFAULTS)}")
        if full and mode == "minres":
            raise ValueError("MINRES needs a symmetric system: set reduced_kkt=True")
        known = _DEFAULTS[mode].keys() | _OTHER_OPTIONS[mode]
        if unknown := set(options or {}) - known:
            raise ValueError(f"unknown mode_args {sorted(unknown)}: {mode} takes {sorted(known)}")
        return cls(full, mode, _DEFAULTS[mode] | dict(options or {}))

    def solver(self, family: Family, pool: Pool, batch: Batch, solutions: Solutions) -> KKTSolver:
        """This pass on a solved batch, in the form of the exact one."""
        typical = family.typical.apqp
        large = sum(matrix.nnz for matrix in (typical.P, typical.A, typical.G)) >= THREAD_ENTRIES

        def solve(samples: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, dict[int, str]]:
            found, complaints = np.zeros((len(rhs), solutions.point.shape[1])), {}
            found[:, : rhs.shape[1]] = rhs

            def solve_one(_: int, place: int) -> None:
                i = samples[place]
                problem = family.at(batch.phi_of(i)).problem
                apqp, seed = problem.apqp, problem.apqp.split(found[place])
                x, _nu, lam = apqp.split(solutions.point[i])
                if self.full:
                    h = apqp.split(problem.sample(batch.theta[i], batch.rounding).data[:-1]).h
                    # A row without a bound has no multiplier, and any slack leaves it out.
                    slack = np.where(h < np.inf, h - apqp.G @ x, 1)
                    gradient, complaint = full_kkt(apqp, lam, slack, seed, self)
                else:
                    active = solutions.held[i, apqp.p :].nonzero()[0]
                    active = active[np.argsort(-lam[active], kind="stable")]
                    gradient, complaint = reduced_kkt(apqp, active, seed, self)
                found[place] = np.concatenate([-gradient.q, gradient.b, gradient.h])
                if complaint:
                    complaints[place] = complaint

            pool.in_turn(solve_one, len(rhs), min(pool.cores, len(rhs)) if large else 1)
            return found, complaints

        return solve


_EXACT = BackwardPass(False, "direct", {})


def full_kkt(
    apqp: APQP, lam: np.ndarray, slack: np.ndarray, seed: Vectors, how: BackwardPass
) -> tuple[Vectors, str]:
    """Differentiate stationarity, the equalities and every row's complementarity."""
    P, A, G = apqp.P, apqp.A, apqp.G
    transposed = sp.block_array(
        [[P, A.T, (diagonal(lam) @ G).T], [A, None, None], [G, None, diagonal(-slack)]],
        format="csr",
    )
    solution, complaint = _solve(transposed, np.concatenate(seed), how, P.shape[0])
    dx, dnu, dlam = apqp.split(solution)
    return Vectors(-dx, dnu, lam * dlam), complaint


def reduced_kkt(
    apqp: APQP, active: np.ndarray, seed: Vectors, how: BackwardPass
) -> tuple[Vectors, str]:
    """Treat the active rows as equalities and leave out the rest, which is symmetric."""
    rows = sp.vstack([apqp.A, apqp.G[active]], format="csr")
    system = sp.block_array([[apqp.P, rows.T], [rows, None]], format="csr")
    rhs = np.concatenate([seed.q, seed.b, seed.h[active]])
    solution, complaint = _solve(system, rhs, how, len(seed.q))
    dx, dnu, dactive = apqp.split(solution)
    dh = np.zeros_like(seed.h)
    dh[active] = dactive
    return Vectors(-dx, dnu, dh), complaint


def _solve(
    system: sp.csr_array, rhs: np.ndarray, how: BackwardPass, n: int
) -> tuple[np.ndarray, str]:
    if how.mode == "lsqr":
        solution, reason = sla.lsqr(system, rhs, **how.options)[:2]
        trouble = {3: "condition limit", 6: "condition limit", 7: "iteration limit"}.get(reason)
    elif how.mode == "minres":
        solution, stopped = sla.minres(system, rhs, **how.options)
        trouble = "iteration limit" if stopped else None
    else:
        # Dependent rows make the system singular: factorise a neighbour and refine.
        shift = np.where(np.arange(len(rhs)) < n, 1e-12, -1e-12)
        factor, solution = sla.splu((system + diagonal(shift)).tocsc()), np.zeros_like(rhs)
        for _ in range(5):
            solution += factor.solve(rhs - system @ solution)
        converged = largest(rhs - system @ solution) <= 1e-6 * largest(rhs)
        trouble = None if converged else "refinement limit"
    if trouble is None:
        return solution, ""
    residual = np.linalg.norm(rhs - system @ solution) / np.linalg.norm(rhs)
    name = how.mode.upper()
    return solution, f"{name} stopped at its {trouble} with a relative residual of {residual:.1e}"
