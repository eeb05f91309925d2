"""The sentences with which a report begins: what holds, what does not, and what is still open."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from reports.claims import FEW_DAYS, SMALLER, Finding

__all__ = ["opening"]

# More claims than this are counted, and left to the tables to name.
NAMED = 4
# What each kind of claim against CvxpyLayers says of DiffAPQP.
HEADLINES = {
    "speed-up": "is clearly faster",
    "saving": "uses clearly less memory",
    "difference": "is shown to train to the same test loss",
}


def opening(found: Sequence[Finding]) -> Iterator[str]:
    measured = [finding for finding in found if finding.measured]
    if not measured:
        return
    yield from _headline(measured)
    pointing = Counter(finding.direction for finding in measured)
    yield (
        f"This run measures {len(measured)} of {len(found)} claims. The effect goes the paper's "
        f"way in {pointing['same']}, the other way in {pointing['opposite']}, and is too close to "
        f"tell in {pointing['unclear']}."
    )
    judged = [finding for finding in measured if finding.obstacle != SMALLER]
    if small := len(measured) - len(judged):
        yield (
            f"For {small if judged else 'all'} of them, the problems are smaller than the paper's, "
            "or on another grid. The paper claims nothing there, so they show a direction and get "
            "no verdict."
        )
    if judged:
        yield from _verdicts(judged)


def _headline(measured: Sequence[Finding]) -> Iterator[str]:
    parts = []
    for kind, words in HEADLINES.items():
        if own := [f for f in measured if f.kind == kind and f.against_peer]:
            clear = sum(finding.direction == "same" for finding in own)
            parts.append(f"{words} in {clear} of {len(own)} comparisons")
    if parts:
        yield f"Against CvxpyLayers with its defaults, DiffAPQP {'; '.join(parts)}."


def _verdicts(judged: Sequence[Finding]) -> Iterator[str]:
    count = Counter(finding.verdict for finding in judged)
    yield (
        f"Claims that hold at about the paper's figure: {count['reproduced']}. "
        f"Claims that hold more strongly: {count['stronger']}."
    )
    for verdict, lead in (("weaker", "Weaker than in the paper"), ("contradicted", "Contradicted")):
        names = [
            f"“{f.claim}” is {f.text} here and {f.paper}{f.unit} in the paper"
            for f in judged
            if f.verdict == verdict
        ]
        listed = "; ".join(names) if len(names) <= NAMED else f"{len(names)} claims"
        yield f"{lead}: {listed or 'none'}."
    if unsure := [finding for finding in judged if finding.verdict == "inconclusive"]:
        text = f"Inconclusive: {len(unsure)}."
        if once := sum(finding.once and not finding.obstacle for finding in unsure):
            text += f" For {once} of them, each cell ran in one process, which gives no interval."
        if short := sum(finding.obstacle == FEW_DAYS for finding in unsure):
            text += f" For {short}, too few training days flatter a warm start."
        yield text
