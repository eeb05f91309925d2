"""The problem as `auto` sees it: minimise ½zᵀHz + gᵀz subject to l ≤ Cz ≤ u.

It is the APQP in the layer's units, with parallel rows merged. C starts with the identity, which
takes the bounds on single variables, and each of its rows has a largest entry of 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..problem.apqp import APQP
from ..problem.matrices import diagonal, narrow
from ..problem.operators import Operator
from ..problem.scaling import Scaling


class RangeData(NamedTuple):
    g: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def met(self) -> RangeData:
        """Limits that meet to within rounding are an equality. The check catches any that cross."""
        g, lower, upper = self
        return RangeData(g, np.where(upper - lower < 1e-14 * np.abs(upper), upper, lower), upper)


class Point(NamedTuple):
    """Hz + g + Cᵀy = 0, so y is positive at an upper limit and negative at a lower one."""

    z: np.ndarray
    y: np.ndarray
    side: np.ndarray  # for each row: 1 if held at u, -1 if held at l, 0 if free


class RangeForm:
    """The APQP's rows are the members of C's rows.

    A row's first equality sets both of its limits. Otherwise the tightest member owns each limit.
    """

    def __init__(self, apqp: APQP, scaling: Scaling) -> None:
        self.scaling = scaling
        self.H = narrow(diagonal(1 / scaling.q) @ apqp.P @ diagonal(scaling.x))
        self._apqp = apqp
        self.C, self.group, sign, self._sources = _merge(
            narrow(diagonal(1 / scaling.r) @ apqp.M @ diagonal(scaling.x))
        )
        self.H.sort_indices()
        self.m, self.n = self.C.shape
        members, empty = np.arange(len(sign)), sign == 0
        self.equality = members < apqp.p
        self.sign = np.where(empty, 1, sign).astype(np.int8)
        self.per_r, self.per_y = self.sign / scaling.r, sign * scaling.y
        equalities = members[self.equality & ~empty]
        self.equalities, first = np.unique(self.group[equalities], return_index=True)
        self.equal = np.zeros(self.m, bool)
        self.equal[self.equalities] = True
        self._leaders = equalities[first]
        rivals = members[~self.equal[self.group] & ~empty]

        # Slot i is row i's upper limit, and slot m + i its lower one, with the sign turned.
        self.slot, self.passive = self.group + self.m * (sign < 0), self.equal[self.group] | empty
        slots = self.slot[rivals]
        self._rounds: list[tuple[np.ndarray, np.ndarray]] = []
        while len(rivals):
            taken, first = np.unique(slots, return_index=True)
            self._rounds.append((taken, rivals[first]))
            rivals, slots = np.delete(rivals, first), np.delete(slots, first)
        self.owners = np.zeros(len(sign), bool)  # where no later rival is tighter
        self.owners[self._leaders] = True
        self.limited = np.zeros(self.m, bool)  # the rows that hold inequalities
        for slots, rivals in self._rounds[:1]:
            self.owners[rivals], self.limited[slots % self.m] = True, True
        contested = self._rounds[1][0] if len(self._rounds) > 1 else np.zeros(0, int)
        self._contests = [
            (slots[chosen], rivals[chosen])
            for slots, rivals in self._rounds
            for chosen in [np.isin(slots, contested)]
        ]
        entries = (sign.astype(float), (self.group, members))
        self._total = Operator(sp.csr_array(entries, shape=(self.m, len(sign))))

    def operator(self, rows: np.ndarray, row_mask: np.ndarray, column_mask: np.ndarray) -> Operator:
        """These rows of C, with zeros outside the masks."""
        own = sp.vstack([sp.eye_array(self.n), self._apqp.M[self._sources]], format="csr")[rows]
        left = np.concatenate([1 / self.scaling.x, self.per_r[self._sources]])[rows]
        return Operator(diagonal(row_mask) @ own @ diagonal(column_mask), left, self.scaling.x)

    def sample(self, q: np.ndarray, r: np.ndarray) -> tuple[RangeData, np.ndarray]:
        """The sample, and which members own a limit in it."""
        sample, owners = self.limits(q, r)
        return sample.met(), owners

    def limits(self, q: np.ndarray, r: np.ndarray) -> tuple[RangeData, np.ndarray]:
        """The same, with limits that may cross."""
        reach, owners = r / self.scaling.r, self.owners
        limits = np.full(2 * self.m, np.inf)
        for slots, rivals in self._rounds[:1]:
            limits[slots] = reach[rivals]
        if len(self._rounds) > 1:
            owners = owners.copy()
            for slots, rivals in self._rounds[1:]:
                limits[slots] = np.minimum(limits[slots], reach[rivals])
            claimed = np.zeros(limits.shape, bool)
            for slots, rivals in self._contests:
                owners[rivals] = (reach[rivals] == limits[slots]) & ~claimed[slots]
                claimed[slots] |= owners[rivals]
        upper, lower = limits[: self.m], -limits[self.m :]
        if len(self._leaders):
            values = reach[self._leaders] * self.sign[self._leaders]
            upper[self.equalities] = lower[self.equalities] = values
        return RangeData(q / self.scaling.q, lower, upper), owners

    def held(self, side: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The members that stand for the held rows."""
        return owners & ((side[self.group] == self.sign) | self.equality)

    def original(
        self, z: np.ndarray, y: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The APQP's x and y."""
        return z * self.scaling.x, np.where(held, y[self.group] * self.per_y, 0.0)

    def point(self, x: np.ndarray, y: np.ndarray, held: np.ndarray) -> Point:
        y = self._total(np.where(held, y / self.scaling.y, 0.0))
        return Point(
            x / self.scaling.x, y, np.where(y != 0, np.sign(y), self.side(held)).astype(np.int8)
        )

    def side(self, held: np.ndarray) -> np.ndarray:
        return np.sign(self._total(held.astype(float))).astype(np.int8)

    def targets(self, r: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The values at which the held members put their rows."""
        return self._total(np.where(held, r / self.scaling.r, 0.0))

    def conflicts(
        self,
        r: np.ndarray,
        sample: RangeData,
        owners: np.ndarray,
        tolerance: float,
        equalities: bool = False,
    ) -> np.ndarray:
        """One sample's members that contradict a parallel one, weighted so that they cancel.

        Members that are themselves equalities count only if asked for.
        """
        weights, value = np.zeros(len(r)), r * self.per_r
        lower = np.full(self.m, -np.inf)  # the sample's own has been moved where limits cross
        below = (owners & (self.equality | (self.sign < 0))).nonzero()[0]
        lower[self.group[below]] = value[below]
        for way, limits in ((1, lower), (-1, sample.upper)):
            other = np.where(self.per_y != 0, limits[self.group], 0)
            guilty = (
                way * (other - value) > tolerance * (np.abs(other) + np.abs(value))
            ).nonzero()[0]
            guilty = guilty[np.where(self.equality[guilty], equalities, self.sign[guilty] == way)]
            if len(guilty):
                against = np.bincount(self.group[guilty], self.per_y[guilty] != 0, self.m)
                share = -against[self.group] * self.held(np.full(self.m, -way), owners)
                share[guilty] += 1
                weights += way * self.per_r * share
        return weights


def _merge(M: sp.csr_array) -> tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray]:
    """C; for each row of M, the row of C that it equals and with which sign (0 if it is empty);
    and the rows of M that became C's general ones."""
    M.sort_indices()
    n, counts = M.shape[1], np.diff(M.indptr)
    group, sign = np.zeros(len(counts), int), np.zeros(len(counts))
    starts = M.indptr[:-1][counts > 0]
    group[counts > 0], sign[counts > 0] = M.indices[starts], np.sign(M.data[starts])

    # Parallel rows have equal projections on any direction, so sorting brings them together.
    general = np.flatnonzero(counts > 1)
    probes = (M @ np.random.default_rng(0).standard_normal((n, 2)))[general] * sign[general, None]
    order = np.argsort(probes[:, 0], kind="stable")
    new = (np.abs(np.diff(probes[order], axis=0, prepend=np.inf)) > 1e-14).any(axis=1)
    first = general[order[new]]
    # The rows keep the model's order, which keeps their memory and the factorisations local.
    group[general[order]] = n + np.argsort(np.argsort(first))[np.cumsum(new) - 1]
    first.sort()
    rows = M[first]
    rows.data *= np.repeat(sign[first], np.diff(rows.indptr))
    return (
        narrow(sp.vstack([sp.eye_array(n, format="csr"), rows], format="csr")),
        group,
        sign,
        first,
    )
