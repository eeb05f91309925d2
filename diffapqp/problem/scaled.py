"""An APQP with the layer's units, and one sample of it in that sample's own."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import kernel
from ..kernel.sample import EXPONENTS
from .apqp import APQP
from .check import Check
from .graphs import column_groups
from .matrices import diagonal, narrow, row_norms
from .scaling import scale

ROW_STEP = 1e-3  # a kink's step in a parameter of the rows, relative to one in the costs
ROUNDING = 1e-14  # of a part's size: the error that any datum may hold, even a datum of zero


class ScaledProblem:
    """Vectors of *data* stack q on r, and *points* stack x on y. Both may have a leading axis."""

    def __init__(self, apqp: APQP) -> None:
        self.apqp, self.scaling = apqp, scale(apqp)
        units = self.scaling
        order = np.argsort(units.part, kind="stable")
        self.arrays = kernel.ProblemData(
            P=kernel.CSR.of(apqp.P),
            M=kernel.CSR.of(apqp.M),
            equalities=apqp.p,
            slope=kernel.CSR.of(apqp.slope),
            offset=apqp.offset,
            per_unit=1 / np.concatenate([units.q, units.r]),
            unit=np.concatenate([units.x, units.y]),
            part=units.part,
            by_part=order,
            part_starts=np.searchsorted(units.part[order], np.arange(len(units.curved) + 1)),
            curved=units.curved,
        )

    @cached_property
    def check(self) -> Check:
        return Check(self.apqp, self.scaling)

    @property
    def direction(self) -> np.ndarray:
        """The generic change of θ that chooses between the pieces at a kink, in the layer's units.

        A parameter with a declared sign moves away from zero, and any other the way that loosens
        the most rows. One that moves a row moves far less than one in the costs. The piece then
        keeps the rows that stay active when only costs move, and so has the costs' own partial
        derivatives wherever those exist.
        """
        apqp = self.apqp
        lengths = np.random.default_rng(0).uniform(0.5, 1, apqp.slope.shape[1])
        lengths[np.unique(apqp.slope[apqp.n : -1].indices)] *= ROW_STEP
        ways = np.where(apqp.signs, apqp.signs, apqp.slope[apqp.n + apqp.p : -1].sign().sum(axis=0))
        return np.where(ways < 0, -lengths, lengths)

    @cached_property
    def step(self) -> np.ndarray:
        """That change, in θ's own units."""
        sizes = row_norms(sp.csr_array((diagonal(self.arrays.per_unit) @ self.apqp.slope[:-1]).T))
        return self.direction / np.where(sizes > 0, sizes, 1)

    def with_parameters(self, slope: sp.csr_array, signs: np.ndarray) -> ScaledProblem:
        """With further entries of θ, which change the data by this slope."""
        apqp, twin = self.apqp, copy(self)
        slope = narrow(sp.hstack([apqp.slope, sp.vstack([slope, sp.csr_array((1, len(signs)))])]))
        twin.apqp = replace(apqp, slope=slope, signs=np.append(apqp.signs, signs))
        twin.arrays = self.arrays._replace(slope=kernel.CSR.of(slope))
        vars(twin).pop("step", None)
        return twin

    def sample(self, theta: np.ndarray, rounding: np.ndarray) -> Sample:
        """The data at one θ, each entry of which is known to that relative rounding."""
        data, error = np.empty((2, len(self.apqp.offset)))
        length, force = np.empty((2, len(self.scaling.curved)))
        kernel.evaluate(self.arrays, theta, rounding, data, error)
        scratch = np.zeros(EXPONENTS + 2 * len(data), np.int64)
        kernel.typical_sizes(self.arrays, data, length, force, scratch)
        return Sample(self, data, error, length, force)

    def linear_sample(self, data: np.ndarray) -> Sample:
        """Data that do not come from θ, such as the right-hand side of a KKT system."""
        length, force = np.empty((2, len(self.scaling.curved)))
        data = np.append(data, 0.0)
        kernel.largest_sizes(self.arrays, data, length, force)
        return Sample(self, data, 0 * data, length, force)

    def push(self, changes: np.ndarray) -> np.ndarray:
        """What changes of θ do to the data, and then to the constant c."""
        rows, products = _rows(changes, len(self.apqp.offset))
        kernel.multiply_rows(self.arrays.slope, rows, products)
        return products if changes.ndim == 2 else products[0]

    def pull_back(self, gradients: np.ndarray, negated: int = 0) -> np.ndarray:
        """The chain rule from gradients for the data, and perhaps for c, to those for θ.

        The first `negated` entries count with the opposite sign.
        """
        rows, products = _rows(gradients, self.apqp.slope.shape[1])
        kernel.multiply_back(
            self.arrays.slope, rows, negated, products, np.zeros(products.shape[1])
        )
        return products if gradients.ndim == 2 else products[0]

    def split(self, stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the variables, and those of the rows."""
        return stacked[..., : self.apqp.n], stacked[..., self.apqp.n : len(self.scaling.part)]

    def split_certificate(self, weights: np.ndarray, sample: Sample) -> sp.csr_array:
        """A certificate for the normalised data, as a row for each of its independent pieces that
        is itself a certificate, with weights for the sample's own data."""
        used, P, M = weights.nonzero()[0], self.apqp.P, self.apqp.M
        kkt = sp.block_array([[P, M.T], [M, None]], format="csr")
        piece = column_groups(narrow(kkt[used].T))
        entries = (weights[used] / sample.data_size[used], (piece, used))
        pieces = sp.csr_array(entries, shape=(piece.max() + 1, len(sample.data)))
        return pieces[pieces @ sample.data < 0]


@dataclass(frozen=True)
class Sample:
    """One sample's data. `q` and `r` are normalised by its parts' sizes, as are x and y."""

    problem: ScaledProblem
    data: np.ndarray  # q, r and c, in the model's units
    error: np.ndarray  # how far each may be off by rounding
    length: np.ndarray
    force: np.ndarray

    @cached_property
    def data_size(self) -> np.ndarray:
        variables, rows = self.problem.split(self.problem.scaling.part)
        return np.concatenate([self.force[variables], self.length[rows]])

    @cached_property
    def point_size(self) -> np.ndarray:
        variables, rows = self.problem.split(self.problem.scaling.part)
        return np.concatenate([self.length[variables], self.force[rows]])

    @cached_property
    def q(self) -> np.ndarray:
        return self.problem.split(self.data[:-1] / self.data_size)[0]

    @cached_property
    def r(self) -> np.ndarray:
        return self.problem.split(self.data[:-1] / self.data_size)[1]

    def normalised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and y, from a point in the model's units."""
        return self.problem.split(point / self.point_size)

    def checked(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The point in the model's units, its residual as an exact answer, and its value."""
        problem, check, n = self.problem, self.problem.check, len(x)
        point = np.concatenate([x, np.where(check.equality, y, y.clip(0))]) * self.point_size
        (q, r), (x, y) = problem.split(self.data), problem.split(point)
        # These are the kernel's `kkt_sums`, by operators that use a large matrix's repeated blocks.
        sums = np.zeros((3, len(point)))
        Px, Px_terms = check.P(x), check.P.sizes(np.abs(x))
        sums[2, :n] = Px
        sums[:2, :n] = (
            Px + q + check.M.back(y),
            Px_terms + np.abs(q) + check.M.sizes.back(np.abs(y)),
        )
        sums[:2, n:] = r - check.M(x), np.abs(r) + check.M.sizes(np.abs(x))
        return point, *kernel.check_answer(
            problem.arrays, self.data, self.length, self.force, point, sums
        )

    def without_cost(self) -> Sample:
        data = self.data.copy()
        data[: self.problem.apqp.n] = 0
        return replace(self, data=data)

    def rebalanced(self, certificates: list[sp.csr_array]) -> Sample | None:
        """The data moved within their rounding so that no certificate holds, if possible."""
        data = self.data.copy()
        error = self.error + np.append(ROUNDING * self.data_size / self.problem.arrays.per_unit, 0)
        sums = kernel.CSR.of(sp.vstack(certificates, format="csr"))
        return replace(self, data=data) if kernel.rebalance(sums, data, error, 0 * error) else None


def _rows(vectors: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The vectors as the kernel takes them, and room for a product of each."""
    rows = np.ascontiguousarray(vectors if vectors.ndim == 2 else vectors[None], float)
    return rows, np.empty((len(rows), width))
