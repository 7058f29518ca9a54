# The passes that turn an iterate into a feasible plan.

from cython.parallel cimport prange
from libc.math cimport INFINITY


def widen(source, double[:, ::1] plan, int workers):
    """Copy the top left corner of `source`, of either precision, into `plan`."""
    cdef Rows x = rows_of(source)
    cdef int64_t i
    for i in prange(plan.shape[0], nogil=True, num_threads=workers, schedule="static"):
        x.loops.widen(cell(x, i, 0), &plan[i, 0], plan.shape[1])


cdef inline void add_multiple(
    double* out, const double* row, double factor, int64_t n
) noexcept nogil:
    cdef int64_t j
    for j in range(n):
        out[j] += factor * row[j]


def row_sums(const double[:, ::1] plan, const double[::1] y, double[::1] out, int workers):
    """Set ``out = plan @ y``."""
    cdef int64_t i
    for i in prange(out.shape[0], nogil=True, num_threads=workers, schedule="static"):
        out[i] = wide.dot(&plan[i, 0], &y[0], y.shape[0])


def column_sums(const double[:, ::1] plan, const double[::1] x, double[::1] out, int workers):
    """Set ``out = x @ plan``."""
    cdef int64_t i, j, n = out.shape[0]
    out[:] = 0
    for j in prange(0, n, STRIP, nogil=True, num_threads=workers, schedule="static"):
        for i in range(x.shape[0]):
            add_multiple(&out[j], &plan[i, j], x[i], min(STRIP, n - j))


def scale_plan(double[:, ::1] plan, const double[::1] x, const double[::1] y, int workers):
    """Multiply the rows by `x` and the columns by `y`."""
    cdef int64_t i, j
    for i in prange(x.shape[0], nogil=True, num_threads=workers, schedule="static"):
        for j in range(y.shape[0]):
            plan[i, j] = plan[i, j] * x[i] * y[j]


def average_rows(
    double[:, ::1] plan, const int64_t[::1] starts, const int64_t[::1] members, int workers
):
    """Replace the rows of each group, ``members[starts[g]:starts[g + 1]]``, by their mean."""
    cdef int64_t n = plan.shape[1], first, width, g, i, j, lead
    for first in prange(0, n, STRIP, nogil=True, num_threads=workers, schedule="static"):
        width = min(STRIP, n - first)
        for g in range(starts.shape[0] - 1):
            lead = members[starts[g]]
            for i in range(starts[g] + 1, starts[g + 1]):
                add_multiple(&plan[lead, first], &plan[members[i], first], 1, width)
            for j in range(first, first + width):
                plan[lead, j] /= starts[g + 1] - starts[g]
            for i in range(starts[g] + 1, starts[g + 1]):
                wide.widen(&plan[lead, first], &plan[members[i], first], width)


cdef inline void average_entries(
    double* row, const int64_t* members, int64_t count
) noexcept nogil:
    cdef double mean = 0
    cdef int64_t j
    for j in range(count):
        mean += row[members[j]]
    mean /= count
    for j in range(count):
        row[members[j]] = mean


def average_columns(
    double[:, ::1] plan, const int64_t[::1] starts, const int64_t[::1] members, int workers
):
    """`average_rows` for columns."""
    cdef int64_t i, g
    for i in prange(plan.shape[0], nogil=True, num_threads=workers, schedule="static"):
        for g in range(starts.shape[0] - 1):
            average_entries(&plan[i, 0], &members[starts[g]], starts[g + 1] - starts[g])


cdef struct Network:
    # Nodes are the m rows, then the n columns. Mass can be added to any open cell
    # (row to column) and taken from any cell that holds some (column to row).
    int64_t m
    int64_t n
    double* plan
    const unsigned char* open
    double* lack
    int64_t* level
    int64_t* queue
    int64_t* unseen


cdef inline double capacity(Network* net, int64_t start, int64_t end) noexcept nogil:
    if start < net.m:
        return INFINITY if net.open[start * net.n + end - net.m] else 0
    return net.plan[end * net.n + start - net.m]


cdef bint find_levels(Network* net) noexcept nogil:
    """Search breadth first from the rows that lack mass; True if a column in need is met."""
    cdef int64_t size = 0, done = 0, node, other, i, side
    cdef int64_t[2] left = [0, 0]
    cdef bint met = False
    for node in range(net.m + net.n):
        side = node >= net.m
        if not side and net.lack[node] > 0:
            net.level[node] = 0
            net.queue[size] = node
            size += 1
        else:
            net.level[node] = -1
            net.unseen[side * net.m + left[side]] = node
            left[side] += 1
    while done < size:
        node = net.queue[done]
        done += 1
        side = node < net.m
        for i in range(left[side] - 1, -1, -1):
            other = net.unseen[side * net.m + i]
            if capacity(net, node, other) > 0:
                met = met or (side == 1 and net.lack[other] > 0)
                net.level[other] = net.level[node] + 1
                net.queue[size] = other
                size += 1
                left[side] -= 1
                net.unseen[side * net.m + i] = net.unseen[side * net.m + left[side]]
    return met


cdef void augment(Network* net, const int64_t* path, int64_t last) noexcept nogil:
    cdef double flow = min(net.lack[path[0]], net.lack[path[last]])
    cdef int64_t i
    for i in range(last):
        flow = min(flow, capacity(net, path[i], path[i + 1]))
    net.lack[path[0]] -= flow
    net.lack[path[last]] -= flow
    for i in range(last):
        if path[i] < net.m:
            net.plan[path[i] * net.n + path[i + 1] - net.m] += flow
        else:
            net.plan[path[i + 1] * net.n + path[i] - net.m] -= flow


cdef inline int64_t next_step(Network* net, int64_t node, int64_t other) noexcept nogil:
    """The first node from `other` on that is a level deeper and in reach, or -1."""
    cdef int64_t end = net.m + net.n if node < net.m else net.m
    while other < end:
        if net.level[other] == net.level[node] + 1 and capacity(net, node, other) > 0:
            return other
        other += 1
    return -1


cdef void push_along_levels(Network* net) noexcept nogil:
    cdef int64_t* path = net.queue
    cdef int64_t* cursor = net.unseen
    cdef int64_t source, depth, node
    for node in range(net.m + net.n):
        cursor[node] = net.m if node < net.m else 0
    for source in range(net.m):
        path[0] = source
        depth = 0
        while depth >= 0 and net.lack[source] > 0:
            node = path[depth]
            if node >= net.m and net.lack[node] > 0:
                augment(net, path, depth)
                depth = 0
                continue
            cursor[node] = next_step(net, node, cursor[node])
            if cursor[node] < 0:
                net.level[node] = -1
                depth -= 1
            else:
                depth += 1
                path[depth] = cursor[node]


def route(
    double[:, ::1] plan, const unsigned char[:, ::1] open_cells, double[::1] lack,
    int64_t[:, ::1] scratch
):
    """Add as much of the lacking mass as the open cells can carry (Dinic's max-flow).

    `lack` lists the rows, then the columns, and is left holding what could not be
    placed. `scratch` has shape (3, m + n).
    """
    cdef Network net = Network(
        plan.shape[0], plan.shape[1], &plan[0, 0], &open_cells[0, 0], &lack[0],
        &scratch[0, 0], &scratch[1, 0], &scratch[2, 0],
    )
    cdef bint more = True
    while more:
        with nogil:
            more = find_levels(&net)
            if more:
                push_along_levels(&net)
        PyErr_CheckSignals()
