"""The paper's eight families of random QPs and LPs.

The paper leaves some choices open. Ours are: the dense random P has 0.001 added to its diagonal; an
LP's active multipliers are drawn like the slacks; a sparse A is drawn again until its rows are
independent, and a sparse LP's G until A and G fix every variable; and an LP has exactly as many
independent active inequalities as that takes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from generators.instance import InputError, Instance
from generators.problems.standard_form import Matrix, stack, standard_form

SIGMA = 0.1
DENSITY = 0.1
RIDGE = 1e-3
MAX_ENTRIES = 200_000_000
_REDRAWS = 5_000


def random_instance(name: str, batch: int, seed: int, size: tuple[int, int, int]) -> Instance:
    """One draw of P, A and G, with a batch of vectors for which it has a unique solution."""
    kind, storage, data = name.split("-")
    linear, sparse, conditioned = kind == "lp", storage == "sparse", data == "conditioned"
    _check_size(size, linear)
    n, m_in, m_eq = size
    # A stream for the matrices and one for each sample, so that no sample depends on the batch.
    rng, *streams = np.random.default_rng(seed).spawn(1 + batch)

    A, G = rng.standard_normal((m_eq, n)), rng.standard_normal((m_in, n))
    if conditioned:
        A, G = np.linalg.qr(A.T).Q.T, G / np.linalg.norm(G, axis=1, keepdims=True)
    if sparse:
        A = _masked(rng, A, lambda A: _rank(A) == m_eq)
        G = _masked(rng, G, lambda G: not linear or _rank(np.vstack([A, G])) == n)
    P = None if linear else _curvature(rng, n, sparse, conditioned)
    projected = G @ scipy.linalg.null_space(A) if linear and m_eq else G

    base, perturbed = [], []
    for stream in streams:
        x, slack = stream.standard_normal(n), _positive(stream, m_in)
        if linear:
            # The cost under which x is the optimal vertex, with strict complementarity.
            active = _independent_rows(stream, projected)
            slack[active] = 0.0
            nu, lam = stream.standard_normal(m_eq), _positive(stream, len(active))
            q = -(A.T @ nu + G[active].T @ lam)
        else:
            q = stream.standard_normal(n)
        moved = x + SIGMA * stream.standard_normal(n)
        base.append({"q": q, "h": G @ x + slack, "b": A @ x})
        perturbed.append({"q": q, "h": G @ moved + slack, "b": A @ moved})

    store = sp.csr_array if sparse else np.asarray
    notes = ("the perturbation keeps an LP's active set, which flatters a warm start",)
    problem = standard_form(P, store(A), store(G))
    return Instance(problem, stack(base), stack(perturbed), notes=notes if linear else ())


def _check_size(size: tuple[int, int, int], linear: bool) -> None:
    n, m_in, m_eq = size
    if n < 1 or min(m_in, m_eq) < 0:
        cause = "it needs at least one variable, and no negative count"
    elif m_eq > n:
        cause = "there cannot be more independent equalities than variables"
    elif linear and m_in + m_eq < n:
        cause = "an LP with fewer constraints than variables has no unique solution"
    elif n * (n + m_in + m_eq) > MAX_ENTRIES:
        cause = f"its matrices would pass the limit of {MAX_ENTRIES:,} entries"
    else:
        return
    raise InputError(f"Size {n},{m_in},{m_eq} (variables, inequalities, equalities): {cause}.")


def _curvature(rng: np.random.Generator, n: int, sparse: bool, conditioned: bool) -> Matrix:
    spectrum = np.linspace(1.0, 10.0, n)
    if sparse:
        diagonal = spectrum if conditioned else 0.5 + np.abs(rng.standard_normal(n))
        return sp.diags_array(diagonal, format="csr")
    root = rng.standard_normal((n, n))
    if not conditioned:
        return root.T @ root + RIDGE * np.eye(n)
    root = np.linalg.qr(root).Q * np.sqrt(spectrum)
    return root @ root.T


def _positive(rng: np.random.Generator, count: int) -> np.ndarray:
    return 0.5 + 0.2 * np.abs(rng.standard_normal(count))


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix)) if matrix.size else 0


def _masked(
    rng: np.random.Generator, dense: np.ndarray, accept: Callable[[np.ndarray], bool]
) -> np.ndarray:
    for _ in range(_REDRAWS):
        masked = dense * (rng.random(dense.shape) < DENSITY)
        if accept(masked):
            return masked
    raise InputError(
        f"At this size, constraint matrices of density {DENSITY} hardly ever have full rank. "
        "Use more variables, or a dense family."
    )


def _independent_rows(rng: np.random.Generator, rows: np.ndarray) -> list[int]:
    """A random basis among the rows. Sparse rows drawn blindly are often dependent."""
    width = rows.shape[1]
    basis = np.zeros((width, width))
    chosen: list[int] = []
    for index in rng.permutation(len(rows)):
        if len(chosen) == width:
            break
        rest = rows[index] - (basis @ rows[index]) @ basis
        if (length := np.linalg.norm(rest)) > 1e-6:
            basis[len(chosen)] = rest / length
            chosen.append(index)
    return chosen
