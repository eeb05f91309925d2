"""What each forecast costs through ED and RD, and whether fine-tuning beats the baselines."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from reports.render.figures import SMALL, Figure, Sheet, letter, numbered
from reports.render.styles import legend_mark
from reports.render.tables import Shown, Table, plain
from reports.result import Priced
from reports.statistics.gains import Gain, gain
from reports.statistics.records import Record, describe, group

# Each forecast's name in a sentence, its colour and its marker.
FORECASTS = {
    "perfect": ("a perfect forecast", "#000000", "*"),
    "persistence": ("persistence", "#999999", "x"),
    "given": ("the given forecast", "#CC79A7", "P"),
    "accuracy": ("training for accuracy", "#000000", "o"),
    "scaled": ("scaling the forecast", "#E69F00", "s"),
    "quantile": ("training for a quantile", "#56B4E9", "D"),
    "closed-loop": ("closed-loop fine-tuning", "#009E73", "^"),
    "counterfactual": ("counterfactual fine-tuning", "#D55E00", "v"),
}
TUNED = ("closed-loop", "counterfactual")
# The settings that shape fine-tuning alone. Records that differ only in these share baselines.
_OWN_SETTINGS = ("epochs", "learning rate", "batch", "cores", "repeated with seed", "machine")
INTERVALS = "Intervals are 95%, paired by day, and allow for neighbouring days being alike."


@dataclass(frozen=True)
class Study:
    """The records that priced forecasts on the same days, one for each seed and setting."""

    records: Sequence[Record]
    # How each setting's records were picked, if there was a choice.
    remark: str

    @cached_property
    def priced(self) -> dict[str, dict[int, Priced]]:
        """By forecast and seed."""
        found: dict[str, dict[int, Priced]] = {name: {} for name in FORECASTS}
        for record in self.records:
            for name, each in (record.result.decisions or {}).items():
                found.get(name, {})[record.cell.network_seed] = each
        return {name: dict(sorted(seeds.items())) for name, seeds in found.items() if seeds}

    @property
    def starts(self) -> list[str]:
        return self.records[0].result.test_starts or []

    @property
    def baseline(self) -> str:
        return "accuracy" if "accuracy" in self.priced else "persistence"

    def saving(self, name: str, against: str) -> Gain:
        """Over the seeds of `name`. Whatever priced it also priced every baseline."""
        own, other = self.priced[name], self.priced[against]
        seeds = [seed for seed in own if seed in other]
        return gain([np.subtract(other[seed].costs, own[seed].costs) for seed in seeds])

    def regret(self, name: str) -> Gain:
        return self.saving("perfect", name)

    @property
    def basis(self) -> str:
        days = len(self.starts)
        text = f"Costs are in $ a day, as means over {days} test day{'s' * (days > 1)}"
        if not (
            counts := sorted({len(self.priced[name]) for name in TUNED if name in self.priced})
        ):
            return f"{text}."
        text += f" and {' or '.join(map(str, counts))} seed{'s' * (counts[-1] > 1)}."
        if counts[0] == 1:
            text += " With one seed, an interval leaves out the luck of training: see --seeds."
        return text + self.remark

    def answer(self) -> Iterator[str]:
        """A paragraph for each forecast that is on trial, and one on what they rest on."""
        subjects = [name for name in TUNED if name in self.priced]
        rivals = [self.baseline, *(n for n in ("scaled", "quantile", "given") if n in self.priced)]
        for name in subjects:
            clauses = ". It ".join(self._versus(name, rival) for rival in rivals)
            yield f"{FORECASTS[name][0].capitalize()} {clauses}."
        if not subjects:
            name = "given" if "given" in self.priced else "persistence"
            regret = f"${_dollars(self.regret(name).value).text} a day more than a perfect forecast"
            versus = f" It {self._versus(name, 'persistence')}." if name == "given" else ""
            yield f"{FORECASTS[name][0].capitalize()} costs {regret}.{versus}"
        yield self.basis

    def _versus(self, name: str, rival: str) -> str:
        (value, low, high), words = self.saving(name, rival), FORECASTS[rival][0]
        amount = f"${_dollars(abs(value)).text} a day"
        verb = "saves" if value >= 0 else "loses"
        if low is None or high is None:
            return f"{verb} {amount} against {words}, on one day, which proves nothing"
        ends = " to ".join(_dollars(e).text for e in ((low, high) if value >= 0 else (-high, -low)))
        if low <= 0 <= high:
            return f"cannot be told from {words} ({verb} {amount}, {ends})"
        return f"{verb} {amount} ({ends}) against {words}"

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for name, seeds in self.priced.items():
            amounts = {
                "cost": float(np.mean([each.costs for each in seeds.values()])),
                "regret": self.regret(name).value,
                **dict(zip(("gain", "low", "high"), self.saving(name, self.baseline), strict=True)),
            }
            chosen = "; ".join(
                f"{key} {'/'.join(f'{each.chosen[key]:.3g}' for each in seeds.values())}"
                for key in next(iter(seeds.values())).chosen
            )
            rows.append(
                {"forecast": name}
                | {key: None if v is None else _dollars(v) for key, v in amounts.items()}
                | {"against": self.baseline, "seeds": len(seeds), "chosen": chosen}
            )
        return rows


def studies(records: Sequence[Record]) -> list[Study]:
    """Those with a network come first.

    Of several fine-tunings in one setting, such as at several learning rates, one is kept: the one
    with the most seeds, and then with the lowest validation loss. The test days have no say.
    """

    def shared(record: Record) -> Hashable:
        settings = (pair for pair in record.settings if pair[0] not in (*_OWN_SETTINGS, "loss"))
        return *settings, record.cell.regularization_eps

    def variant(record: Record) -> Hashable:
        return record.label, *(pair for pair in record.settings if pair[0] != "repeated with seed")

    def rank(seeds: list[Record]) -> tuple[int, float]:
        return -len(seeds), sum(record.losses("validation")[-1:].sum() for record in seeds)

    found = []
    for alike in group((r for r in records if r.ok and r.result.decisions), shared).values():
        kept, remark = [], ""
        for setting, own in group(alike, lambda record: record.workload).items():
            variants = group(own, variant).values()
            kept += (best := min(variants, key=rank))
            if len(variants) > 1:
                rate = f" at the rate {lr:g}" if (lr := best[0].cell.learning_rate) else ""
                remark += (
                    f" Of {len(variants)} {setting} runs, this is {best[0].label}{rate}, chosen "
                    "by its number of seeds and then its validation loss."
                )
        found.append(Study(kept, plain(remark)))
    return sorted(found, key=lambda study: study.baseline)


def outputs(study: Study, number: int) -> list[Figure | Table]:
    name, records = numbered("decisions", number), study.records
    about = f"{study.basis} {describe(records)}"
    caption = (
        "Through ED and RD. Regret is the cost above a perfect forecast's. Low and high "
        f"bound the gain. {INTERVALS} “Chosen” is by seed, on the validation days. {about}"
    )
    errors = (
        "The root mean square error (RMSE) and the bias, forecast less real, of the grid's total, "
        "over the test days and seeds."
    )
    return [
        Table(name, "What each forecast costs", study.rows(), caption),
        Figure(
            f"{name}-regret",
            "Regret and gain of each forecast",
            "Regret, on the left, is the cost above a perfect forecast's. Gain, on the right, is "
            f"the saving against {FORECASTS[study.baseline][0]}. {INTERVALS} {study.basis}",
            records,
            partial(_regret, study),
        ),
        Figure(
            f"{name}-errors", "Error and bias by hour", errors, records, partial(_errors, study)
        ),
    ]


def data_tables(study: Study, number: int) -> list[Table]:
    """The numbers behind the outputs, for download only."""
    name, hour = numbered("decisions", number), int(study.starts[0][11:13])
    each = [(f, seed, p) for f, seeds in study.priced.items() for seed, p in seeds.items()]
    days = [
        {"date": start[:10], "seed": seed, "forecast": forecast, "cost": cost}
        for forecast, seed, priced in each
        for start, cost in zip(study.starts, priced.costs, strict=True)
    ]
    hours = [
        {"forecast": forecast, "seed": seed, "kind": kind, "hour": at, "bias": bias, "rmse": rmse}
        for forecast, seed, priced in each
        for kind in priced.bias
        for at, (bias, rmse) in enumerate(
            zip(priced.bias[kind], priced.rmse[kind], strict=True), hour
        )
    ]
    files = [{"forecast": f, "seed": seed, "file": priced.file} for f, seed, priced in each]
    return [
        Table(f"{name}-by-day", "costs by day", days),
        Table(f"{name}-by-hour", "errors by hour", hours),
        Table(f"{name}-forecasts", "where the test forecasts are", files),
    ]


def _dollars(value: float) -> Shown:
    return Shown(value, f"{value:z,.0f}" if abs(value) >= 10 or not value else f"{value:z.2f}")


def _regret(study: Study, sheet: Sheet) -> None:
    """Regrets rise and fall together from day to day, so only the paired panel can rank them."""
    names = [name for name in study.priced if name != "perfect"]
    left, right = sheet.grid([0.25 * len(names) + 0.1], 2, [], left=0.75, gap=0.35, above=0.05)
    against = FORECASTS[study.baseline][0]
    panels = {
        left: ("cost above a perfect forecast's ($ a day)", study.regret),
        right: (f"gain against {against} ($ a day)", lambda n: study.saving(n, study.baseline)),
    }
    for ax, (label, estimate) in panels.items():
        for y, name in enumerate(names):
            (value, low, high), (_, colour, marker) = estimate(name), FORECASTS[name]
            ax.plot(np.array([low, high], float), [y, y], color=colour)
            ax.plot(value, y, color=colour, marker=marker)
            place: Any = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
            ax.annotate(_dollars(value).text if value else "", (value, y), size=SMALL, **place)
        ax.axvline(0, color="#999999", lw=0.8, zorder=1)
        ax.set(xlabel=label, ylim=(len(names) - 0.5, -0.8))
        ax.set_yticks(range(len(names)), names if ax is left else [""] * len(names))
        ax.xaxis.set_major_locator(MaxNLocator(6))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        ax.grid(axis="x")


def _errors(study: Study, sheet: Sheet) -> None:
    shown = {n: list(seeds.values()) for n, seeds in study.priced.items() if n != "perfect"}
    styles: dict[str, Any] = {
        name: {"color": FORECASTS[name][1], "marker": FORECASTS[name][2], "linestyle": "-"}
        for name in shown
    }
    kinds, first = list(shown["persistence"][0].bias), int(study.starts[0][11:13])
    legend = [legend_mark(name, **style) for name, style in styles.items()]
    axes = sheet.grid([1.2, 1.2], len(kinds), legend, gap=0.6)
    for kind, top, bottom in zip(kinds, axes, axes[len(kinds) :], strict=False):
        for name, seeds in shown.items():
            rmse = np.sqrt(np.mean([np.square(each.rmse[kind]) for each in seeds], axis=0))
            bias = np.mean([each.bias[kind] for each in seeds], axis=0)
            for ax, values in ((top, rmse), (bottom, bias)):
                ax.plot(first + np.arange(len(values)), values, ms=2.5, lw=0.9, **styles[name])
        top.set(xlabel="hour", ylabel="RMSE (MW)", ylim=(0, None))
        bottom.set(xlabel="hour", ylabel="bias (MW)")
        bottom.axhline(0, color="black", lw=0.6)
    for index, ax in enumerate(axes):
        ax.set_title(f"{letter(index)} {plain(kinds[index % len(kinds)]).capitalize()}")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        ax.grid()
