"""A problem file as an instance, whose parameters are its cost and its right-hand sides."""

from pathlib import Path

import numpy as np

from generators.instance import Instance
from generators.problems.standard_form import stack, standard_form
from generators.readers.qp.formats import read_problem

COST_NOISE = 0.1


def file_instance(path: Path, batch: int, seed: int) -> Instance:
    """The file's exact data as the timed batch, and the same with a moved cost as the base."""

    qp = read_problem(path)
    A, G, exact = qp.one_sided()
    P = (qp.P + qp.P.T) / (-2 if qp.maximise else 2) if qp.P.count_nonzero() else None
    # Relative noise keeps the costs' signs, and with them most problems bounded.
    spread = COST_NOISE * (np.abs(qp.q) if qp.q.any() else 1.0)
    noise = np.random.default_rng(seed).standard_normal((batch, qp.q.size))
    return Instance(
        standard_form(P, A, G, qp.r, qp.maximise),
        base=stack([{**exact, "q": q} for q in qp.q + spread * noise]),
        perturbed=stack([exact] * batch),
        base_may_fail=True,
        notes=qp.notes,
    )
