"""What a run found about the paper, in the few sentences that open its page and end its output."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from reports.cell import OURS
from reports.paper.claims import FEW_DAYS, SMALLER, Finding
from reports.paper.verdicts import KINDS
from reports.render.tables import show
from reports.statistics.records import Record, group

# More claims than this are counted, and left to the tables to name.
NAMED = 4
# For each kind of main claim: the paper's direction, and the opposite.
COMPARATIVES = {"speed-up": ("faster", "slower"), "saving": ("lower", "higher")}
# A training gradient with a larger relative error than this is far off.
FAR_OFF = 0.1


def overview(
    found: Sequence[Finding], experiments: Mapping[str, Sequence[Record]]
) -> Iterator[str]:
    """Which way each main effect goes and how far, and then what holds, fails or is open."""
    measured = [finding for finding in found if finding.reading]
    main = (finding for finding in measured if finding.in_words)
    yield from map(_effect, group(main, lambda finding: finding.subject).values())
    yield from _far_off(experiments.get("dispatch-gradients", ()))
    judged = [finding for finding in measured if finding.obstacle != SMALLER]
    if judged:
        yield from _verdicts(judged)
    if small := len(measured) - len(judged):
        yield (
            f"Verdicts need the paper's problem sizes, and {small if judged else 'all'} of the "
            f"{len(measured)} claims measured here are on smaller ones. A run at those sizes is "
            "stored in the repository. To open it:\n"
            "diffapqp-bench report reference/paper --out paper-report"
        )


def _effect(cases: Sequence[Finding]) -> str:
    better, worse = COMPARATIVES[cases[0].kind]
    values = [case.reading.measured.value for case in cases if case.reading]
    sides = {KINDS[cases[0].kind].scale(value) > 0 for value in values}
    word = f"not always {better}" if len(sides) > 1 else better if True in sides else worse
    figures = "; ".join(f"{case.case}, {case.reading.text}" for case in cases if case.reading)
    sentence = f"{cases[0].in_words.format(word)}: {figures}."
    if unclear := sum(case.direction == "unclear" for case in cases):
        sentence += f" The direction is within the noise in {unclear} of these {len(cases)}."
    return sentence


def _far_off(records: Sequence[Record]) -> Iterator[str]:
    """Two methods may agree, or train alike, though neither has the right gradient."""
    errors = [
        (record, exact)
        for record in records
        if (exact := record.result.similarity("all_samples").get("exact"))
        and (exact.error or 0) > FAR_OFF
    ]
    for (setting, problem), own in group(
        errors, lambda e: (e[0].workload, e[0].cell.problem)
    ).items():
        days = own[0][1].samples
        found = "; ".join(f"{_backward_pass(record)}, {show(exact.error)}" for record, exact in own)
        yield (
            f"In {setting} training on {problem}, a gradient was far off on at least one day. The "
            f"mean relative error against the exact gradient, over {days} days: {found}."
        )


def _backward_pass(record: Record) -> str:
    ours = record.cell.method == OURS
    return f"the paper's {record.cell.backward} pass" if ours else record.method


def _verdicts(judged: Sequence[Finding]) -> Iterator[str]:
    count = Counter(finding.verdict for finding in judged)
    yield (
        f"Claims that hold at about the paper's figure: {count['reproduced']}. "
        f"Claims that hold more strongly: {count['stronger']}."
    )
    for verdict, lead in (("weaker", "Weaker than in the paper"), ("contradicted", "Contradicted")):
        names = [
            f"“{f.claim}” is {f.reading.text} here and {f.paper}{f.unit} in the paper"
            for f in judged
            if f.reading and f.verdict == verdict
        ]
        listed = "; ".join(names) if len(names) <= NAMED else f"{len(names)} claims"
        yield f"{lead}: {listed or 'none'}."
    dependent = (finding for finding in judged if finding.depends_on)
    for cause, own in group(dependent, lambda finding: finding.depends_on).items():
        subjects = "; ".join(f"“{subject}”" for subject in dict.fromkeys(f.subject for f in own))
        yield f"These claims depend on {cause}: {subjects}."
    if unsure := [finding for finding in judged if finding.verdict == "inconclusive"]:
        text = f"Inconclusive: {len(unsure)}."
        if once := sum(f.reading.single_process for f in unsure if f.reading and not f.obstacle):
            text += f" For {once} of them, each cell ran in one process, which gives no interval."
        if short := sum(finding.obstacle == FEW_DAYS for finding in unsure):
            text += f" For {short}, too few training days flatter a warm start."
        yield text
