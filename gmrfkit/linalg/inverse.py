"""The selected inverse: the entries of the inverse on the factor's pattern.

These are Takahashi's recursions by dense blocks. For a supernode with triangle L1 and rows L2 below it,
and Y = L2 / L1, the inverse S has S21 = -S22 Y and S11 = inv(L1 L1') - Y' S21. S22 is known from the
supernodes above it in the tree.
"""

from __future__ import annotations

from gmrfkit.arrays import Array
from gmrfkit.linalg.blas import LEFT, PLAIN, TRANSPOSED, divide, gemm, negated_symm, potri
from gmrfkit.linalg.jit import kernel, pointer
from gmrfkit.linalg.symbolic import Supernodes, Updates

_SMALL_BLOCK = 2500


@kernel
def invert(nodes: Supernodes, updates: Updates, todo: Array, panels: Array, front: Array, scratch: Array) -> None:
    """Replace the panels `todo` by the selected inverse. `front` has room for the square of the tallest."""
    values, block, work, relative = pointer(panels), pointer(front), pointer(scratch), pointer(updates.relative)
    for node in todo[::-1]:
        width = nodes.first[node + 1] - nodes.first[node]
        height = nodes.row_start[node + 1] - nodes.row_start[node]
        panel = nodes.panel_start[node]
        small = width < 3 or height * height * width < _SMALL_BLOCK

        for update in range(updates.of_source[node], updates.of_source[node + 1]):
            target, places, begin = updates.target[update], updates.relative_start[update], updates.begin[update]
            stride = nodes.first[target + 1] - nodes.first[target]
            for i in range(height - begin):
                row = nodes.panel_start[target] + relative[places + i] * stride
                out = (begin + i) * height + begin
                for j in range(min(i + 1, updates.end[update] - begin)):
                    block[out + j] = values[row + relative[places + j]]

        if small:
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
                negated_symm(width, rest, front.ctypes.data + 8 * (width * height + width), height, ratio, below)
            potri(width, top)
            if rest:
                gemm(PLAIN, TRANSPOSED, width, width, rest, -1.0, ratio, width, below, width, 1.0, top, width)
