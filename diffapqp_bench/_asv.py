"""An asv suite: one benchmark for each figure, and one measurement for each cell."""

from __future__ import annotations

import abc
import hashlib
import inspect
import json
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from diffapqp_bench._client import Choice, Client, accepted, client, named

Track = TypeVar("Track", bound=Callable[..., Any])
# Names, or a dict from the name that asv shows to a name or to options.
Choices = Sequence[str] | Mapping[str, Choice]


def _unit(name: str) -> Callable[[Track], Track]:
    def label(track: Track) -> Track:
        vars(track)["unit"] = name
        return track

    return label


class AsvSuite(abc.ABC):
    """Subclass it with `problems` and `methods`, to track every pair.

    Paths start from the folder of asv.conf.json, as that folder is in the commit being measured.
    A cell that is wrong or fails raises MeasurementError, which fails its benchmarks.

    Attributes:
        problems: Names as `measure` takes them, or a dict from a label to a name or to options.
        methods: Likewise. By default, the layer alone.
        options: Those of `measure`, for every cell.
    """

    @property
    @abc.abstractmethod
    def problems(self) -> Choices:
        """asv passes over a class that is abstract, as this one is until it has problems."""

    methods: ClassVar[Choices] = ("diffapqp",)
    options: ClassVar[Mapping[str, Any]] = {}
    param_names = ("problem", "method")
    # asv joins only results of one version. Raise it when the options or a figure change meaning.
    version = "2"
    timeout = 3600

    def __init_subclass__(cls) -> None:
        # asv's own fork server imports the suite once, so all its benchmarks inherit this client.
        if "asv_runner" in sys.modules and "run_server" in sys.argv:
            _client_of(cls)

    @property
    def params(self) -> list[list[str]]:
        return [list(self.problems), list(self.methods)]

    def setup_cache(self) -> str:
        """asv runs this in a folder that lasts for one commit's benchmarks."""
        return str(Path.cwd())

    def setup(self, folder: str, problem: str, method: str) -> None:
        options = self.cell(problem, method)
        name = hashlib.sha256(json.dumps(options, default=os.fspath).encode()).hexdigest()
        path = Path(folder, f"{name}.json")
        if not path.exists():
            baseline = options.pop("baseline", None)
            path.write_text(json.dumps(_client_of(type(self)).ask(options, baseline)))
        reply = json.loads(path.read_text())
        if reply["row"]["status"] == "skipped" or self.known_failure(reply["row"]):
            raise NotImplementedError(reply["row"]["reason"])  # asv's word for a skip
        self.found = accepted(reply)

    def cell(self, problem: str, method: str) -> dict[str, Any]:
        """The options of one cell."""
        # With fewer than about ten rounds, asv can find no difference significant.
        options = {"rounds": 10, **self.options}
        for choices, name, kind in (
            (self.problems, problem, "problem"),
            (self.methods, method, "method"),
        ):
            options |= named(choices[name] if isinstance(choices, Mapping) else name, kind)
        return options

    def known_failure(self, row: Mapping[str, Any]) -> bool:
        """Override this to show a cell as n/a, where its failure is expected."""
        return False

    @_unit("seconds")
    def track_forward(self, *_: str) -> object:
        return _samples(self.found.forward_s)

    @_unit("seconds")
    def track_backward(self, *_: str) -> object:
        return _samples(self.found.backward_s)

    @_unit("seconds")
    def track_cpu_work(self, *_: str) -> object:
        return _samples(self.found.cpu_s)

    @_unit("times the baseline's")
    def track_baseline_ratio(self, *_: str) -> object:
        return _samples(self.found.baseline_ratio)

    @_unit("iterations")
    def track_iterations(self, *_: str) -> float:
        return _figure(self.found.iterations)

    @_unit("relative error")
    def track_gradient_error(self, *_: str) -> float:
        return _figure(self.found.gradient_error)

    @_unit("1 - cosine")
    def track_cosine_distance(self, *_: str) -> float:
        return _figure(self.found.cosine_distance)

    @_unit("bytes")
    def track_memory(self, *_: str) -> float:
        return self.found.memory_bytes


def _samples(values: Sequence[float]) -> object:
    """The form in which asv takes repeats, so that it tests a change for significance."""
    return {"samples": list(values), "number": 1} if values else math.nan


def _figure(value: float | None) -> float:
    """asv shows NaN as n/a."""
    return math.nan if value is None else float(value)


def _client_of(suite: type) -> Client:
    if "ASV_ENV_DIR" not in os.environ:
        # --python=same measures the working tree, and asv then sets none of its variables.
        above = Path(inspect.getfile(suite)).resolve().parents
        folder = next((f for f in above if any(f.glob("asv.conf.json*"))), above[1])
        return client(folder, folder, folder)
    folder = Path(os.environ["ASV_CONF_DIR"]).resolve()
    top = next((f for f in (folder, *folder.parents) if (f / ".git").exists()), folder)
    # Not ASV_BUILD_DIR, which asv leaves unset when the commit was already checked out.
    return client(top, Path(os.environ["ASV_ENV_DIR"], "project").resolve(), folder)
