"""The paper's Figure 3: an epoch's time by part, and the learning curves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

from reports.cell import OURS, PAPER_BASELINE
from reports.paper.evidence import by_dispatch
from reports.render.figures import (
    PAGE,
    Figure,
    Sheet,
    about_error_bars,
    label_margin,
    letter,
    title,
    tried,
)
from reports.statistics.records import Record, group, select
from reports.views.training import (
    EPOCHS,
    NUMBERS,
    OFF_SCALE,
    REPLAYED,
    epoch_bars,
    loss_curves,
    timed_and_trained,
    training_legend,
)

# What the paper draws: the mode of each solver, and the backward pass of each setting.
MODES = {"scs": "ws", "clarabel": "wu"}
PASSES = {"closed-loop": "reduced", "counterfactual": "value"}
# The rows of panels: what each shows, and its height in inches.
ROWS = {"time": 0.85, "train": 0.95, "validation": 0.95}


def figure_3(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    """A figure for each dispatch model, with a column for each training setting."""
    for suffix, own in by_dispatch(tried(records)):
        columns = {setting: _column(own, setting) for setting in PASSES}
        panels = {
            (row, setting): column[row]
            for row in ROWS
            for setting, column in columns.items()
            if column[row]
        }
        if shown := list(dict.fromkeys(record for panel in panels.values() for record in panel)):
            curves = any(row != "time" for row, _ in panels)
            heading = f"Epoch times{' and learning curves' * curves}, on {shown[0].cell.problem}"
            draw, text = partial(_draw, list(panels)), _explanation(panels)
            yield Figure(f"paper/{name}{suffix}", heading, text, shown, draw, [*panels.values()])


def _column(records: Sequence[Record], setting: str) -> dict[str, list[Record]]:
    """The records of each row of panels, in one setting."""
    drawn = [
        record
        for solver, mode in MODES.items()
        for cells in (
            {"method": PAPER_BASELINE, "backward": "default"},
            {"method": OURS, "backward": PASSES[setting], "mode": mode},
        )
        for record in select(records, cells | {"setting": setting, "solver": solver})
    ]
    timed, trained = timed_and_trained(drawn)
    accepted = [record for record in trained if record.ok]
    return {"time": timed, "train": accepted, "validation": accepted}


def _explanation(panels: dict[tuple[str, str], list[Record]]) -> str:
    timed = [record for (row, _), panel in panels.items() if row == "time" for record in panel]
    sentences = [
        "Bars split an epoch's time into its parts. The network's can be too thin to see, so it "
        "is given in seconds beside the total. WS: warm start; WU: warm start and update; "
        "reduced: reduced KKT system; value: value layer.",
        EPOCHS,
        REPLAYED if any(record.cell.replay_days for record in timed) else "",
        about_error_bars(timed),
        OFF_SCALE,
    ]
    if any(row != "time" for row, _ in panels):
        sentences.append(
            "The losses are from real training, and k$ is a thousand dollars. CvxpyLayers' curves "
            "are drawn wider, so that they show where DiffAPQP's cover them."
        )
    return " ".join(filter(None, sentences))


def _draw(places: Sequence[tuple[str, str]], sheet: Sheet) -> None:
    rows = list(group(places, lambda place: place[0]))
    settings = list(group(places, lambda place: place[1]))
    axes = sheet.grid(
        [ROWS[row] for row in rows],
        len(settings),
        training_legend(sheet.records),
        left=0.6,
        gap=0.7,
        above=0.3,
        below=0.32,
    )
    grid = dict(zip(((row, s) for row in rows for s in settings), axes, strict=True))
    for index, (place, panel) in enumerate(zip(places, sheet.figure.panels, strict=True)):
        ax, (row, setting), cell = grid.pop(place), place, panel[0].cell
        heading = f"{letter(index)} {setting.capitalize()}, {cell.hours}-hour horizon"
        if row != "time":
            title(ax, heading)
            loss_curves(ax, panel, row)
            continue
        # The bars' labels and numbers take room from the panel, whose title stays in line.
        x, y, width, height = ax.get_position().bounds
        labels = (label_margin(record.label for record in panel) - 0.58) / PAGE
        ax.set_position((x + labels, y, width - labels - (NUMBERS - 0.1) / PAGE, height))
        ax.set_title(heading, x=-labels / ax.get_position().width)
        epoch_bars(ax, panel)
    for unused in grid.values():
        unused.remove()
