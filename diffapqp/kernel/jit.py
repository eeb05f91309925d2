"""Numba's settings, and a cache that every copy of these sources shares."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import caching, codegen, compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # fused multiply-add; NaN and infinity keep their meaning
    "_nrt": False,  # no memory management
    "no_cfunc_wrapper": True,
}
_loaded: list[Any] = []  # a dispatcher owns its machine code
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:16]


def compiled(function: Function) -> Function:
    """Let compiled code call this function, which is compiled once, for its annotated types."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(function, no_cpython_wrapper=True, pipeline_class=_Callee, **_OPTIONS)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda *_: resolve(_signature(function), {})
    return dispatcher


def entry_point(function: Function) -> Function:
    """A `compiled` function for Python to call. It is compiled now, or loaded from the cache.

    Its arguments must have exactly the annotated types, and its arrays must be C-contiguous.
    """
    if numba.config.DISABLE_JIT:
        return function
    source = inspect.unwrap(function)
    dispatcher = numba.njit(source, pipeline_class=_Entry, **_OPTIONS)
    with suppress(RuntimeError):  # no folder is writable, so every process compiles
        dispatcher._cache = _Cache(source)
    with numba.core.event.install_listener("numba:compile", _Notice()):
        _loaded.append(dispatcher)
        return dispatcher.compile(_signature(source))


def _signature(function: Callable[..., Any]) -> tuple[types.Type, ...]:
    hints = get_type_hints(function, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> types.Type:
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    if issubclass(hint, tuple):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)
    return numba.typeof(hint())


class _Unoptimised(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Callee(compiler.Compiler):
    """Leaves a function as LLVM IR, for an entry point to link in and optimise.

    Numba would make machine code of it, and again inside each of its callers, and of theirs.
    """

    class _Library(_Unoptimised):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    def __init__(self, typing: Any, target: Any, _: None, *rest: Any) -> None:
        generator = copy(target.codegen())
        generator.set_env = lambda *_: None  # it would write into the machine code
        super().__init__(typing, target, self._Library(generator, "callee"), *rest)


class _Entry(compiler.Compiler):
    """Optimises once, and leaves the loops as they are written: see `simd.py`."""

    class _Library(_Unoptimised):
        def _optimize_final_module(self) -> None:
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = False
            passes = llvm.create_pass_builder(self._codegen._tm, options)
            passes.getModulePassManager().run(self._final_module, passes)

    def __init__(self, typing: Any, target: Any, _: None, *rest: Any) -> None:
        library = self._Library(target.codegen(), "entry")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


class _Notice(numba.core.event.Listener):
    def on_start(self, event: Any) -> None:
        _announce()

    def on_end(self, event: Any) -> None:
        pass


@cache
def _announce() -> None:
    if "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty()):
        print("diffapqp is compiling its solver, once for this machine...", file=sys.stderr)


class _ByContent:
    """Numba's own cache goes by a function's path and file. It would compile each copy of the
    layer again, and miss a change to a function that another file calls."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return f"diffapqp-{_DIGEST}"

    def get_source_stamp(self) -> str:
        return _DIGEST


class _Cache(caching.FunctionCache):
    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = tuple(
            type(place.__name__, (_ByContent, place), {})
            for place in (
                caching.UserProvidedCacheLocator,  # NUMBA_CACHE_DIR
                caching.UserWideCacheLocator,
                caching.InTreeCacheLocator,
            )
        )
