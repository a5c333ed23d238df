"""From numba's typed IR to LLVM's, in fewer instructions.

numba spells out every index, slice and operator in up to a hundred instructions, each a Python
object. Here it does so once for each operation and set of types, in a function that LLVM inlines.
"""

import copy
from collections import Counter
from collections.abc import Callable, Hashable
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn

from llvmlite import ir as llvm_ir
from numba import types
from numba.core import ir
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs, must_use_alloca
from numba.core.callconv import RETCODE_NONE, RETCODE_OK, CPUCallConv
from numba.core.cpu import CPUContext
from numba.core.ir_utils import get_definition, guard
from numba.core.lowering import Lower

from streamkoop._numba.linking import KernelLibrary

_PLAIN_VALUES = (types.Number, types.Boolean, types.RangeType, types.SliceType)


class _Operation(NamedTuple):
    name: str
    signature: Any
    library: KernelLibrary


_operations: dict[Hashable, _Operation | None] = {}
"""None for one that may raise, which only code in the kernel itself can."""


class _CallingConvention(CPUCallConv):  # type: ignore[misc]
    """Kernels catch nothing, so a callee's exception goes straight to the caller's caller."""

    def call_function(self, builder: Any, callee: Any, result: Any, kinds: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            slot = builder.alloca(self.get_return_type(result).pointee)
        exception = self._get_excinfo_argument(builder.function)
        flattened = self._get_arg_packer(kinds).as_arguments(builder, values)
        code = builder.call(callee, [slot, exception, *flattened])
        status = SimpleNamespace(code=code, is_error=builder.icmp_signed("!=", code, RETCODE_OK))
        if isinstance(result, types.Optional):
            status.is_none = builder.icmp_signed("==", code, RETCODE_NONE)
            status.is_error = builder.xor(status.is_error, status.is_none)
        return status, self.context.get_returned_value(builder, result, builder.load(slot))

    def return_status_propagate(self, builder: Any, status: Any) -> None:
        builder.ret(status.code)


class _KernelContext(CPUContext):  # type: ignore[misc]
    @property
    def call_conv(self) -> _CallingConvention:
        return _CallingConvention(self)


class _MayRaiseError(Exception):
    pass


class _OperationContext(CPUContext):  # type: ignore[misc]
    @property
    def call_conv(self) -> NoReturn:
        """numba needs this only to raise, or to call what may."""
        raise _MayRaiseError


class KernelLowering(Lower):  # type: ignore[misc]
    context: Any

    def _find_singly_assigned_variable(self) -> None:
        """A variable needs no stack slot if its one assignment comes before every use."""
        blocks = self.func_ir.blocks
        self._graph = compute_cfg_from_blocks(blocks)
        dominators, uses = self._graph.dominators(), compute_use_defs(blocks).usemap
        assigned = [
            (statement.target.name, label)
            for label, block in blocks.items()
            for statement in block.find_insts(ir.Assign)
        ]
        counts, home = Counter(name for name, _ in assigned), dict(assigned)
        early = {
            name
            for label, above in dominators.items()
            for name in uses[label]
            if home.get(name) == label or home.get(name) not in above
        }
        once = {name for name, count in counts.items() if count == 1}
        self._singly_assigned_vars = once - early - must_use_alloca(blocks)
        self._blk_local_varmap: dict[str, Any] = {}

    def lower_function_body(self) -> Any:
        """Each block after those that dominate it, so that their values exist."""
        labels = self._graph.topo_order()
        self.blkmap = {label: self.function.append_basic_block(f"B{label}") for label in labels}
        self.pre_lower()
        entry, outer = self.builder.basic_block, self.context
        self.context = outer.subtarget(__class__=_KernelContext)
        for label in labels:
            self.builder.position_at_end(self.blkmap[label])
            for statement in self.blocks[label].body:
                self.loc = statement.loc
                self.lower_inst(statement)
        self.context = outer
        return entry

    def lower_inst(self, statement: Any) -> None:
        if not isinstance(statement, ir.Assign):
            super().lower_inst(statement)
            return
        name = statement.target.name
        value = self.lower_assign(self.typeof(name), statement)
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> None:
        def build(own: Any) -> Any:
            Lower.lower_setitem(own, target, index, value, signature)
            return own.context.get_dummy_value()

        self._shared("setitem", types.none, [target, index, value], build)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        def build(own: Any) -> Any:
            return Lower.lower_expr(own, result, expression)

        if expression.op in ("pair_first", "pair_second"):
            pair = self.loadvar(expression.value.name)
            return self.builder.extract_value(pair, int(expression.op == "pair_second"))
        if expression.op == "getiter" and self._counts_by_one(expression.value):
            return self._counter(result, self.loadvar(expression.value.name))
        if (described := self._describe(result, expression)) is None:
            return build(self)
        return self._shared((expression.op, described[0]), result, described[1], build)

    def _counts_by_one(self, iterable: Any) -> bool:
        made = guard(get_definition, self.func_ir, iterable)
        is_range = self.typeof(iterable.name) == types.range_state64_type
        is_call = is_range and getattr(made, "op", None) == "call" and not made.vararg
        return bool(is_call and self._callee(made) is range and len(made.args) < 3)

    def _counter(self, iterator: Any, bounds: Any) -> Any:
        """numba's iterator over a range, without the division that another step needs."""
        builder = self.builder
        start, stop, step = (builder.extract_value(bounds, index) for index in range(3))
        with builder.goto_entry_block():
            position, remaining = builder.alloca(start.type), builder.alloca(start.type)
        builder.store(start, position)
        builder.store(builder.sub(stop, start), remaining)
        return self.context.make_tuple(builder, iterator, [position, stop, step, remaining])

    def _callee(self, call: Any) -> Any:
        return getattr(self.typeof(call.func.name), "typing_key", None)

    def _describe(self, result: Any, expression: Any) -> tuple[Hashable, list[Any]] | None:
        """What sets it apart besides its operands' types, and those operands; None if unshared."""
        match expression.op:
            case "binop" | "inplace_binop":
                exponent = expression.static_rhs if "pow" in expression.fn.__name__ else None
                return (expression.fn, repr(exponent)), [expression.lhs, expression.rhs]
            case "unary":
                return expression.fn, [expression.value]
            case "getitem":
                return None, [expression.value, expression.index]
            case "static_getitem" if self._is_array(expression.value) and expression.index_var:
                return None, [expression.value, expression.index_var]
            case "iternext":
                return None, [expression.value]
            case "getattr" if self._is_array(expression.value) or self._is_array_field(expression):
                # `flat` points into the stack of the function that makes it.
                return None if expression.attr == "flat" else (expression.attr, [expression.value])
            case "call" if not expression.kws and not expression.vararg:
                function = self._callee(expression)
                is_standard = getattr(function, "__module__", None) in ("builtins", "math")
                if is_standard and isinstance(result, _PLAIN_VALUES):
                    return function, expression.args
        return None

    def _is_array(self, variable: Any) -> bool:
        return isinstance(self.typeof(variable.name), types.Array)

    def _is_array_field(self, expression: Any) -> bool:
        owner = self.typeof(expression.value.name)
        return isinstance(owner, types.Record) and isinstance(
            owner.typeof(expression.attr), types.Array
        )

    def _shared(
        self, what: Hashable, result: Any, operands: list[Any], build: Callable[[Any], Any]
    ) -> Any:
        names = [operand.name for operand in operands]
        kinds = [_general(self.typeof(name)) for name in names]
        # An operand that is used twice is passed once.
        key = (what, _general(result), *kinds, *map(names.index, names))
        values = {name: self.loadvar(name) for name in names}
        if key not in _operations:
            _operations[key] = self._define(result, values, build)
        if (operation := _operations[key]) is None:
            return build(self)
        if not (function := self.module.globals.get(operation.name)):
            function = llvm_ir.Function(self.module, operation.signature, operation.name)
            self.library.add_linking_library(operation.library)
        return self.builder.call(function, list(values.values()))

    def _define(
        self, result: Any, values: dict[str, Any], build: Callable[[Any], Any]
    ) -> _Operation | None:
        name = f"operation.{len(_operations)}"
        library = KernelLibrary(self.library.codegen, name)
        signature = llvm_ir.FunctionType(
            self.context.get_value_type(result), [value.type for value in values.values()]
        )
        own = copy.copy(self)
        own.module = library.create_ir_module(name)
        own.function = llvm_ir.Function(own.module, signature, name)
        own.function.attributes.add("alwaysinline")
        own.builder = llvm_ir.IRBuilder(own.function.append_basic_block())
        own.context = self.context.subtarget(__class__=_OperationContext)
        own._blk_local_varmap = dict(zip(values, own.function.args, strict=True))
        try:
            with own.context.push_code_library(library):
                own.builder.ret(build(own))
        except _MayRaiseError:
            return None
        own.context.post_lowering(own.module, library)
        library.add_ir_module(own.module)
        return _Operation(name, signature, library)


def _general(kind: Any) -> Any:
    """Without what makes no difference to the code: a record's array is like any other."""
    return (kind.dtype, kind.ndim, kind.layout) if isinstance(kind, types.Array) else kind
