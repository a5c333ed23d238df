"""Tuples that kernels take by pointer.

numba passes a tuple as all the numbers in it, seven or more for each array. An estimator's state
has a thousand, which are slow to compile and to copy at every call. A kernel can read a field of
such a tuple, by name or by a constant index, and pass it on. It cannot unpack it.
"""

import functools
import hashlib
import operator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)


class TuplePointer(types.Type):  # type: ignore[misc]
    """Points at a tuple's members, which last until the entry point returns and never change."""

    def __init__(self, kind: Any) -> None:
        self.tuple_type = kind
        self.members = tuple(map(_by_pointer, kind))
        self.fields = getattr(kind, "fields", ())
        # The name goes into every symbol, so it must be both short and unique.
        digest = hashlib.sha256(kind.name.encode()).hexdigest()[:12]
        super().__init__(f"{getattr(kind, 'instance_class', tuple).__name__}_{digest}")

    @property
    def key(self) -> Any:
        return self.tuple_type


def type_of(argument: Any) -> Any:
    """The type that a kernel sees when Python passes this."""
    return _by_pointer(numba.typeof(argument))


@functools.cache
def _by_pointer(kind: Any) -> Any:
    is_tuple = isinstance(kind, types.BaseTuple)
    if is_tuple and not all(isinstance(member, types.Number) for member in kind):
        return TuplePointer(kind)
    return kind


register_model(TuplePointer)(models.OpaqueModel)


def _layout(context: Any, kind: TuplePointer) -> Any:
    return ir.LiteralStructType([context.get_value_type(own) for own in kind.members])


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = TuplePointer

    def generic_resolve(self, kind: TuplePointer, name: str) -> Any:
        return kind.members[kind.fields.index(name)] if name in kind.fields else None


@type_callable(operator.getitem)  # type: ignore[untyped-decorator]
def _type_item(_: Any) -> Any:
    def typed(kind: Any, index: Any) -> Any:
        if isinstance(kind, TuplePointer) and isinstance(index, types.IntegerLiteral):
            return kind.members[index.literal_value]
        return None

    return typed


@lower_getattr_generic(TuplePointer)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, kind: TuplePointer, pointer: Any, name: str) -> Any:
    return _member(context, builder, kind, pointer, kind.fields.index(name))


@lower_builtin(operator.getitem, TuplePointer, types.IntegerLiteral)  # type: ignore[untyped-decorator]
def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index = signature.args
    position = index.literal_value % len(kind.members)
    return _member(context, builder, kind, arguments[0], position)


def _member(context: Any, builder: Any, kind: TuplePointer, pointer: Any, position: int) -> Any:
    members = builder.bitcast(pointer, _layout(context, kind).as_pointer())
    member = builder.load(cgutils.gep_inbounds(builder, members, 0, position))
    # Else LLVM would load it again after every store to an array.
    member.set_metadata("invariant.load", builder.module.add_metadata([]))
    return member


@unbox(TuplePointer)  # type: ignore[untyped-decorator]
def _unbox(kind: TuplePointer, python_tuple: Any, unboxer: Any) -> Any:
    builder = unboxer.builder
    with builder.goto_entry_block():
        members = builder.alloca(_layout(unboxer.context, kind))
    failed, cleanups = cgutils.false_bit, []
    for position, own in enumerate(kind.members):
        item = unboxer.pyapi.tuple_getitem(python_tuple, position)
        is_record = isinstance(own, types.Record)
        member = _unbox_record(own, item, unboxer) if is_record else unboxer.unbox(own, item)
        builder.store(member.value, cgutils.gep_inbounds(builder, members, 0, position))
        failed = builder.or_(failed, member.is_error)
        cleanups += [member.cleanup] if member.cleanup else []

    def clean_up() -> None:
        for cleanup in cleanups:
            cleanup()

    return NativeValue(_hidden(builder, members), failed, clean_up)


def _unbox_record(kind: Any, record: Any, unboxer: Any) -> Any:
    """As numba does, but by an interned name: with a new one it takes as long as ten arrays."""
    builder, python = unboxer.builder, unboxer.pyapi
    data, view = python.object_getattr(record, _name_of_data(unboxer)), python.alloca_buffer()
    with builder.if_then(cgutils.is_not_null(builder, data), likely=True):
        python.get_buffer(data, view)
        python.decref(data)
    start = builder.load(builder.bitcast(view, unboxer.context.get_value_type(kind).as_pointer()))
    return NativeValue(start, cgutils.is_null(builder, start), lambda: python.release_buffer(view))


def _name_of_data(unboxer: Any) -> Any:
    """The string "data", which the first call makes and keeps."""
    builder, module, python = unboxer.builder, unboxer.builder.module, unboxer.pyapi
    if not (kept := module.globals.get("name_of_data")):
        kept = cgutils.add_global_variable(module, python.pyobj, "name_of_data")
        kept.linkage, kept.initializer = "internal", python.pyobj(None)
    with builder.if_then(cgutils.is_null(builder, builder.load(kept)), likely=False):
        signature = ir.FunctionType(python.pyobj, [python.cstring])
        intern = cgutils.get_or_insert_function(module, signature, "PyUnicode_InternFromString")
        text = unboxer.context.insert_const_string(module, "data")
        builder.store(builder.call(intern, [text]), kept)
    return builder.load(kept)


def _hidden(builder: Any, pointer: Any) -> Any:
    """The same address, hidden from LLVM, which may move an invariant load ahead of any store."""
    identity = ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t])
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    return builder.asm(identity, "", "=r,0,~{memory}", [address], side_effect=True)
