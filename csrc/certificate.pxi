# The float64 passes behind the two bounds.

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY
from libc.string cimport memset

cdef enum:
    # Column-wise passes give a thread strips this wide: a page of each row.
    STRIP = 512


def row_minima(const double[:, ::1] costs, const double[::1] v, double[::1] out, int workers):
    """Set ``out[i] = min(costs[i] - v)``."""
    cdef int64_t i
    for i in prange(out.shape[0], nogil=True, num_threads=workers, schedule="static"):
        out[i] = wide.least_difference(&costs[i, 0], &v[0], v.shape[0])


cdef inline void lower(double* out, const double* row, double u, int64_t n) noexcept nogil:
    cdef int64_t j
    for j in range(n):
        out[j] = row[j] - u if row[j] - u < out[j] else out[j]


def column_minima(
    const double[:, ::1] costs, const double[::1] u, double[::1] out, int workers
):
    """Set ``out[j] = min(costs[:, j] - u)``."""
    cdef int64_t i, j, n = out.shape[0]
    out[:] = INFINITY
    for j in prange(0, n, STRIP, nogil=True, num_threads=workers, schedule="static"):
        for i in range(u.shape[0]):
            lower(&out[j], &costs[i, j], u[i], min(STRIP, n - j))


def reduce_costs(
    const double[:, ::1] costs, const double[::1] r, const double[::1] c, double factor,
    double[:, ::1] out, int workers
):
    """Set ``out = (costs - r - c) * factor``."""
    cdef int64_t i, j
    for i in prange(r.shape[0], nogil=True, num_threads=workers, schedule="static"):
        for j in range(c.shape[0]):
            out[i, j] = (costs[i, j] - r[i] - c[j]) * factor


cdef inline double row_cost(
    const double* plan, const double* costs, double r, const double* c, int64_t n
) noexcept nogil:
    cdef double total = 0, cost
    cdef int64_t j
    for j in range(n):
        cost = costs[j] - r - c[j]
        if cost < INFINITY or plan[j] != 0:
            total += plan[j] * cost
    return total


def row_costs(
    const double[:, ::1] plan, const double[:, ::1] costs, const double[::1] r,
    const double[::1] c, double[::1] out, int workers
):
    """Set `out` to the row sums of ``plan * (costs - r - c)``, where 0 * inf is 0."""
    cdef int64_t i
    for i in prange(r.shape[0], nogil=True, num_threads=workers, schedule="static"):
        out[i] = row_cost(&plan[i, 0], &costs[i, 0], r[i], &c[0], c.shape[0])


cdef inline void gather(
    double* out, int64_t n, Rows memory, const double* radii, const int64_t* ends,
    int64_t count
) noexcept nogil:
    """Add the memories at one vertex. End `e` is edge e's head, E + e its tail."""
    cdef int64_t i, e
    for i in range(count):
        e = ends[i] % memory.count
        memory.loops.add_clipped(out, cell(memory, e, 0), n, radii[e], 1 if e == ends[i] else -1)


def add_row_duals(double[:, ::1] costs, memory, graph, int workers):
    """Add each edge's memory, clipped to its ball, to one row and take it from the other."""
    cdef const int64_t[::1] starts = graph.incidence[0], ends = graph.incidence[1]
    cdef const double[::1] radii = graph.weights
    cdef Rows y = rows_of(memory)
    cdef int64_t i
    for i in prange(
        costs.shape[0], nogil=True, num_threads=workers, schedule="dynamic", chunksize=8
    ):
        gather(
            &costs[i, 0], costs.shape[1], y, &radii[0], &ends[0] + starts[i],
            starts[i + 1] - starts[i],
        )


def add_column_duals(double[:, ::1] costs, memory, graph, double[:, :, ::1] scratch):
    """`add_row_duals` for columns. `scratch` holds a panel of columns for each worker."""
    cdef const int64_t[::1] starts = graph.incidence[0], ends = graph.incidence[1]
    cdef const double[::1] radii = graph.weights
    cdef Rows y = rows_of(memory)
    cdef int64_t m = costs.shape[0], n = costs.shape[1], panel = scratch.shape[1]
    cdef int64_t block, first, width, i, j, own
    cdef int workers = scratch.shape[0]
    for block in prange(
        (n + panel - 1) // panel, nogil=True, num_threads=workers, schedule="dynamic"
    ):
        own = threadid()
        first = block * panel
        width = min(panel, n - first)
        memset(&scratch[own, 0, 0], 0, width * m * sizeof(double))
        for j in range(width):
            gather(
                &scratch[own, j, 0], m, y, &radii[0], &ends[0] + starts[first + j],
                starts[first + j + 1] - starts[first + j],
            )
        for i in range(m):
            for j in range(width):
                costs[i, first + j] += scratch[own, j, i]


def row_distances(
    const double[:, ::1] plan, const int64_t[::1] heads, const int64_t[::1] tails,
    double[::1] out, int workers
):
    """Set `out` to the squared distances between pairs of rows."""
    cdef int64_t e
    for e in prange(out.shape[0], nogil=True, num_threads=workers, schedule="static"):
        out[e] = wide.squared_distance(&plan[heads[e], 0], &plan[tails[e], 0], plan.shape[1])


def transpose(const double[:, ::1] source, double[:, ::1] out, int workers):
    """Set ``out = source.T``."""
    cdef int64_t m = source.shape[0], n = source.shape[1], first, i, j
    for first in prange(0, n, SON_LANES, nogil=True, num_threads=workers, schedule="static"):
        for i in range(m):
            for j in range(first, min(first + SON_LANES, n)):
                out[j, i] = source[i, j]
