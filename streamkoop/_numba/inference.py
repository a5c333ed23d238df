"""numba's type inference, without the work that it repeats."""

import functools
from collections.abc import Hashable
from typing import Any

from numba.core.errors import TypingError
from numba.core.typeinfer import ConstraintNetwork, TypeInferer, TypeVarMap


def infer_types(state: Any, function: Any) -> tuple[Any, Any, Any]:
    """The types of the variables, of the result and of the calls."""
    inferer = TypeInferer(_remembering(state.typingctx), function, None)
    inferer.typevars, inferer.constraints = _WatchedVariables(), _Constraints()
    inferer.typevars.set_context(inferer.context)
    stack = state.typingctx.callstack
    with stack.register(state.targetctx.target, inferer, function.func_id, state.args):
        for index, (name, kind) in enumerate(zip(function.arg_names, state.args, strict=True)):
            inferer.seed_argument(name, index, kind)
        inferer.build_constraint()
        inferer.propagate()
        variables, result, calls = inferer.unify()
    return variables, result, calls


class _WatchedVariables(TypeVarMap):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.seen: list[Any] = []

    def __getitem__(self, name: str) -> Any:
        variable = super().__getitem__(name)
        self.seen.append(variable)
        return variable


class _Constraints(ConstraintNetwork):  # type: ignore[misc]
    """Applies a constraint again only if a type that it saw has changed since."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[int, list[tuple[Any, Any]]] = {}

    def propagate(self, inferer: Any) -> list[Exception]:
        errors: list[Exception] = []
        for index, constraint in enumerate(self.constraints):
            seen = self._seen.pop(index, None)
            try:
                if seen is None or any(variable.type is not kind for variable, kind in seen):
                    inferer.typevars.seen = []
                    constraint(inferer)
                    seen = [(variable, variable.type) for variable in inferer.typevars.seen]
                self._seen[index] = seen
            except TypingError as error:
                errors.append(TypingError(str(error), loc=constraint.loc, highlighting=False))
        return errors


class _Remembering:
    """A typing context that works each answer out once."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._calls: dict[Hashable, Any] = {}
        for name in ("resolve_getattr", "resolve_setattr", "resolve_setitem"):
            setattr(self, name, functools.cache(getattr(context, name)))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = (function, *arguments, *dict(keywords).items())
        if (signature := self._calls.get(key)) is None:
            signature = self._context.resolve_function_type(function, arguments, keywords)
            self._calls[key] = signature
        return signature


_remembering = functools.cache(_Remembering)
