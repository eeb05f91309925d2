"""The sentences with which a report begins: what holds, what does not, and what is still open."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from reports.claims import FEW_DAYS, SMALLER, Finding

__all__ = ["opening"]

# More claims than this are counted, and left to the tables to name.
NAMED = 4


def opening(found: Sequence[Finding]) -> Iterator[str]:
    measured = [finding for finding in found if finding.measured]
    if not measured:
        return
    count = Counter(finding.verdict for finding in measured)
    small = [finding for finding in measured if finding.obstacle == SMALLER]
    same = Counter(finding.direction for finding in measured)
    yield (
        f"This run measures {len(measured)} of the paper's {len(found)} claims. Of these, "
        f"{same['same']} point the paper's way, {same['opposite']} the other way, and "
        f"{same['unclear']} cannot be told from noise."
    )
    if small:
        yield (
            f"{len(small)} of them come from problems that are smaller than the paper's, or on "
            "another grid. The paper claims nothing there, so they show a direction and get no "
            "verdict."
        )
    if len(small) == len(measured):
        return
    yield (
        f"What holds: {count['reproduced']} at about the paper's figure, and "
        f"{count['stronger']} more strongly."
    )
    for verdict, lead in (("weaker", "Weaker than in the paper"), ("contradicted", "Contradicted")):
        names = [finding.claim for finding in measured if finding.verdict == verdict]
        listed = "; ".join(names) if len(names) <= NAMED else f"{len(names)} claims"
        yield f"{lead}: {listed or 'none'}."
    if unsure := count["inconclusive"] - len(small):
        undecided = [f for f in measured if f.verdict == "inconclusive" and not f.obstacle]
        reasons = {
            "rest on one process a cell, and need more rounds": sum(f.once for f in undecided),
            "have too few training days, which flatters a warm start": sum(
                finding.obstacle == FEW_DAYS for finding in measured
            ),
        }
        parts = [f"{number} {words}" for words, number in reasons.items() if number]
        yield f"Inconclusive: {unsure}" + (f", of which {'; '.join(parts)}." if parts else ".")
