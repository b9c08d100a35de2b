"""How several threads run one kernel: each takes the next task, and waits for the supernodes that it needs.

They share a *board*. Tasks are taken in an order in which none needs a later one, so some thread can always go on.
"""

from __future__ import annotations

import ctypes
import sys
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types

from gmrfkit.arrays import Array
from gmrfkit.runtime.jit import inlined, intrinsic

_FIRST = 8  # the count of tasks taken has a cache line to itself; then comes a mark for each supernode
_PATIENCE = 24  # times that a waiting thread gives way between two looks at the board

if sys.platform == "win32":
    _pause = ctypes.windll.kernel32.SwitchToThread
else:
    _pause = ctypes.CDLL(None).sched_yield
llvmlite.binding.add_symbol("gmrfkit_give_way", ctypes.cast(_pause, ctypes.c_void_p).value)
_give_way = types.ExternalFunction("gmrfkit_give_way", types.int32())


def new_board(supernodes: int) -> Array:
    return np.zeros(_FIRST + supernodes, np.int64)


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


@intrinsic
def _count_up(_context: Any, board: Any, _place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", _entry(context, builder, signature, arguments), one, "monotonic")

    return types.int64(board, types.intp), generate


@intrinsic
def _publish(_context: Any, board: Any, _place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        builder.store_atomic(one, _entry(context, builder, signature, arguments), "release", 8)
        return context.get_dummy_value()

    return types.none(board, types.intp), generate


@intrinsic
def _read(_context: Any, board: Any, _place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, signature, arguments), "acquire", 8)

    return types.int64(board, types.intp), generate


@inlined
def next_task(board: Array) -> int:
    return _count_up(board, 0)


@inlined
def finish(board: Array, node: int) -> None:
    _publish(board, _FIRST + node)


@inlined
def wait_for(board: Array, node: int) -> None:
    """It looks only now and then. A thread that followed on another's heels would take each cache line from it."""
    while not _read(board, _FIRST + node):
        for _ in range(_PATIENCE):
            _give_way()
