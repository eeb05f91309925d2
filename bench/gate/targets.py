"""`python -m bench.gate.targets`: the project's own performance targets, at the paper's sizes.

They need two idle cores for about 20 minutes.

    forward-SOLVER-KIND-MODE   The layer's forward pass over the bare solver's, on one core
    two-cores-SOLVER, auto-two-cores-MODE
                               The time on one core over that on two
    memory-SOLVER              Peak memory over CvxpyLayers' with the same solver
    auto-memory, ed-build      ED's peak memory at a batch of 32, and the cost of building its layer
    harness                    What a sweep adds to a quick cell's own time
    maros-meszaros             `auto`'s cold forward pass over PIQP's set-up and solve at its
                               default tolerances, as a geometric mean shifted by 10 ms
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import Annotated, Any

import typer

from bench.experiments import PROFILES, USUAL, Profile, grid
from bench.gate.budgets import Budget, Figures, NotMade, judge, show
from bench.gate.command import chosen, run_command
from bench.gate.rig import Rig, run_benchmarks
from bench.machine import cores
from bench.measuring.run import build_instance
from bench.measuring.trial import load_libraries
from bench.methods import build_method
from bench.resources import Sampler, limited_threads
from generators.instance import InputError
from reports.cell import PAPER_PEERS, Cell, Row

GIB = 2**30
SHIFT_S = 0.01
TIMEOUT_S = 3600
DENSE, SPARSE = "qp-dense-conditioned", "qp-sparse-conditioned"
EXACT = {"backward": "direct", "loss": "linear"}


@dataclass(frozen=True)
class Target:
    figures: Callable[[Rig], Figures]
    budgets: dict[str, Budget]


def _cell(profile: Profile, **fields: Any) -> Cell:
    (cell,) = grid(profile, **fields)
    return cell


def _seconds(row: Row) -> float:
    backward = row["backward_s"] or [0.0] * len(row["forward_s"])
    return median(map(sum, zip(row["forward_s"], backward, strict=True)))


def _over_bare(cell: Cell, rig: Rig) -> Figures:
    row, bare_s = rig.beside_bare(cell)
    return {"layer_over_bare": _seconds(row) / median(bare_s)}


def _two_cores(cell: Cell, rig: Rig) -> Figures:
    if cores() < 2:
        return {"speed_up": NotMade("this machine has one core")}
    return {"speed_up": rig.ratio(replace(cell, cores=1), replace(cell, cores=2))}


def _memory_share(cell: Cell, rig: Rig) -> Figures:
    peer = replace(cell, method="cvxpylayers", mode=None, backward="default")
    ours, theirs = (rig.row(each)["peak_memory_bytes"] for each in (cell, peer))
    return {"share_of_cvxpylayers": ours / theirs}


def _memory(cell: Cell, rig: Rig) -> Figures:
    return {"memory_gib": rig.row(cell)["peak_memory_bytes"] / GIB}


def _harness(cell: Cell, rig: Rig) -> Figures:
    """All of a cell's time that its row does not list: the base batches count against us."""
    rig.row(cell)  # starts the fork server and makes the reference, as a sweep does once
    overheads = []
    for _ in range(5):
        started = time.perf_counter()
        row = rig.row(cell)
        listed = row["setup_s"] + sum(row["forward_s"]) + sum(row["backward_s"])
        overheads.append(time.perf_counter() - started - listed)
    return {"seconds_a_cell": median(overheads)}


def _build(cell: Cell, rig: Rig) -> Figures:
    problem = build_instance(cell).problem
    load_libraries(cell)
    with limited_threads(cell.cores), Sampler() as memory:
        started = time.perf_counter()
        build_method(cell, problem).close()
        seconds = time.perf_counter() - started
    return {"seconds": seconds, "memory_gib": memory.peak_bytes / GIB}


