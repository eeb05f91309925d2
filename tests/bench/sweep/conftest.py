import json
import os
import signal
import subprocess
import sysconfig
import time
from pathlib import Path

import psutil
import pytest

MODELS = '''
import os, signal, subprocess, sys, time
from pathlib import Path

import cvxpy as cp
import numpy as np


def fine(rng, batch):
    g, d = cp.Variable(2, name="g"), cp.Parameter(name="d")
    cost = 0.5 * cp.square(g[0]) + cp.square(g[1])
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(g) == d, g >= 0, g <= [4, 10]])
    return problem, {"d": np.full(batch, 8.0)}, {"d": np.full(batch, 9.0)}


def _note(name, pid):
    with open(Path(os.environ["NOTES"], name), "a") as file:
        print(pid, file=file)


def _in_the_cell(fault):
    """The first call is for the reference, and the later ones are the cells' own."""

    def model(rng, batch):
        called = Path(os.environ["NOTES"], fault.__name__ + ".called")
        if called.exists() and not Path(os.environ["NOTES"], "healed").exists():
            fault()
        called.touch()
        return fine(rng, batch)

    return model


def _stray():
    """A process that leaves both the cell's session and its family."""
    if os.fork() == 0:
        os.setsid()
        if os.fork() == 0:
            _note("pids", os.getpid())
            time.sleep(600)
        os._exit(0)


@_in_the_cell
def hang():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    _note("pids", os.getpid())
    _stray()
    time.sleep(600)


@_in_the_cell
def crash():
    print("last words in", __file__)
    _stray()
    time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGSEGV)


@_in_the_cell
def leave():
    os._exit(0)


@_in_the_cell
def hog():
    code = "import time; kept = b'x' * 2**29; time.sleep(600)"
    for _ in range(2):
        _note("pids", subprocess.Popen([sys.executable, "-c", code]).pid)
    time.sleep(600)


@_in_the_cell
def greedy():
    np.ones(2**50)


@_in_the_cell
def mutiny():
    _note("pids", os.getpid())
    os.kill(os.getppid(), signal.SIGKILL)
    time.sleep(600)


def never(rng, batch):
    _note("pids", os.getpid())
    time.sleep(600)


def observed(rng, batch):
    import torch

    seen = f"{len(os.sched_getaffinity(0))} {torch.get_num_threads()} {hasattr(torch, 'mark')}"
    threads = len(os.listdir(f"/proc/{os.getppid()}/task"))
    variables = map(os.environ.get, ("VECLIB_MAXIMUM_THREADS", "MALLOC_TRIM_THRESHOLD_"))
    _note("seen", " ".join(map(str, (seen, threads, *variables))))
    torch.mark = True
    return fine(rng, batch)


def product(rng, batch):
    x, p = cp.Variable(name="x"), cp.Parameter(name="p")
    values = {"p": np.ones(batch)}
    return cp.Problem(cp.Minimize(cp.square(x)), [p * p * x >= 1]), values, values
'''


class Lab:
    """A working folder with the models above, in which the installed command is run."""

    def __init__(self, folder):
        self.folder, self.out, self.started = folder, folder / "out", []
        self.model = folder / "my models" / "model.py"
        self.model.parent.mkdir()
        self.model.write_text(MODELS)
        self.environ = os.environ | {"NOTES": str(folder), "MALLOC_TRIM_THRESHOLD_": "65536"}

    def start(self, program, *arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        command = [Path(sysconfig.get_path("scripts"), program), *map(str, arguments)]
        options = {"cwd": self.folder, "env": self.environ, "start_new_session": True} | options
        # A shell's background job ignores Ctrl-C, and so would whatever it starts.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            self.started.append(subprocess.Popen(command, text=True, **options))
        finally:
            signal.signal(signal.SIGINT, before)
        return self.started[-1]

    def sweep(self, functions, *arguments, **options):
        problems = [f"{self.model}:{name}" for name in functions]
        repeats = [] if "--repeats" in arguments else ["--repeats", 1]
        settings = ["--batch", 1, *repeats, "--cores", 1, "--out", self.out]
        return self.start(
            "diffapqp-bench", "run", "--problem", *problems, *settings, *arguments, **options
        )

    def finish(self, process, code=0):
        output = "".join(process.communicate(timeout=300))
        assert process.returncode == code, output
        assert "Traceback" not in output
        return output

    def rows(self):
        path = self.out / "results.jsonl"
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []

    def pids(self):
        path = self.folder / "pids"
        return list(map(int, path.read_text().split())) if path.exists() else []

    def until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    @staticmethod
    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False


@pytest.fixture(scope="module")
def make_lab(tmp_path_factory):
    if not psutil.LINUX:
        pytest.skip("these tests watch processes through /proc")
    labs = []

    def make():
        labs.append(Lab(tmp_path_factory.mktemp("lab")))
        return labs[-1]

    yield make
    for process in (process for lab in labs for process in lab.started):
        with process:
            process.kill()


@pytest.fixture
def lab(make_lab):
    return make_lab()
