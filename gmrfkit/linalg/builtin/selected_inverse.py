"""The selected inverse: the entries of the inverse on the factor's pattern.

These are Takahashi's recursions by dense blocks. For a supernode with triangle L1 and rows L2 below it,
and Y = L2 / L1, the inverse S has S21 = -S22 Y and S11 = inv(L1 L1') - Y' S21. S22 is known from the
supernodes above it in the tree.
"""

from __future__ import annotations

from gmrfkit.arrays import Array
from gmrfkit.linalg.builtin.blas import LEFT, PLAIN, TRANSPOSED, divide, gemm, negated_symm, potri
from gmrfkit.linalg.builtin.symbolic import Entries, Supernodes, Updates
from gmrfkit.linalg.builtin.thread_queue import finish, next_task, wait_for
from gmrfkit.runtime.jit import kernel, pointer, subroutine

_SMALL_BLOCK = 2500
_WORTH_SPLITTING = 128  # rows


@subroutine
def _gather(
    nodes: Supernodes, updates: Updates, first: int, last: int, height: int, board: Array, panels: Array, front: Array
) -> None:
    """Copy to `front` the columns of S22 that the targets of the updates first:last hold."""
    values, block, relative = pointer(panels), pointer(front), pointer(updates.relative)
    for update in range(first, last):
        target, places, begin = updates.target[update], updates.relative_start[update], updates.begin[update]
        wait_for(board, target)
        stride = nodes.first[target + 1] - nodes.first[target]
        for i in range(height - begin):
            row = nodes.panel_start[target] + relative[places + i] * stride
            out = (begin + i) * height + begin
            for j in range(min(i + 1, updates.end[update] - begin)):
                block[out + j] = values[row + relative[places + j]]


@kernel
def invert(
    nodes: Supernodes,
    updates: Updates,
    entries: Entries,
    tasks: Array,
    board: Array,
    factor: Array,
    panels: Array,
    result: Array,
    front: Array,
    scratch: Array,
) -> None:
    """Fill `panels`, which may be the `factor`'s own, with the selected inverse, and `result` with its `entries`.

    `front` has room for the square of the tallest panel.
    """
    values, given, block, work = pointer(panels), pointer(factor), pointer(front), pointer(scratch)
    node = last = 0
    while True:
        if node == last:
            task = next_task(board)
            if task >= len(tasks):
                return
            node, last = tasks[task, 1], tasks[task, 0]
        node -= 1
        width = nodes.first[node + 1] - nodes.first[node]
        height = nodes.row_start[node + 1] - nodes.row_start[node]
        panel = nodes.panel_start[node]
        for k in range(width * height if factor.ctypes.data != panels.ctypes.data else 0):
            values[panel + k] = given[panel + k]
        nearest, beyond = updates.of_source[node], updates.of_source[node + 1]
        if width < 3 or height * height * width < _SMALL_BLOCK:
            _gather(nodes, updates, nearest, beyond, height, board, panels, front)
            for j in range(width - 1, -1, -1):
                scale = 1 / values[panel + j * width + j]
                product = height  # `work` holds the column of Y, and after it S22 Y
                for i in range(j + 1, height):
                    y = work[i] = values[panel + i * width + j] * scale
                    total = block[i * height + i] * y
                    for k in range(j + 1, i):
                        total += block[i * height + k] * work[k]
                        work[product + k] += block[i * height + k] * y
                    work[product + i] = total
                total = scale * scale
                for i in range(j + 1, height):
                    block[i * height + j] = values[panel + i * width + j] = -work[product + i]
                    total += work[i] * work[product + i]
                block[j * height + j] = values[panel + j * width + j] = total
        else:
            top, rest = panels.ctypes.data + 8 * panel, height - width
            below, ratio = top + 8 * width * width, scratch.ctypes.data + 0
            for k in range(rest * width):
                work[k] = values[panel + width * width + k]
            if rest:
                divide(LEFT, PLAIN, width, rest, panels, panel, ratio, scratch[rest * width :])
            potri(width, top)
            if rest:
                # The rows beyond the parent's come first, since another thread may still be at work on the parent.
                far = height - updates.end[nearest] if height - updates.end[nearest] >= _WORTH_SPLITTING else 0
                near, split = rest - far, nearest + 1 if far else beyond
                corner, skip = front.ctypes.data + 8 * width * (height + 1), 8 * near * width
                if far:
                    _gather(nodes, updates, split, beyond, height, board, panels, front)
                    negated_symm(width, far, corner + 8 * near * (height + 1), height, ratio + skip, below + skip)
                _gather(nodes, updates, nearest, split, height, board, panels, front)
                negated_symm(width, near, corner, height, ratio, below)
                if far:
                    side = corner + 8 * near * height
                    gemm(
                        PLAIN, TRANSPOSED, width, near, far, -1.0, ratio + skip, width, side, height, 1.0, below, width
                    )
                    gemm(PLAIN, PLAIN, width, far, near, -1.0, ratio, width, side, height, 1.0, below + skip, width)
                gemm(PLAIN, TRANSPOSED, width, width, rest, -1.0, ratio, width, below, width, 1.0, top, width)
        finish(board, node)
        for entry in range(entries.start[node], entries.start[node + 1]):
            result[entries.number[entry]] = values[entries.place[entry]]
