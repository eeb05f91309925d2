"""Merges parallel one-sided rows Mz ≤ r into two-sided rows l ≤ Cz ≤ u of unit size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..matrices import narrow, row_norms


@dataclass(frozen=True)
class Members:
    """Row i of M is scale[i] times row group[i] of C. A zero row has the group `count`."""

    group: np.ndarray
    scale: np.ndarray
    count: int

    def limits(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """l and u, and the members that set them: `owners[row, 0]` for u, `[row, 1]` for l."""
        slot, reach = 2 * self.group + (self.scale < 0), r / np.abs(self.scale)
        tightest = np.full(2 * self.count + 2, np.inf)
        np.minimum.at(tightest, slot, reach)
        tight = np.flatnonzero(reach == tightest[slot])[::-1]  # in a tie the first is written last
        owners = np.zeros(len(tightest), int)
        owners[slot[tight]] = tight
        lower, upper = -tightest[1:-2:2], tightest[0:-2:2]
        # Limits that cross by rounding are an equality. The final check catches a real conflict.
        meet = upper - lower < 1e-13 * np.abs(upper)
        return np.where(meet, upper, lower), upper, owners.reshape(-1, 2)


def merge(M: sp.csr_array, bounds: bool) -> tuple[sp.csr_array, Members]:
    """With `bounds`, C starts with the identity, which takes the rows on a single variable."""
    k, counts = M.shape[1], np.diff(M.indptr)
    single = (counts == 1) & bounds
    general = np.flatnonzero((counts > 0) & ~single)
    group, scale = np.full(len(counts), -1), np.ones(len(counts))
    group[single], scale[single] = M.indices[M.indptr[:-1][single]], M.data[M.indptr[:-1][single]]

    # Parallel rows have equal projections on any direction, so sorting brings them together.
    probes = (M @ np.random.default_rng(0).standard_normal((k, 2)))[general]
    scale[general] = np.copysign(row_norms(M)[general], probes[:, 0])
    probes /= scale[general, None]
    order = np.argsort(probes[:, 0], kind="stable")
    new = (np.abs(np.diff(probes[order], axis=0, prepend=np.inf)) > 1e-13).any(axis=1)
    first = general[order[new]]
    top = k if bounds else 0
    # The rows keep the model's order, which keeps their memory and the factorisations local.
    group[general[order]] = top + np.argsort(np.argsort(first))[np.cumsum(new) - 1]
    first.sort()
    C = M[first]
    C.data /= np.repeat(scale[first], np.diff(C.indptr))
    C = narrow(sp.vstack([sp.eye_array(top, k, format="csr"), C], format="csr"))
    group[group < 0] = C.shape[0]
    return C, Members(group, scale, C.shape[0])
