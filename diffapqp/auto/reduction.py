"""The linear maps between an APQP and its reduced Form, worked out once from the matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..apqp import APQP, Vectors
from ..matrices import Matrix, Operator, diagonal, largest, narrow, row_norms
from .elimination import null_space, substitution
from .form import Form, Sample
from .kkt import factorise
from .rows import Members, merge

LARGEST_DENSE = 2500  # variables


@dataclass(frozen=True)
class Reduction:
    """x = Tz + Sb, with the cost multiplied by `weight`.

    The members of the Form's rows are the kept equalities, their negatives, and the rows of G.
    """

    apqp: APQP
    T: Operator
    S: Operator
    kept: np.ndarray
    A_kept: Operator
    weight: float
    form: Form
    members: Members

    def restrict(self, data: Vectors) -> tuple[np.ndarray, np.ndarray]:
        """The reduced cost g, and each member's right-hand side."""
        P, _, G = self.apqp.operators
        x = self.S @ data.b
        e = data.b[self.kept] - self.A_kept @ x
        return self.weight * self.T.back(data.q + P @ x), np.concatenate([e, -e, data.h - G @ x])

    def sample(self, data: Vectors) -> tuple[Sample, np.ndarray]:
        g, rhs = self.restrict(data)
        lower, upper, owners = self.members.limits(rhs)
        return Sample(g, lower, upper), owners

    def expand(
        self, data: Vectors, z: np.ndarray, y: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, nu and lam, where the members `held` take their rows' multipliers."""
        P, _, G = self.apqp.operators
        members, e = self.members, len(self.kept)
        w = np.zeros(len(members.group))
        w[held] = y[members.group[held]] / (members.scale[held] * self.weight)
        x, nu_kept, lam = self.T @ z + self.S @ data.b, w[:e] - w[e : 2 * e], w[2 * e :]
        nu = -self.S.back(P @ x + data.q + self.A_kept.back(nu_kept) + G.back(lam))
        nu[self.kept] = nu_kept
        return x, nu, lam

    def adjoint(self, active: np.ndarray, seed: Vectors) -> Vectors:
        """The exact gradient for (q, b, h), from the loss's for (x, nu, lam).

        The reduced KKT matrix is symmetric, so this is the QP with the active rows held and the
        seed as its data. Of parallel active rows, the first stands for all.
        """
        members, e = self.members, len(self.kept)
        held = np.concatenate([np.arange(e), 2 * e + active])
        rows, first = np.unique(members.group[held], return_index=True)
        real = rows < members.count
        rows, held = rows[real], held[first[real]]
        data = Vectors(-seed.q, seed.b, seed.h)
        g, rhs = self.restrict(data)
        z, y = factorise(self.form, rows).least_squares(g, rhs[held] / members.scale[held])
        dx, dnu, dlam = self.expand(data, z, y, held)
        return Vectors(-dx, dnu, dlam)


def reduce(apqp: APQP, dense: bool | None = None) -> Reduction:
    """Dense algebra pays where few variables have bounds and a sparse factor would fill in."""
    P, A, G = apqp.P, apqp.A, apqp.G
    n, counts = P.shape[0], np.diff(G.indptr)
    bounded = np.zeros(n, bool)
    bounded[G.indices[G.indptr[:-1][counts == 1]]] = True
    if dense is None:
        filled = P.nnz + A.nnz + G.nnz > 0.03 * n * (n + A.shape[0] + G.shape[0])
        dense = n <= LARGEST_DENSE and filled and bounded.mean() < 0.5
    D = diagonal(_column_scales(P, sp.vstack([A, G[counts > 1]], format="csr")))
    norms = row_norms(narrow(A @ D))
    E = diagonal(1 / np.where(norms > 0, norms, 1))
    if dense:
        T, S, kept = null_space(E @ A @ D)
    else:
        costless = (row_norms(P) == 0) & (row_norms(apqp.slope[:n]) == 0) & (apqp.offset[:n] == 0)
        T, S, kept = substitution(narrow(E @ A @ D), costless, ~bounded)
    T, S = D @ T, D @ S @ E
    H = T.T @ (apqp.operators[0] @ T if dense else P @ T)
    weight, whitened = 1 / (largest((D @ P @ D).data) or 1.0), False
    H = H * weight
    if dense and len(H):
        values, vectors = la.eigh(H)
        if whitened := bool(values[0] > 1e-9):
            T, H = T @ (vectors / np.sqrt(values)), np.eye(len(H))
    C, members = merge(_rows_on_z(sp.vstack([A[kept], -A[kept], G], format="csr"), T), not dense)
    form = Form(H, C.toarray(), whitened) if dense else Form(narrow(H), C)
    return Reduction(apqp, Operator(T), Operator(S), kept, Operator(A[kept]), weight, form, members)


def _column_scales(P: sp.csr_array, rows: sp.csr_array) -> np.ndarray:
    """Ruiz's equilibration of the KKT matrix, in powers of two so that it adds no rounding."""
    n, norms = P.shape[0], row_norms(rows)
    rows = diagonal(1 / np.where(norms > 0, norms, 1)) @ rows
    kkt = sp.block_array([[P / (largest(P.data) or 1), rows.T], [rows, None]], format="csr")
    scales = np.ones(kkt.shape[0])
    for _ in range(10):
        norms = row_norms(kkt)
        step = 2 ** np.round(-0.5 * np.log2(np.where(norms > 0, norms, 1)))
        if (step == 1).all():
            break
        kkt.data *= np.repeat(step, np.diff(kkt.indptr)) * step[kkt.indices]
        scales *= step
    return scales[:n]


def _rows_on_z(rows: sp.csr_array, T: Matrix) -> sp.csr_array:
    """The product, less the entries that are only what rounding left of a cancellation."""
    product = narrow(rows @ T if sp.issparse(T) else Operator(rows) @ T)
    noise = 1e-13 * (abs(rows) @ row_norms(narrow(T)))
    product.data[np.abs(product.data) <= np.repeat(noise, np.diff(product.indptr))] = 0
    product.eliminate_zeros()
    return product
