"""The paper's Tables III, V, VI, VII and X, with its own values beside this run's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from reports.cell import OURS, Cell
from reports.format1 import implied_style
from reports.paper import PAPER
from reports.paper.evidence import by_dispatch
from reports.render.styles import MODES, PASSES, ordered
from reports.render.tables import PAPER_COLUMN, Shown, Table, precise, rounded, show
from reports.result import NOT_CHECKED
from reports.statistics.ratios import Estimate, mean
from reports.statistics.records import Record, describe, group, select, solver_name
from reports.views.training import COSINES, EPOCHS, REPLAYED, UNITS, timed_and_trained

SCALE = "The paper's values are for its own data, 24 hours, 255 days and a batch of 32 on 32 cores."
SCOPES = {"table-6": ("first_batch", "the first batch"), "table-7": ("all_samples", "all samples")}
INTERFACES = {
    "CVXPY, cold": ("cvxpy", "cs"),
    "CVXPY, warm start": ("cvxpy", "wu"),
    **{f"DiffAPQP, {mode.upper()}": (OURS, mode) for mode in MODES},
}


def resource_tables(name: str, records: Sequence[Record]) -> Iterator[Table]:
    """Table III or V: the paper's rows in its order, and then the run's other cells."""
    (setting,) = PAPER["output"][name]["experiments"]
    printed = {tuple(row[:4]): row[4].split() for row in PAPER["output"][name]["rows"]}
    for suffix, own in by_dispatch(records):
        timed, trained = timed_and_trained(own)
        # Every column comes from one kind of run, so that its entries compare.
        sized = timed if any(r.ok and r.result.peak_memory_bytes for r in timed) else trained
        methods = group([*timed, *trained], _method)
        others = [key for key, cells in methods.items() if any(r.ok for r in cells)]
        # A further dispatch is measured for a few rows only, and the first's table has the rest.
        rows = [
            _switches(setting, key, methods.get(key, []))
            | _resources(setting, key, (timed, sized, trained), printed.get(key))
            for key in dict.fromkeys([*printed, *others])
            if key in methods or not suffix
        ]
        caption = (
            ("RK: reduced KKT system; " if setting == "closed-loop" else "")
            + "W: warm start; U: update. An epoch includes validation, and brackets hold its 95% "
            f"confidence interval. {EPOCHS} A blank was not measured. {SCALE} "
            + _sources(timed, sized, trained)
        )
        heading = f"{setting.capitalize()} training, on {own[0].cell.problem}"
        yield Table(f"paper/{name}{suffix}", heading, rows, caption, printed=True)


def gradient_tables(name: str, records: Sequence[Record]) -> Iterator[Table]:
    """Table VI or VII."""
    scope, words = SCOPES[name]
    headings = ["Samples", *(heading[0].upper() + heading[1:] for heading in COSINES)]
    for suffix, own in by_dispatch([r for r in records if not r.cell.replay_days]):
        rows, used = [], []
        for setting, backward, printed in PAPER["output"][name]["rows"]:
            cells = {"method": OURS, "solver": "clarabel", "mode": "wu", "backward": backward}
            lead = {"Layer": PASSES[backward][0], "Formulation": setting, "Solver": "Clarabel"}
            record = _best(select(own, cells | {"setting": setting}))
            ours = _similarity(record, scope)
            used += [record] if record else []
            for source, values in (("here", ours), ("paper", map(_printed, printed.split()))):
                rows.append(lead | {"Source": source} | dict(zip(headings, values, strict=False)))
        caption = (
            "Each sample's cosine between DiffAPQP's and CvxpyLayers' gradients of the forecast, "
            f"over positive forecasts only: the mean and the 5th percentile (P05). {SCALE} "
            + describe(used or own)
        )
        heading = f"Gradient agreement in {words} of the first epoch, on {own[0].cell.problem}"
        yield Table(f"paper/{name}{suffix}", heading, rows, caption, printed=True)


def interfaces_table(name: str, records: Sequence[Record]) -> Iterator[Table]:
    """Table X."""
    rows = []
    for solver, *printed in PAPER["output"][name]["rows"]:
        ours = [
            _time_and_iterations(
                _best(select(records, {"method": m, "solver": solver, "mode": mode}))
            )
            for m, mode in INTERFACES.values()
        ]
        for source, values in (("here", ours), ("paper", printed)):
            lead = {"Solver": solver_name(solver), "Source": source}
            rows.append(lead | dict(zip(INTERFACES, values, strict=True)))
    caption = (
        "Seconds for one sample of the dense random QP, then its 95% confidence interval in square "
        "brackets if there were several rounds, and its iterations in round ones. CS: cold start; "
        "WS: warm start; UP: update; WU: both. A dash is a combination that does not exist here, "
        f"needs a licence or was not planned. {describe(records)}"
    )
    if records:
        heading = "Stock CVXPY against DiffAPQP's modes"
        yield Table(f"paper/{name}", heading, rows, caption, printed=True)


def _best(records: Sequence[Record]) -> Record | None:
    """Of cells that fill one place in a table, the accepted one with the most rounds."""
    return max(ordered(records), key=lambda r: (r.ok, r.round_count), default=None)


def _printed(text: str) -> Shown:
    return Shown(float(text), f"{int(text):,}" if text.isdigit() else text)


def _absence(record: Record | None) -> str:
    """A dash where no cell was planned."""
    if not record:
        return "–"
    return "not run" if record.status == "missing" else record.status.replace("_", " ")


def _sources(timed: Sequence[Record], sized: Sequence[Record], trained: Sequence[Record]) -> str:
    """Which runs the columns come from."""
    if timed is trained:
        return describe(trained)
    text = f"Times and cores are from replays. {REPLAYED} "
    if sized is timed:
        text += "Memory is a replay's, whose batch holds only the sampled days. "
    rest = "The test loss is" if sized is timed else "Memory and the test loss are"
    real = f" {rest} from real training: {describe(trained)}" if trained else ""
    return text + describe(timed) + real


def _method(record: Record) -> tuple[str, ...]:
    """As the rows of paper.toml name it."""
    cell = record.cell
    return cell.method, cell.solver, cell.mode or "", cell.backward or ""


def _switches(setting: str, key: tuple[str, ...], cells: Sequence[Record]) -> dict[str, Any]:
    method, solver, mode, backward = key
    switches = {
        "RK": {"reduced": "yes", "full": "no"}.get(backward, "–"),
        "W": "yes" if mode in ("ws", "wu") else "no",
        "U": "n/a" if solver in ("clarabel", "gurobi") else "yes" if mode in ("up", "wu") else "no",
    }
    if method != OURS:
        switches = dict.fromkeys(switches, "–")
    if setting != "closed-loop":
        del switches["RK"]
    name = cells[0].method if cells else implied_style(Cell("", method))["label"]
    variant = cells[0].label.removeprefix(name).strip() if cells and method != OURS else None
    return {
        "Method": name,
        "Solver": solver_name(solver) if variant is None else variant,
    } | switches


def _resources(
    setting: str,
    key: tuple[str, ...],
    sources: Sequence[Sequence[Record]],
    printed: Sequence[str] | None,
) -> dict[str, Any]:
    """One method's values, from the records that give the times, the memory and the test loss."""
    timed, sized, trained = (_best([r for r in own if _method(r) == key]) for own in sources)
    hours = [own[0].cell.hours if own else None for own in sources]
    memory, loss = (f" ({h} h here)" if h not in (None, hours[0]) else "" for h in hours[1:])
    epoch = "Estimated epoch" if sources[0][0].cell.replay_days else "Epoch"

    def value(record: Record | None, metric: str, unit: float = 1) -> Estimate | None:
        return mean(record, metric, unit) if record and record.ok else None

    ours = {
        "Mean cores": rounded(value(timed, "mean_cores")),
        f"Peak memory (GiB){memory}": rounded(value(sized, "peak_memory_bytes", 2**30)),
        "Opt. forward (min)": rounded(value(timed, "forward", 60)),
        "Opt. backward (min)": rounded(value(timed, "backward", 60)),
        f"{epoch} (min)": value(timed, "total", 60),
        f"Test {'cost' if setting == 'closed-loop' else 'MSE'}, {UNITS[setting]}{loss}": (
            precise(trained.result.test_loss) if trained and trained.ok else None
        ),
    }
    row: dict[str, Any] = {}
    # Without real training, there is no test loss to set beside the paper's.
    for index, (heading, found) in enumerate([*ours.items()][: None if sources[2] else -1]):
        row |= {heading: found, heading + PAPER_COLUMN: printed and _printed(printed[index])}
    if absent := next((record for record in (timed, trained) if record and not record.ok), None):
        row["Note"] = ("training: " if timed and timed.ok else "") + _absence(absent)
    return row


def _similarity(record: Record | None, scope: str) -> list[Any]:
    if not record or not record.ok:
        return [_absence(record)]
    found = record.result.similarity(scope).get("cvxpylayers")
    if not found or not found.checked:
        return [found and found.samples, *[NOT_CHECKED] * len(COSINES)]
    cosines = (found.cosine(*which) for which in COSINES.values())
    return [found.samples, *(NOT_CHECKED if c is None else Shown(c, f"{c:.6f}") for c in cosines)]


def _time_and_iterations(record: Record | None) -> str:
    time = mean(record, "forward", record.cell.batch) if record and record.ok else None
    if not record or not time:
        return "–" if record and record.status == "skipped" else _absence(record)
    interval = f" [{ends.replace(' to ', '–')}]" if (ends := time.ends()) else ""
    return f"{time.rounded()}{interval} ({show(record.value('iterations')) or '?'})"
