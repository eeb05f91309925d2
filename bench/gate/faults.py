"""Faults to plant in a copy of the layer's source. The layer itself has no switch for them.

Each is text to append to one file. None of them changes what the layer reports of itself, so the
gate has to catch it by its effect.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import diffapqp

__all__ = ["FAULTS", "Fault", "planted", "slower"]


@dataclass(frozen=True)
class Fault:
    file: str
    # The fault counts as caught only if a check on this figure fails.
    shows_in: str
    code: str


@contextmanager
def planted(fault: Fault | None) -> Iterator[Path]:
    """Processes started in the block import a copy of the layer, which is in the folder given."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(Path(diffapqp.__file__).parent, folder / "diffapqp")
        if fault:
            with (folder / "diffapqp" / fault.file).open("a", encoding="utf-8") as source:
                source.write(fault.code)
        path = os.pathsep.join((name, str(Path(__file__).parents[2])))
        with patch.dict(os.environ, PYTHONPATH=path):
            yield folder


_WRAP_BACKEND = """
_sound_class = backend_class

def backend_class(name):
    sound = _sound_class(name)

    class Faulty(sound):
        def solve(self, data, start):
            return {solve}

    return Faulty
"""

_WRAP_FORWARD = """
_sound_forward = _Layer.forward

def _faulty_forward(self, *args, **kwargs):
    started = perf_counter()
    output = _sound_forward(self, *args, **kwargs)
{then}
    return output

_Layer.forward = _faulty_forward
"""

_SPIN = """\
    until = started + {factor} * (perf_counter() - started)
    while perf_counter() < until:
        pass"""

_BALLAST = """\
    if not hasattr(self, "_ballast"):
        now = _sizes()
        peak, held = (now[name] - now["RssFile"] - self._level for name in ("VmHWM", "VmRSS"))
        self._ballast = np.ones(max(2 * peak - held, 0) // 8)"""

_NOTE_LEVEL = """
def _sizes():
    with open("/proc/self/status") as status:
        rows = [line.split() for line in status if line.endswith("kB\\n")]
    return {row[0][:-1]: int(row[1]) * 1024 for row in rows}

_sound_init = _Layer.__init__

def _faulty_init(self, *args, **kwargs):
    level = _sizes()["RssAnon"]
    _sound_init(self, *args, **kwargs)
    self._level = level

_Layer.__init__ = _faulty_init
"""

_ONE_CORE = """
_sound_init = Pool.__init__
Pool.__init__ = lambda self, cores: _sound_init(self, 1)
"""

_SCALE_GRADIENT = """
_sound_differentiate = Engine.differentiate
Engine.differentiate = lambda self, *args: 1.01 * _sound_differentiate(self, *args)
"""

_REBUILD = "sound(self.apqp, self.name, self.options).solve(data, start)"


def slower(factor: float) -> Fault:
    """The forward pass takes `factor` times as long."""
    spin = _SPIN.format(factor=factor)
    return Fault("layer.py", "forward_ratio", _WRAP_FORWARD.format(then=spin))


FAULTS = {
    "warm-start-ignored": Fault(
        "solvers/verified.py", "iterations", _WRAP_BACKEND.format(solve="super().solve(data, None)")
    ),
    "workspace-rebuilt": Fault(
        "solvers/verified.py", "forward_ratio", _WRAP_BACKEND.format(solve=_REBUILD)
    ),
    "one-core": Fault("pool.py", "busiest_share", _ONE_CORE),
    "gradient-off": Fault("engine.py", "gradient_error", _SCALE_GRADIENT),
    "forward-doubled": slower(2),
    "memory-doubled": Fault(
        "layer.py", "memory_mib", _NOTE_LEVEL + _WRAP_FORWARD.format(then=_BALLAST)
    ),
}
