"""A tile of 32 x 32 kernel values, computed by one block from points staged in shared memory.

Thread ``(x, y)`` owns point ``x`` of the 32 that run *across* the tile, and points ``4y`` to
``4y + 3`` of those that run *down* it. A warp therefore reads 32 different banks for the first and
one broadcast word for each of the others. Points are staged 8 columns at a time, so any number of
columns fits. The whole block must call each function here, because they hold barriers.

A *side* is a pair: an array of points, and the row of it that this thread stages, which is that of
tile position `staged_position`, or -1 beyond the edge.
"""

from nugpr_numba.backends.cuda.jit.common import THREADS, WARP, cuda, device_function, uint32
from nugpr_numba.backends.cuda.jit.families import constant, ends_term, evaluate, family_of
from nugpr_numba.backends.flat_kernel import SCALE, SHAPE
from nugpr_numba.backends.formulas import DOT_PRODUCT, Real
from nugpr_numba.backends.interface import Array

TILE = WARP
DEPTH = THREADS // TILE  # The block's height, and the columns staged at once: one entry a thread.
OWNED = TILE // DEPTH
BLOCK = (TILE, DEPTH)
ACROSS, DOWN = 0, 1
# Four more words a row put the 8 columns x 4 points that a warp stages in 32 different banks.
STAGED_SHAPE = (2, DEPTH, TILE + 4)
ALIGNMENT = 16  # Bytes, of every staged row, so that a thread may load its four entries at once.

Side = tuple[Array, int]
Four = tuple[Real, Real, Real, Real]


@device_function
def staged_position() -> int:
    return uint32(cuda.threadIdx.y * OWNED + uint32(cuda.threadIdx.x) // uint32(DEPTH))


@device_function
def consecutive_side(points: Array, first: int) -> Side:
    row = first + staged_position()
    return points, (row if row < points.shape[0] else -1)


@device_function
def indexed_row(index: Array, batch: int, position: int) -> int:
    return index[uint32(batch), uint32(position)] if position < index.shape[1] else -1


@device_function
def stage(staged: Array, across: Side, down: Side, first: int, count: int) -> None:
    """Load ``count`` columns from ``first`` on. Eight neighbouring threads read one point."""
    column = uint32(uint32(cuda.threadIdx.x) % uint32(DEPTH))
    across_entry = down_entry = staged.dtype.type(0)
    if column < count:
        if across[1] >= 0:
            across_entry = across[0][uint32(across[1]), uint32(first + column)]
        if down[1] >= 0:
            down_entry = down[0][uint32(down[1]), uint32(first + column)]
    cuda.syncthreads()  # Slower warps may still be reading the columns staged before.
    staged[ACROSS, column, staged_position()] = across_entry
    staged[DOWN, column, staged_position()] = down_entry
    cuda.syncthreads()


@device_function
def owned_entries(line: Array) -> Four:
    """This thread's four entries of a line that runs down the tile."""
    top = uint32(cuda.threadIdx.y * OWNED)
    return line[top], line[uint32(top + 1)], line[uint32(top + 2)], line[uint32(top + 3)]


@device_function
def tile_arguments(
    staged: Array, across: Side, down: Side, first: int, columns: int, is_dot: bool
) -> Four:
    """This thread's four inner products or squared distances, over ``columns`` from ``first``."""
    q0 = q1 = q2 = q3 = staged.dtype.type(0)
    for start in range(0, columns, DEPTH):
        count = uint32(min(DEPTH, columns - start))
        stage(staged, across, down, first + start, count)
        column = uint32(0)
        while column < count:
            x = staged[ACROSS, column, uint32(cuda.threadIdx.x)]
            y0, y1, y2, y3 = owned_entries(staged[DOWN, column])
            if is_dot:
                q0, q1, q2, q3 = q0 + x * y0, q1 + x * y1, q2 + x * y2, q3 + x * y3
            else:
                y0, y1, y2, y3 = x - y0, x - y1, x - y2, x - y3
                q0, q1, q2, q3 = q0 + y0 * y0, q1 + y1 * y1, q2 + y2 * y2, q3 + y3 * y3
            column = uint32(column + 1)
    return q0, q1, q2, q3


@device_function
def tile_values(staged: Array, table: Array, columns: int, across: Side, down: Side) -> Four:
    """This thread's four values of the whole kernel. Those beyond an edge mean nothing."""
    sum0 = sum1 = sum2 = sum3 = staged.dtype.type(0)
    term0 = term1 = term2 = term3 = one = constant(sum0, 1.0)
    for factor in range(table.shape[0]):
        family, shape, scale = family_of(table, factor), table[factor, SHAPE], table[factor, SCALE]
        q = tile_arguments(staged, across, down, factor * columns, columns, family == DOT_PRODUCT)
        term0 *= scale * evaluate(family, q[0], shape)[0]
        term1 *= scale * evaluate(family, q[1], shape)[0]
        term2 *= scale * evaluate(family, q[2], shape)[0]
        term3 *= scale * evaluate(family, q[3], shape)[0]
        if ends_term(table, factor):
            sum0, sum1, sum2, sum3 = sum0 + term0, sum1 + term1, sum2 + term2, sum3 + term3
            term0 = term1 = term2 = term3 = one
    return sum0, sum1, sum2, sum3
