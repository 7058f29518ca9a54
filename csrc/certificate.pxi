# The objective of a rounded plan, in float64.

from cython.parallel cimport prange
from libc.math cimport INFINITY, sqrt

import numpy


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


cdef double linear_cost(const Problem* p, double* spare, const double* plan) noexcept nogil:
    """In the user's units, without the offsets. 0 * inf is 0."""
    cdef int64_t i, m = p.sides[0].count, n = p.sides[1].count
    for i in prange(m, num_threads=p.workers, schedule="static"):
        spare[i] = row_cost(plan + i * n, p.M + i * n, p.sides[0].offsets[i], p.sides[1].offsets, n)
    return pairwise_sum(spare, m)


def plan_cost(const double[:, ::1] M, const double[:, ::1] plan, int workers):
    """``<plan, M>``."""
    cdef int64_t i, m = M.shape[0], n = M.shape[1]
    cdef double[::1] zeros = numpy.zeros(n), rows = numpy.empty(m)
    for i in prange(m, nogil=True, num_threads=workers, schedule="static"):
        rows[i] = row_cost(&plan[i, 0], &M[i, 0], 0, &zeros[0], n)
    return pairwise_sum(&rows[0], m)


cdef void add_squares(const Side* side, const int64_t* label, Matrix x, double* out) noexcept nogil:
    """For each edge between two groups, add the squared distance between its rows of `x`."""
    cdef int64_t e
    for e in prange(side.edge_count, num_threads=x.workers, schedule="static", chunksize=256):
        if label[side.heads[e]] != label[side.tails[e]]:
            out[e] = out[e] + loops64.squared_distance(
                row_of(x, side.heads[e]), row_of(x, side.tails[e]), x.n
            )


cdef void transpose_groups(Matrix plan, Groups* rows, int64_t first, Matrix out) noexcept nogil:
    """One row of each group from `first` on, weighted to count for all its members."""
    cdef int64_t start, g, j
    cdef double weight
    cdef const double* row
    for start in prange(0, plan.n, SON_LANES, num_threads=plan.workers, schedule="static"):
        for g in range(out.n):
            row, weight = row_of(plan, rows.first[first + g]), sqrt(rows.size[first + g])
            for j in range(start, min(start + SON_LANES, plan.n)):
                out.data[j * out.n + g] = weight * row[j]


cdef void measure_edges(const Problem* p, Scratch* s, int axis, Matrix plan) noexcept nogil:
    """Set `s.squares` to the edges' squared lengths."""
    cdef const Side* side = &p.sides[axis]
    cdef const int64_t* label = s.groups[axis].label
    cdef int64_t first = 0, height
    cdef Matrix columns
    fill(s.squares, 0, side.edge_count)
    if axis == 0:
        add_squares(side, label, plan, s.squares)
    while axis == 1 and side.edge_count and first < s.groups[0].count:
        height = min(transposed_rows(plan.m, plan.n), s.groups[0].count - first)
        columns = Matrix(s.panel, plan.n, height, height, p.workers)
        transpose_groups(plan, &s.groups[0], first, columns)
        add_squares(side, label, columns, s.squares)
        first += height


cdef double edge_penalty(const Problem* p, Scratch* s, int axis, Matrix plan) noexcept nogil:
    """What the edges of one side charge."""
    cdef const Side* side = &p.sides[axis]
    cdef int64_t e
    measure_edges(p, s, axis, plan)
    for e in range(side.edge_count):
        s.squares[e] = side.radii[e] * sqrt(s.squares[e])
    return pairwise_sum(s.squares, side.edge_count)


cdef class Evaluator(Views):
    """Rounds and evaluates plans, with the ends of the `fused` edges held equal."""

    def __init__(self, problem, fused, int workers):
        cdef unsigned char[::1] mask
        cdef int axis
        Views.__init__(self, problem, workers)
        for axis in range(2):
            mask = None if fused is None else fused[axis].view("u1")
            find_groups(
                &self.p.sides[axis], NULL if mask is None else &mask[0], &self.s.groups[axis]
            )

    @property
    def group_counts(self):
        return self.s.groups[0].count, self.s.groups[1].count

    def round(self, iterate, double[:, ::1] plan):
        """Set `plan` near `iterate`, which may be padded. False if no plan is feasible."""
        cdef Rows x = rows_of(iterate)
        cdef bint feasible
        with nogil:
            feasible = round_to_plan(&self.p, &self.s, x, &plan[0, 0])
        return feasible

    def objective(self, const double[:, ::1] plan):
        """The cost and the edges' penalty, of a plan that is even on the groups."""
        cdef Matrix x = shaped(&self.p, &plan[0, 0])
        cdef double value
        with nogil:
            value = linear_cost(&self.p, self.s.vectors, x.data) / self.p.scale
            value += edge_penalty(&self.p, &self.s, 0, x)
            value += edge_penalty(&self.p, &self.s, 1, x)
        return value
