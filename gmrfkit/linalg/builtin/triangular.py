"""Solves with the supernodes begin:end of a factor L, for one right-hand side or a row-major block of them.

`solved` is in elimination order. What comes in and what goes out is in the matrix's own order.
"""

from __future__ import annotations

from gmrfkit.arrays import Array
from gmrfkit.linalg.builtin.blas import PLAIN, RIGHT, TRANSPOSED, divide, gemm
from gmrfkit.linalg.builtin.symbolic import Supernodes
from gmrfkit.runtime.jit import kernel, pointer

_SMALL_BLOCK = 2000
_NARROW = 4  # up to this width, a vectorised loop along a row would only pay for its set-up


@kernel
def forward(
    nodes: Supernodes,
    order: Array,
    panels: Array,
    begin: int,
    end: int,
    sides: Array,
    solved: Array,
    count: int,
    scratch: Array,
) -> None:
    """Divide `count` right-hand sides by L. `solved` starts as zeros."""
    values, x, work, rows, given = (
        pointer(panels),
        pointer(solved),
        pointer(scratch),
        pointer(nodes.rows),
        pointer(sides),
    )
    if count == 1:
        for column in range(nodes.first[begin], nodes.first[end]):
            x[column] += given[order[column]]
    else:
        for column in range(nodes.first[begin], nodes.first[end]):
            for k in range(count):
                x[column * count + k] += given[order[column] * count + k]
    for node in range(begin, end):
        first, panel, start = nodes.first[node], nodes.panel_start[node], nodes.row_start[node]
        width, height = nodes.first[node + 1] - first, nodes.row_start[node + 1] - start
        if count == 1 and width <= _NARROW:
            j = 0
            while j < width:
                known = x[first + j] = x[first + j] / values[panel + j * width + j]
                i = j + 1
                while i < height:
                    x[rows[start + i]] -= values[panel + i * width + j] * known
                    i += 1
                j += 1
        elif count == 1:
            for i in range(height):
                total = x[rows[start + i]]
                for j in range(min(i, width)):
                    total -= values[panel + i * width + j] * x[first + j]
                x[rows[start + i]] = total / values[panel + i * width + i] if i < width else total
        elif width < 3 or height * width * count < _SMALL_BLOCK:
            for i in range(height):
                row = rows[start + i] * count
                for j in range(min(i, width)):
                    factor, known = values[panel + i * width + j], (first + j) * count
                    for k in range(count):
                        x[row + k] -= factor * x[known + k]
                if i < width:
                    factor = 1 / values[panel + i * width + i]
                    for k in range(count):
                        x[row + k] *= factor
        else:
            top, own = panels.ctypes.data + 8 * panel, solved.ctypes.data + 8 * first * count
            divide(RIGHT, PLAIN, count, width, panels, panel, own, scratch)
            if height > width:
                below, out = top + 8 * width * width, scratch.ctypes.data + 0
                gemm(PLAIN, PLAIN, count, height - width, width, 1.0, own, count, below, width, 0.0, out, count)
            for i in range(height - width):
                row = rows[start + width + i] * count
                for k in range(count):
                    x[row + k] -= work[i * count + k]


@kernel
def backward(
    nodes: Supernodes,
    order: Array,
    panels: Array,
    begin: int,
    end: int,
    solved: Array,
    result: Array,
    count: int,
    scratch: Array,
) -> None:
    """Divide `count` right-hand sides by the transpose of L, in place, and copy them to `result`."""
    values, x, work, rows, out = (
        pointer(panels),
        pointer(solved),
        pointer(scratch),
        pointer(nodes.rows),
        pointer(result),
    )
    for node in range(end - 1, begin - 1, -1):
        first, panel, start = nodes.first[node], nodes.panel_start[node], nodes.row_start[node]
        width, height = nodes.first[node + 1] - first, nodes.row_start[node + 1] - start
        if count == 1 and width <= _NARROW:
            j = width - 1
            while j >= 0:
                total, i = x[first + j], height - 1
                while i > j:
                    total -= values[panel + i * width + j] * x[rows[start + i]]
                    i -= 1
                x[first + j], j = total / values[panel + j * width + j], j - 1
        elif count == 1:
            for i in range(height - 1, -1, -1):
                if i < width:
                    x[first + i] /= values[panel + i * width + i]
                known = x[rows[start + i]]
                for j in range(min(i, width)):
                    x[first + j] -= values[panel + i * width + j] * known
        elif width < 3 or height * width * count < _SMALL_BLOCK:
            for i in range(height - 1, -1, -1):
                row = rows[start + i] * count
                if i < width:
                    factor = 1 / values[panel + i * width + i]
                    for k in range(count):
                        x[row + k] *= factor
                for j in range(min(i, width)):
                    factor, wanted = values[panel + i * width + j], (first + j) * count
                    for k in range(count):
                        x[wanted + k] -= factor * x[row + k]
        else:
            top, own, rest = panels.ctypes.data + 8 * panel, solved.ctypes.data + 8 * first * count, height - width
            for i in range(rest):
                row = rows[start + width + i] * count
                for k in range(count):
                    work[i * count + k] = x[row + k]
            if rest:
                below, gathered = top + 8 * width * width, scratch.ctypes.data + 0
                gemm(PLAIN, TRANSPOSED, count, width, rest, -1.0, gathered, count, below, width, 1.0, own, count)
            divide(RIGHT, TRANSPOSED, count, width, panels, panel, own, scratch)
    if count == 1:
        for column in range(nodes.first[begin], nodes.first[end]):
            out[order[column]] = x[column]
    else:
        for column in range(nodes.first[begin], nodes.first[end]):
            for k in range(count):
                out[order[column] * count + k] = x[column * count + k]
