"""Solves with a supernodal factor L, in place, for one right-hand side or a row-major block of them."""

from __future__ import annotations

from gmrfkit.arrays import Array
from gmrfkit.linalg.blas import PLAIN, RIGHT, TRANSPOSED, divide, gemm
from gmrfkit.linalg.jit import kernel, pointer
from gmrfkit.linalg.symbolic import Supernodes

_SMALL_BLOCK = 2000


@kernel
def forward(nodes: Supernodes, panels: Array, sides: Array, count: int, scratch: Array) -> None:
    """Divide `count` right-hand sides by L."""
    values, x, work, rows = pointer(panels), pointer(sides), pointer(scratch), pointer(nodes.rows)
    for node in range(len(nodes.first) - 1):
        first, panel, start = nodes.first[node], nodes.panel_start[node], nodes.row_start[node]
        width, height = nodes.first[node + 1] - first, nodes.row_start[node + 1] - start
        if count == 1:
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
            top, own = panels.ctypes.data + 8 * panel, sides.ctypes.data + 8 * first * count
            divide(RIGHT, PLAIN, count, width, panels, panel, own, scratch)
            if height > width:
                below, out = top + 8 * width * width, scratch.ctypes.data + 0
                gemm(PLAIN, PLAIN, count, height - width, width, 1.0, own, count, below, width, 0.0, out, count)
            for i in range(height - width):
                row = rows[start + width + i] * count
                for k in range(count):
                    x[row + k] -= work[i * count + k]


@kernel
def backward(nodes: Supernodes, panels: Array, sides: Array, count: int, scratch: Array) -> None:
    """Divide `count` right-hand sides by the transpose of L."""
    values, x, work, rows = pointer(panels), pointer(sides), pointer(scratch), pointer(nodes.rows)
    for node in range(len(nodes.first) - 2, -1, -1):
        first, panel, start = nodes.first[node], nodes.panel_start[node], nodes.row_start[node]
        width, height = nodes.first[node + 1] - first, nodes.row_start[node + 1] - start
        if count == 1:
            for i in range(height - 1, -1, -1):
                if i < width:
                    x[first + i] /= values[panel + i * width + i]
                solved = x[rows[start + i]]
                for j in range(min(i, width)):
                    x[first + j] -= values[panel + i * width + j] * solved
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
            top, own = panels.ctypes.data + 8 * panel, sides.ctypes.data + 8 * first * count
            for i in range(height - width):
                row = rows[start + width + i] * count
                for k in range(count):
                    work[i * count + k] = x[row + k]
            if height > width:
                below, gathered = top + 8 * width * width, scratch.ctypes.data + 0
                gemm(
                    PLAIN,
                    TRANSPOSED,
                    count,
                    width,
                    height - width,
                    -1.0,
                    gathered,
                    count,
                    below,
                    width,
                    1.0,
                    own,
                    count,
                )
            divide(RIGHT, TRANSPOSED, count, width, panels, panel, own, scratch)
