"""Four doubles in one register, for kernels whose rows are too short for LLVM's vectoriser.

That works on sixteen elements at a time and does the rest one by one, and most rows here have
ten to eighty. Arrays must be contiguous, and an index counts all their elements.
They may be of single precision.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    fields = cgutils.create_struct_proxy(kind)(context, builder, value=array)
    for lane in (0, WIDTH - 1) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(
            context, builder, builder.add(index, index.type(lane)), fields.nitems
        )
    stored = ir.VectorType(context.get_value_type(kind.dtype), WIDTH)
    return builder.bitcast(builder.gep(fields.data, [index], inbounds=True), stored.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + 4]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = builder.load(_address(context, builder, array, *arguments), align=4)
        return builder.fpext(lanes, _VECTOR)

    return _LANES(array, types.intp), build


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """array[index : index + 4] = lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(builder.fptrunc(arguments[2], address.type.pointee), address, align=4)

    return types.none(array, types.intp, lanes), build


@intrinsic  # type: ignore[untyped-decorator]
def spread(_: Any, number: Any) -> Any:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _VECTOR(None)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _LANES(types.float64), build


@intrinsic  # type: ignore[untyped-decorator]
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """left·right + addend."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return _LANES(left, right, addend), build


@intrinsic  # type: ignore[untyped-decorator]
def shorten(_: Any, lanes: Any) -> Any:
    """Rounded to single precision's 24 bits, with a double's range. Such numbers store smaller."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), WIDTH)
        bits = builder.add(builder.bitcast(arguments[0], integers), integers([1 << 28] * WIDTH))
        return builder.bitcast(builder.and_(bits, integers([-1 << 29] * WIDTH)), _VECTOR)

    return _LANES(lanes), build


def _binary(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(builder, *arguments)

        return _LANES(left, right), build

    return intrinsic(typed)


subtract = _binary(lambda builder, left, right: builder.fsub(left, right))
multiply = _binary(lambda builder, left, right: builder.fmul(left, right))
divide = _binary(lambda builder, left, right: builder.fdiv(left, right))
maximum = _binary(
    lambda builder, left, right: builder.select(builder.fcmp_ordered(">", left, right), left, right)
)


@intrinsic  # type: ignore[untyped-decorator]
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(WIDTH)]
        return builder.fadd(builder.fadd(*parts[::2]), builder.fadd(*parts[1::2]))

    return types.float64(lanes), build