def _maros_meszaros(folder: Path | None, repeats: int, rig: Rig) -> Figures:
    if folder is None:
        return {"auto_over_piqp": NotMade("--maros-meszaros names no folder")}
    ours, theirs = [], []
    for path in sorted(folder.glob("*.mat")):
        # Where PIQP stops short of its tolerance, its time counts all the same.
        row, bare_s = rig.beside_bare(
            Cell(path.name, mode="cs", repeats=repeats), str(path), bare_may_fail=True
        )
        ours.append(_seconds(row))
        theirs.append(median(bare_s))
        typer.echo(f"{path.stem}: auto {ours[-1]:.4f} s, PIQP {theirs[-1]:.4f} s", err=True)
    auto, piqp = (geometric_mean(t + SHIFT_S for t in times) - SHIFT_S for times in (ours, theirs))
    return {"auto_over_piqp": auto / piqp}


def _targets(profile: Profile, folder: Path | None) -> dict[str, Target]:
    def target(figures: Callable[[Cell, Rig], Figures], cell: Cell, **budgets: Budget) -> Target:
        return Target(partial(figures, cell), budgets)

    # One sample a core, as in the paper.
    pair = replace(profile, batch=2, cores=2)
    ed = _cell(replace(profile, cores=2), problem="ed", mode="wu", **EXACT)
    table = {}
    for solver in ("osqp", "scs", "qpalm", "clarabel"):
        for kind, problem in (("dense", DENSE), ("sparse", SPARSE)):
            for mode in ("cs", "wu"):
                cell = _cell(replace(pair, cores=1), problem=problem, solver=solver, mode=mode)
                name = f"forward-{solver}-{kind}-{mode}"
                table[name] = target(_over_bare, cell, layer_over_bare=Budget(max=1.1))
        cell = _cell(replace(profile, batch=8), problem=SPARSE, solver=solver, mode="cs")
        table[f"two-cores-{solver}"] = target(_two_cores, cell, speed_up=Budget(min=1.7))
    for solver in PAPER_PEERS:
        fields = {"solver": solver, "mode": "wu", "backward": "reduced", "loss": "objective"}
        cell = _cell(replace(pair, repeats=1), problem=DENSE, **fields)
        table[f"memory-{solver}"] = target(
            _memory_share, cell, share_of_cvxpylayers=Budget(max=0.3)
        )
    quick = _cell(USUAL, problem=DENSE, mode="wu", **EXACT)
    return table | {
        "harness": target(_harness, quick, seconds_a_cell=Budget(max=0.5)),
        "ed-build": target(_build, ed, seconds=Budget(max=3), memory_gib=Budget(max=0.5)),
        "auto-two-cores-cs": target(_two_cores, replace(ed, mode="cs"), speed_up=Budget(min=1.6)),
        "auto-two-cores-wu": target(_two_cores, ed, speed_up=Budget(min=1.6)),
        "auto-memory": target(_memory, ed, memory_gib=Budget(max=1)),
        "maros-meszaros": Target(
            partial(_maros_meszaros, folder, profile.repeats), {"auto_over_piqp": Budget(max=1.5)}
        ),
    }


def targets(
    names: Annotated[
        list[str] | None, typer.Argument(help="Only the targets whose names begin so.")
    ] = None,
    maros_meszaros: Annotated[
        Path | None, typer.Option(help="A folder of that test set's .mat files.")
    ] = None,
    profile: Annotated[str, typer.Option(help="Whose sizes. The targets are for paper.")] = "paper",
    repeats: Annotated[int, typer.Option(min=1, help="Timed repeats of each cell.")] = 5,
) -> None:
    """Measure the performance targets, on an idle machine. Exit 1 if one is missed."""
    if profile not in PROFILES:
        raise InputError(f"there is no profile '{profile}'; there are: {', '.join(PROFILES)}")
    if maros_meszaros and not any(maros_meszaros.glob("*.mat")):
        raise InputError(f"{maros_meszaros} holds no .mat file")
    sizes = replace(PROFILES[profile], repeats=repeats, inputs={})
    table = chosen(names, _targets(sizes, maros_meszaros))
    measured = run_benchmarks({name: each.figures for name, each in table.items()}, TIMEOUT_S)
    typer.echo(f"Sizes: {sizes.size}; ED over {sizes.hours} hours, batch {sizes.batch}")
    raise typer.Exit(show(judge({name: each.budgets for name, each in table.items()}, measured)))


if __name__ == "__main__":
    run_command(targets)
