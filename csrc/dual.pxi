# The costs of the lower bound, in float64, from any edge duals.

from cython.parallel cimport prange, threadid
from libc.string cimport memset

import numpy


cdef const int64_t* list_ends(const Side* side, int64_t* starts) noexcept nogil:
    """Vertex i has the edge ends from `starts[i]` up to `starts[i + 1]` of the list returned.

    End 2e is edge e's head, and 2e + 1 its tail.
    """
    cdef int64_t* ends = starts + side.count + 2
    cdef int64_t e, i
    memset(starts, 0, (side.count + 2) * sizeof(int64_t))
    for e in range(side.edge_count):
        starts[side.heads[e] + 2] += 1
        starts[side.tails[e] + 2] += 1
    for i in range(side.count):
        starts[i + 2] += starts[i + 1]
    for e in range(2 * side.edge_count):
        i = (side.tails if e % 2 else side.heads)[e // 2] + 1
        ends[starts[i]] = e
        starts[i] += 1
    return ends


cdef inline void gather(
    double* out, int64_t n, Rows dual, const Side* side, const int64_t* ends, const int64_t* span
) noexcept nogil:
    """Add the duals of one vertex's edges, each clipped to its ball."""
    cdef int64_t i, e, following
    for i in range(span[0], span[1]):
        e, following = ends[i] // 2, ends[min(i + 1, 2 * side.edge_count - 1)] // 2
        dual.loops.add_clipped(
            out, cell(dual, e, 0), cell(dual, following, 0), n, side.radii[e],
            1 - 2 * (ends[i] % 2),
        )


cdef void add_edge_duals(
    const Problem* p, Scratch* s, Rows row_duals, Rows column_duals, double* costs
) noexcept nogil:
    cdef int64_t m = p.sides[0].count, n = p.sides[1].count, first, width, i, j
    cdef const int64_t* ends = list_ends(&p.sides[0], s.indices)
    cdef double* panel
    for i in prange(m, num_threads=p.workers, schedule="dynamic", chunksize=8):
        gather(costs + i * n, n, row_duals, &p.sides[0], ends, s.indices + i)
    if not p.sides[1].edge_count:
        return
    ends = list_ends(&p.sides[1], s.indices)
    for first in prange(0, n, PANEL, num_threads=p.workers, schedule="dynamic"):
        panel = s.panel + threadid() * PANEL * m
        width = min(PANEL, n - first)
        fill(panel, 0, width * m)
        for j in range(width):
            gather(panel + j * m, m, column_duals, &p.sides[1], ends, s.indices + first + j)
        for i in range(m):
            for j in range(width):
                costs[i * n + first + j] += panel[j * m + i]


def dual_costs(problem, row_duals, column_duals, double[:, ::1] out, int workers):
    """Set `out` to the costs plus G, the sum of the edge duals once clipped to their balls."""
    cdef Views views = Views(problem, workers)
    cdef Rows rows = rows_of(row_duals), columns = rows_of(column_duals)
    with nogil:
        scale_costs(&views.p, &out[0, 0])
        add_edge_duals(&views.p, &views.s, rows, columns, &out[0, 0])


def add_listed_duals(double[:, ::1] costs, duals, const int64_t[::1] order, graph):
    """Add to the rows of `costs` the clipped `duals`, of which the k-th is edge ``order[k]``'s.

    Return False, and stop, if `order` repeats an edge or names one that `graph` lacks.
    """
    cdef Rows y = rows_of(duals)
    cdef Edges edges = graph_edges(graph)
    cdef int64_t k, e, count = len(graph), n = costs.shape[1]
    cdef unsigned char[::1] seen = numpy.zeros(count, numpy.uint8)
    cdef bint valid = True
    cdef const char* own
    with nogil:
        for k in range(order.shape[0]):
            e, own = order[k], cell(y, k, 0)
            valid = 0 <= e < count and not seen[e]
            if not valid:
                break
            seen[e] = True
            y.loops.add_clipped(&costs[edges.heads[e], 0], own, own, n, edges.radii[e], 1)
            y.loops.add_clipped(&costs[edges.tails[e], 0], own, own, n, edges.radii[e], -1)
    return valid
