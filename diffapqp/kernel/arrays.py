"""How compiled code sees a contiguous NumPy array: as a pointer and a shape, and nothing else.

Numba's own arrays carry strides and a reference count, and allow negative indices. On small
problems that costs more than the arithmetic, and it doubles the time to compile. These take `len`,
an index, and a slice with no step. No index is checked, so run with NUMBA_DISABLE_JIT=1 to debug:
the same code then runs on the NumPy arrays themselves.
"""

from __future__ import annotations

import operator
from typing import Annotated, Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import NativeValue, lower_builtin, models, register_model, unbox


class View(types.Type):
    def __init__(self, dtype: types.Type, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"View({dtype}, {ndim})")


Floats = Annotated[np.ndarray, View(types.float64, 1)]
Ints = Annotated[np.ndarray, View(types.int64, 1)]
Indices = Annotated[np.ndarray, View(types.int32, 1)]
Flags = Annotated[np.ndarray, View(types.boolean, 1)]
FloatRows = Annotated[np.ndarray, View(types.float64, 2)]
IntRows = Annotated[np.ndarray, View(types.int64, 2)]
FlagRows = Annotated[np.ndarray, View(types.boolean, 2)]


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        shape = [(name, types.intp) for name in ("length", "width")[: view.ndim]]
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), *shape])


def _view(context: Any, builder: Any, kind: View, *fields: Any) -> Any:
    value = context.get_constant_undef(kind)
    for place, field in enumerate(fields):
        value = builder.insert_value(value, field, place)
    return value


@unbox(View)
def _unbox(view: View, given: Any, c: Any) -> NativeValue:
    kind = types.Array(view.dtype, view.ndim, "C")
    native = c.unbox(kind, given)  # which checks the size of an item
    array = c.context.make_array(kind)(c.context, c.builder, native.value)
    shape = cgutils.unpack_tuple(c.builder, array.shape)
    builder, strided, size = c.builder, cgutils.false_bit, array.itemsize
    for length, stride in zip(
        shape[::-1], cgutils.unpack_tuple(builder, array.strides)[::-1], strict=True
    ):
        matters = builder.icmp_signed(">", length, length.type(1))
        strided = builder.or_(
            strided, builder.and_(matters, builder.icmp_signed("!=", stride, size))
        )
        size = builder.mul(size, length)
    strided = builder.and_(strided, builder.icmp_signed(">", size, size.type(0)))
    with builder.if_then(builder.and_(strided, builder.not_(native.is_error)), likely=False):
        c.pyapi.err_set_string("PyExc_TypeError", "the kernel takes only C-contiguous arrays")
    return NativeValue(
        _view(c.context, builder, view, array.data, *shape), builder.or_(native.is_error, strided)
    )


def declare(function: Any, first: type, result: Any) -> None:
    """Type `function` for this kind of first argument. `result` maps its types to its signature."""

    def generic(self: Any, arguments: tuple, _: dict) -> Any:
        return result(*arguments) if isinstance(arguments[0], first) else None

    infer_global(function)(type("_Template", (AbstractTemplate,), {"generic": generic}))


def _item_signature(view: View, index: types.Type) -> Any:
    if isinstance(index, types.SliceType):
        return view(view, index)
    return (view.dtype if view.ndim == 1 else View(view.dtype, 1))(view, types.intp)


declare(len, View, lambda view: types.intp(view))
declare(operator.getitem, View, _item_signature)
declare(operator.setitem, View, lambda view, *_: types.none(view, types.intp, view.dtype))


@lower_builtin(len, View)
def _length(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    return builder.extract_value(arguments[0], 1)


@lower_builtin(operator.getitem, View, types.Integer)
def _item(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    (view, index), result = arguments, signature.return_type
    data = builder.extract_value(view, 0)
    if not isinstance(result, View):
        return context.unpack_value(builder, result, builder.gep(data, [index]))
    width = builder.extract_value(view, 2)
    return _view(context, builder, result, builder.gep(data, [builder.mul(index, width)]), width)


@lower_builtin(operator.getitem, View, types.SliceType)
def _slice(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    data, length = (builder.extract_value(arguments[0], place) for place in (0, 1))
    start, stop = (builder.extract_value(arguments[1], place) for place in (0, 1))
    stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
    fields = builder.gep(data, [start]), builder.sub(stop, start)
    return _view(context, builder, signature.return_type, *fields)


@lower_builtin(operator.setitem, View, types.Integer, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    view, index, value = arguments
    place = builder.gep(builder.extract_value(view, 0), [index])
    context.pack_value(builder, signature.args[2], value, place)
    return context.get_dummy_value()
