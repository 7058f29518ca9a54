# Estimates of an epoch's residuals, from about `sample` evenly spaced rows or edges.

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport fabs, isnan


cdef inline int64_t spacing(int64_t count, int64_t sample) noexcept nogil:
    return max(count // sample, 1)


def row_residuals(
    const floating[:, ::1] state, const floating[:, ::1] centre, const floating[:, ::1] plan,
    const double[::1] wanted, int64_t n, int64_t sample
):
    """What `plan` pays beyond each row's least ``centre - state``, and its error in the row sums.

    The rows have `n` cells, and should have the `wanted` sums, or any sum where that is NaN.
    """
    cdef const son_loops* loops = loops32 if floating is float else loops64
    cdef int64_t i = 0, j, seen = 0, m = wanted.shape[0]
    cdef double cells = 0, marginals = 0, least, held
    with nogil:
        while i < m:
            least, held = loops.least_difference(&centre[i, 0], &state[i, 0], n), 0
            for j in range(n):
                cells += plan[i, j] * (centre[i, j] - state[i, j] - least)
                held += plan[i, j]
            marginals += 0 if isnan(wanted[i]) else fabs(wanted[i] - held)
            i, seen = i + spacing(m, sample), seen + 1
    return cells * m / seen, marginals * m / seen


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
