"""Eight floats in one register, with +, −, * and abs.

LLVM's own vectoriser is built for long loops. Most of ours are short, and would spend their time in
its prologues and scalar remainders. Each function's body says what its machine code does.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model

from .arrays import View, declare

WIDTH = 8
_VECTOR, _INT = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(64)


def spread(value: float) -> np.ndarray:
    return np.full(WIDTH, value)


def load(values: np.ndarray, start: int) -> np.ndarray:
    """With zeros past the end of the values."""
    return np.pad(values[start:], (0, WIDTH))[:WIDTH]


def store(target: np.ndarray, start: int, lanes: np.ndarray) -> None:
    """As far as the target reaches."""
    target[start : start + WIDTH] = lanes[: len(target) - start]


def total(lanes: np.ndarray) -> float:
    return lanes.sum()


class _Lanes(types.Type):
    pass


LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
declare(spread, types.Float, lambda _: LANES(types.float64))
declare(load, View, lambda view, _: LANES(view, types.intp))
declare(store, View, lambda view, *_: types.none(view, types.intp, LANES))
declare(total, _Lanes, lambda _: types.float64(LANES))
declare(abs, _Lanes, lambda _: LANES(LANES))
for _name in ("add", "sub", "mul"):
    declare(getattr(operator, _name), _Lanes, lambda *_: LANES(LANES, LANES))
    lower_builtin(getattr(operator, _name), _Lanes, _Lanes)(
        lambda _, builder, __, pair, name=_name: getattr(builder, f"f{name}")(*pair)
    )


def _call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), arguments, **flags
    )


def _repeated(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INT(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _place(builder: Any, view: Any, start: Any) -> tuple[Any, Any, Any]:
    """The address of the lanes, whether all lie inside the view, and a mask of those that do."""
    address = builder.bitcast(
        builder.gep(builder.extract_value(view, 0), [start]), _VECTOR.as_pointer()
    )
    left, numbers = builder.sub(builder.extract_value(view, 1), start), list(range(WIDTH))
    mask = builder.icmp_signed(">", _repeated(builder, left), ir.VectorType(_INT, WIDTH)(numbers))
    return address, builder.icmp_signed(">=", left, _INT(WIDTH)), mask


@lower_builtin(spread, types.Float)
def _spread(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    return _repeated(builder, arguments[0])


@lower_builtin(load, View, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    address, whole, mask = _place(builder, *arguments)
    lanes = cgutils.alloca_once(builder, _VECTOR)
    with builder.if_else(whole, likely=True) as (inside, at_the_end):
        with inside:
            builder.store(builder.load(address, align=8), lanes)
        with at_the_end:
            rest = (address, ir.IntType(32)(8), mask, _VECTOR(None))
            builder.store(_call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *rest), lanes)
    return builder.load(lanes)


@lower_builtin(store, View, types.Integer, _Lanes)
def _store(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    address, whole, mask = _place(builder, *arguments[:2])
    with builder.if_else(whole, likely=True) as (inside, at_the_end):
        with inside:
            builder.store(arguments[2], address, align=8)
        with at_the_end:
            rest = (arguments[2], address, ir.IntType(32)(8), mask)
            _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), *rest)
    return context.get_dummy_value()


@lower_builtin(total, _Lanes)
def _total(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    name, double = "llvm.vector.reduce.fadd.v8f64", ir.DoubleType()
    return _call(builder, name, double, double(-0.0), *arguments, fastmath=("reassoc",))


@lower_builtin(abs, _Lanes)
def _abs(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    return _call(builder, "llvm.fabs.v8f64", _VECTOR, *arguments)
