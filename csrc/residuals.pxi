# Estimates of an epoch's residuals, from about `sample` evenly spaced rows or edges.

from cython cimport floating
from cython.parallel cimport prange


cdef inline int64_t spacing(int64_t count, int64_t sample) noexcept nogil:
    return max(count // sample, 1)


def row_residuals(
    const floating[:, ::1] state, const floating[:, ::1] centre, const floating[:, ::1] plan,
    const int64_t[::1] rows, int64_t n, double[::1] held, double[::1] least
):
    """Return what those `rows` of `plan`, of `n` cells, pay beyond their least ``centre - state``.

    Set their sums in `held`, and those minima in `least`.
    """
    cdef const son_loops* loops = loops32 if floating is float else loops64
    cdef int64_t i, j, k
    cdef double cells = 0, total, lowest
    with nogil:
        for k in range(rows.shape[0]):
            i, total = rows[k], 0
            lowest = loops.least_difference(&centre[i, 0], &state[i, 0], n)
            for j in range(n):
                cells += plan[i, j] * (centre[i, j] - state[i, j] - lowest)
                total += plan[i, j]
            held[k], least[k] = total, lowest
    return cells


cdef double residual_of_kind(
    Rows state, Rows dual, Edges edges, bint fused, int64_t sample
) noexcept nogil:
    cdef int64_t e, count = 0, seen = 0, skipped = 0
    cdef double total = 0
    cdef son_pair pair
    for e in range(dual.count):
        count += edges.fused[e] == fused
    for e in range(dual.count):
        if edges.fused[e] != fused:
            continue
        if skipped == 0:
            pair = pair_of(state, dual, edges, e)
            total += dual.loops.pair_residual(&pair, state.length)
            seen, skipped = seen + 1, spacing(count, sample)
        skipped -= 1
    return max(total * count / seen, 0.0) if seen else 0


def edge_residuals(state, dual, graph, unsigned char[::1] fused, int64_t sample, int workers):
    """What the edges charge the positive part of `state` beyond their linear bound.

    The first sum is over those that are not `fused`, and the second over those that are.
    """
    cdef Rows x = rows_of(state), y = rows_of(dual)
    cdef Edges edges = graph_edges(graph)
    cdef double[2] totals
    cdef int kind
    edges.fused = &fused[0]
    for kind in prange(2, nogil=True, num_threads=workers, schedule="static"):
        totals[kind] = residual_of_kind(x, y, edges, kind, sample)
    return totals[0], totals[1]
