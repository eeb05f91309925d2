"""The DC power-flow model of a case, in per-unit.

The PTDF (power transfer distribution factors) is the dense matrix that takes the buses' injections
to the branches' flows. It is applied here through a sparse factorisation, and only the columns that
a model spells out are ever formed.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pypower.idx_brch import BR_X, F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, GS, PD, REF
from scipy.sparse.linalg import SuperLU, splu

from generators.instance import InputError
from generators.readers.matpower.case import Case

MAX_BUSES = 14_500  # A year of hourly loads takes a gigabyte at this size.
# Entries that are zero in exact arithmetic come out near 1e-16, and would fill every matrix.
ROUND_OFF = 1e-11


@dataclass(frozen=True, eq=False)
class Network:
    """Branch flows from bus angles, or from balanced bus injections.

    flow = susceptance * (incidence @ angle - shift) = ptdf @ injection + the shifters' loop flow
    """

    incidence: sp.csr_array  # Shaped (branches, buses).
    susceptance: np.ndarray
    shift: np.ndarray
    reference: int
    fixed_injection: np.ndarray  # Of shunts and negative loads.
    bus_numbers: np.ndarray  # As the case has them.

    @property
    def n_buses(self) -> int:
        return self.incidence.shape[1]

    def flows(self, injections: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Each hour's flows, from pairs of some buses and their power shaped (hours, buses).

        The fixed injections and the phase shifters are included. The reference bus takes up any
        imbalance.
        """
        at_bus = sp.eye_array(self.n_buses, format="csr")
        injected = np.asarray(sum(power @ at_bus[buses] for buses, power in injections))
        return self._carried(injected.T).T + self.fixed_flow

    @cached_property
    def fixed_flow(self) -> np.ndarray:
        """What the fixed injections and the phase shifters cause by themselves."""
        shifted = self.susceptance * self.shift
        return self._carried(self.fixed_injection + self.incidence.T @ shifted) - shifted

    def ptdf_columns(self, buses: np.ndarray) -> np.ndarray:
        """The flows when each of these buses sends one unit to the reference bus."""
        columns = self._carried(sp.eye_array(self.n_buses, format="csc")[:, buses].toarray())
        columns[np.abs(columns) < ROUND_OFF] = 0
        return columns

    @cached_property
    def ptdf(self) -> np.ndarray:
        """The whole dense matrix, for a grid small enough to be modelled with it."""
        return self.ptdf_columns(np.arange(self.n_buses))

    @cached_property
    def meshed(self) -> np.ndarray:
        """Whether each branch lies on a loop, so that power can be routed round it."""
        import networkx as nx  # Slow to import, and few models ask.

        ends = [frozenset(buses) for buses in self.incidence.tolil().rows]
        radial = set(map(frozenset, nx.bridges(nx.MultiGraph(tuple(e) for e in ends if e))))
        return np.array([bool(buses) and buses not in radial for buses in ends], dtype=bool)

    def _carried(self, injection: np.ndarray) -> np.ndarray:
        """The PTDF times a vector or matrix with a row for each bus."""
        flow_per_angle, factor = self._factorised()
        return flow_per_angle @ factor.solve(np.delete(injection, self.reference, axis=0))

    def _factorised(self) -> tuple[sp.csr_array, SuperLU]:
        # Made anew each time: that takes milliseconds, and a kept factor could not be pickled.
        incidence = self.incidence[:, np.arange(self.n_buses) != self.reference]
        flow_per_angle = sp.diags_array(self.susceptance) @ incidence
        return flow_per_angle, splu((incidence.T @ flow_per_angle).tocsc())


def build_network(case: Case) -> Network:
    if len(case.bus) > MAX_BUSES:
        raise InputError(
            f"{case.name} has {len(case.bus):,} buses, above the limit of {MAX_BUSES:,} for a "
            "dispatch model"
        )
    at_bus = sp.eye_array(len(case.bus), format="csr")
    incidence = at_bus[case.rows(case.branch[:, F_BUS])] - at_bus[case.rows(case.branch[:, T_BUS])]
    tap = np.where(case.branch[:, TAP] == 0, 1, case.branch[:, TAP])
    network = Network(
        incidence=incidence,
        susceptance=1 / (case.branch[:, BR_X] * tap),
        shift=np.deg2rad(case.branch[:, SHIFT]),
        reference=int(np.argmax(case.bus[:, BUS_TYPE] == REF)),
        fixed_injection=(np.maximum(-case.bus[:, PD], 0) - case.bus[:, GS]) / case.base_mva,
        bus_numbers=case.bus[:, BUS_I].astype(int),
    )
    try:
        network._factorised()
    except RuntimeError:
        raise InputError(f"{case.name}: the reactances cancel, so flows are undefined") from None
    return network
