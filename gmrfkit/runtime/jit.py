"""How kernels are compiled: cached on disk, and free of the GIL."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numba.extending
from llvmlite import ir
from numba.core import cgutils, event, types

from gmrfkit.runtime.compilation import Compilation

intrinsic: Callable[[Any], Any] = numba.extending.intrinsic
inlined: Callable[[Any], Any] = numba.njit(inline="always")
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use. Sums may be reordered, but NaN and infinity keep their meaning."""
    options: dict[str, Any] = _OPTIONS | {"nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        return numba.njit(**options)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """For kernels alone to call. It is compiled into them, and needs no way in from Python."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}
    return numba.njit(**options)(function)


@intrinsic
def pointer(_context: Any, array: Any) -> Any:
    """The data of a contiguous array. Indexing it skips the test for negative indices, so loops vectorise."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def prefetch(_context: Any, address: Any) -> Any:
    """Ask for the memory at an address, which will soon be read."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(arguments[0], cgutils.voidptr_t), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(types.intp), generate


@intrinsic
def reference(_context: Any, value: Any) -> Any:
    """The address of a copy of `value` on the stack, which is how Fortran takes scalars."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, arguments[0])
        return builder.ptrtoint(slot, context.get_value_type(types.intp))

    return types.intp(value), generate


event.register("numba:compile", Compilation())
