"""The DC power-flow model of a case, in per-unit."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from pypower.idx_brch import BR_X, F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_TYPE, GS, PD, REF
from scipy.sparse.linalg import splu

from generators.instance import InputError
from generators.power.case import Case

MAX_PTDF_ENTRIES = 200_000_000
# Entries that are zero in exact arithmetic come out near 1e-16, and would fill every matrix.
ROUND_OFF = 1e-11


@dataclass(frozen=True, eq=False)
class Network:
    """Branch flows from bus angles, or from balanced bus injections.

    flow = susceptance * (incidence @ angle - shift) = ptdf @ injection + loop_flow
    """

    incidence: sp.csr_array
    susceptance: np.ndarray
    shift: np.ndarray
    reference: int
    ptdf: np.ndarray
    loop_flow: np.ndarray
    fixed_injection: np.ndarray  # Of shunts and negative loads.


def build_network(case: Case) -> Network:
    branches, buses = len(case.branch), len(case.bus)
    if branches * buses > MAX_PTDF_ENTRIES:
        raise InputError(
            f"{case.name} has {branches:,} branches and {buses:,} buses: their product is above "
            f"the limit of {MAX_PTDF_ENTRIES:,} for a dispatch model"
        )
    at_bus = sp.eye_array(buses, format="csr")
    incidence = at_bus[case.rows(case.branch[:, F_BUS])] - at_bus[case.rows(case.branch[:, T_BUS])]
    tap = np.where(case.branch[:, TAP] == 0, 1, case.branch[:, TAP])
    susceptance = 1 / (case.branch[:, BR_X] * tap)
    shift = np.deg2rad(case.branch[:, SHIFT])
    reference = int(np.argmax(case.bus[:, BUS_TYPE] == REF))

    others = np.arange(buses) != reference
    flow_per_angle = (sp.diags_array(susceptance) @ incidence)[:, others]
    try:
        factor = splu((incidence[:, others].T @ flow_per_angle).tocsc())
    except RuntimeError:
        raise InputError(f"{case.name}: the reactances cancel, so flows are undefined") from None
    ptdf = np.zeros((branches, buses))
    ptdf[:, others] = factor.solve(flow_per_angle.T.toarray()).T
    ptdf[np.abs(ptdf) < ROUND_OFF] = 0

    shifted = susceptance * shift
    return Network(
        incidence=incidence,
        susceptance=susceptance,
        shift=shift,
        reference=reference,
        ptdf=ptdf,
        loop_flow=ptdf @ (incidence.T @ shifted) - shifted,
        fixed_injection=(np.maximum(-case.bus[:, PD], 0) - case.bus[:, GS]) / case.base_mva,
    )
