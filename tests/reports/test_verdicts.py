import math

import pytest

from reports.paper.verdicts import KINDS, possible
from reports.statistics.ratios import Estimate


@pytest.mark.parametrize(
    ("kind", "paper", "value", "interval", "verdicts"),
    [
        ("speed-up", (4, 4), 4.0, (3.2, 5.0), "reproduced"),
        ("speed-up", (4, 4), 4.0, (3.1, 5.0), "weaker reproduced"),
        ("speed-up", (4, 4), 5.5, (4.9, 6.1), "reproduced stronger"),
        ("speed-up", (4, 4), 5.5, (5.1, 6.0), "stronger"),
        ("speed-up", (4, 4), 2.0, (1.1, 3.1), "weaker"),
        ("speed-up", (4, 4), 0.9, (0.8, 1.01), "contradicted weaker"),
        ("speed-up", (4, 4), 0.9, (0.8, 0.99), "contradicted"),
        ("speed-up", (4, 4), 4.0, (0.0, math.inf), "contradicted weaker reproduced stronger"),
        # Near the paper's figure, yet clearly a slow-down where it reports a gain.
        ("speed-up", (1.04, 1.04), 0.95, (0.93, 0.97), "contradicted"),
        ("speed-up", (1.04, 1.04), 1.1, (1.01, 1.2), "reproduced"),
        ("saving", (26, 28), 16, None, "weaker"),
        ("saving", (26, 28), 22, None, "reproduced"),
        ("saving", (7, 9), 15, None, "stronger"),
        ("saving", (7, 9), 10, None, "reproduced"),
        ("saving", (50, 50), -30, None, "contradicted"),
        ("saving", (72, 87), 89, None, "reproduced"),
        ("saving", (72, 87), 64, None, "weaker"),
        ("share", (40, 40), 31, (30.5, 31.5), "stronger"),
        ("share", (66, 66), 80, (79, 81), "weaker"),
        ("share", (40, 40), 110, (105, 115), "contradicted"),
        ("difference", (0, 0.2), 0.0, None, "reproduced"),
        ("difference", (0, 0.2), 0.2, None, "reproduced"),
        ("difference", (0, 0.2), 0.21, None, "weaker"),
        ("difference", (0, 0.2), 1.1, None, "contradicted"),
        ("cosine", (0.9939, 0.9939), 1.0, None, "reproduced"),
        ("cosine", (0.9799, 0.9799), 1.0, None, "stronger"),
        ("cosine", (0.9939, 0.9939), 0.95, None, "weaker"),
        ("cosine", (0.9939, 0.9939), 0.5, None, "contradicted"),
        # Here the paper claims that the gradients disagree.
        ("cosine", (0.47, 0.47), 0.99, None, "contradicted"),
        ("cosine", (0.47, 0.47), 0.8, None, "weaker"),
        ("failures", (0, 0), 0, None, "reproduced"),
        ("failures", (0, 0), 1, None, "contradicted"),
        ("failures", (1, math.inf), 40, None, "reproduced"),
        ("failures", (1, math.inf), 0, None, "contradicted"),
    ],
)
def test_the_verdicts_that_an_interval_reaches_into(kind, paper, value, interval, verdicts):
    assert " ".join(possible(KINDS[kind], Estimate(value, interval), paper)) == verdicts
