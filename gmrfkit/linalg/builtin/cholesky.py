"""The numerical phase of the built-in Cholesky factorisation: left-looking, by supernodes."""

from __future__ import annotations

import math

from gmrfkit.arrays import Array
from gmrfkit.linalg.builtin.blas import LEFT, PLAIN, TRANSPOSED, divide, gemm, potrf, syrk
from gmrfkit.linalg.builtin.symbolic import Entries, Supernodes, Updates
from gmrfkit.linalg.builtin.thread_queue import finish, next_task, wait_for
from gmrfkit.runtime.jit import kernel, pointer

# Below this many multiplications a plain loop beats the cost of calling BLAS.
SMALL_BLOCK = 400


@kernel
def factorise(
    nodes: Supernodes,
    updates: Updates,
    entries: Entries,
    tasks: Array,
    board: Array,
    matrix: Array,
    panels: Array,
    scratch: Array,
) -> bool:
    """Fill `panels` with the factor of the `matrix`. False if this thread finds that it is not positive definite."""
    values, work, relative = pointer(panels), pointer(scratch), pointer(updates.relative)
    address, work_address = panels.ctypes.data + 0, scratch.ctypes.data + 0
    node, end, is_positive = 0, 0, True
    while True:
        if node == end:
            task = next_task(board)
            if task >= len(tasks):
                return is_positive
            node, end = tasks[task, 0], tasks[task, 1]
        width = nodes.first[node + 1] - nodes.first[node]
        height = nodes.row_start[node + 1] - nodes.row_start[node]
        panel = nodes.panel_start[node]
        for k in range(width * height):
            values[panel + k] = 0.0
        for entry in range(entries.start[node], entries.start[node + 1]):
            values[entries.place[entry]] = matrix[entries.number[entry]]
        for entry in range(updates.of_target[node], updates.of_target[node + 1]):
            update = updates.by_target[entry]
            source, places = updates.source[update], updates.relative_start[update]
            wait_for(board, source)
            depth = nodes.first[source + 1] - nodes.first[source]
            rows = updates.relative_start[update + 1] - places
            columns = updates.end[update] - updates.begin[update]
            block = nodes.panel_start[source] + updates.begin[update] * depth
            if depth == 1:
                for i in range(rows):
                    row, left = panel + relative[places + i] * width, values[block + i]
                    for j in range(min(i + 1, columns)):
                        values[row + relative[places + j]] -= left * values[block + j]
            elif rows * columns * depth < SMALL_BLOCK:
                for i in range(rows):
                    row = panel + relative[places + i] * width
                    for j in range(min(i + 1, columns)):
                        total = 0.0
                        for k in range(depth):
                            total += values[block + i * depth + k] * values[block + j * depth + k]
                        values[row + relative[places + j]] -= total
            else:
                top, done = address + 8 * block, 0
                if columns > 32:
                    syrk(columns, depth, top, work_address)
                    done = columns
                if rows > done:
                    rest, out = top + 8 * done * depth, work_address + 8 * done * columns
                    gemm(
                        TRANSPOSED, PLAIN, columns, rows - done, depth, 1.0, top, depth, rest, depth, 0.0, out, columns
                    )
                for i in range(rows):
                    row = panel + relative[places + i] * width
                    for j in range(min(i + 1, columns)):
                        values[row + relative[places + j]] -= work[i * columns + j]

        if width < 4 or height * width * width < 4 * SMALL_BLOCK:
            for j in range(width):
                pivot_row, scale = panel + j * width, 0.0
                for i in range(j, height):
                    row = panel + i * width
                    total = values[row + j]
                    for k in range(j):
                        total -= values[row + k] * values[pivot_row + k]
                    if i == j:
                        values[row + j] = math.sqrt(total)
                        scale = 1 / values[row + j]
                    else:
                        values[row + j] = total * scale
        else:
            top = address + 8 * panel
            potrf(width, top)
            if height > width:
                divide(LEFT, TRANSPOSED, width, height - width, panels, panel, top + 8 * width * width, scratch)
        for j in range(width):
            is_positive &= 0 < values[panel + j * width + j] < math.inf
        finish(board, node)  # even after a failure, since another thread may be waiting for it
        node += 1
