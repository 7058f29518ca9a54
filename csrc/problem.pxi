# A ``_solver.problem.Problem`` as a struct, with the scratch that its certificate needs.

from cython.parallel cimport prange
from libc.math cimport sqrt

import numpy

cdef enum:
    CACHE_LINE = 64
    # Columns whose edge duals are gathered at a time: a few cache lines of each row.
    PANEL = 24
    # Cells transposed at a time for the distances between columns, in at least so many rows.
    TRANSPOSED_CELLS = 1 << 20
    TRANSPOSED_ROWS = 256


cdef struct Side:
    int64_t count
    const double* masses
    const double* offsets
    bint exact
    int64_t edge_count
    const int64_t* heads
    const int64_t* tails
    const double* radii


cdef struct Problem:
    Side[2] sides  # the rows, and the columns
    const double* M
    const unsigned char* costly  # or NULL
    double scale
    int workers


cdef struct Groups:
    # A partition of the rows or the columns, numbered in the order of their first members.
    int64_t count
    int64_t* label  # of each member
    int64_t* following  # each member's next fellow, or -1
    int64_t* first  # of each group
    double* size


cdef struct Scratch:
    Groups[2] groups
    int64_t* indices
    double* vectors  # five, as long as both sides together
    double* squares
    double* panel
    unsigned char* open


cdef Side side_of(side) except *:
    graph = side.graph
    cdef const double[::1] masses = side.masses, offsets = side.offsets, radii = graph.weights
    cdef const int64_t[::1] heads = graph.heads, tails = graph.tails
    return Side(
        masses.shape[0], &masses[0], &offsets[0], side.exact, radii.shape[0], &heads[0],
        &tails[0], &radii[0],
    )


cdef Problem problem_of(given, int workers) except *:
    """It points into the arrays of `given`."""
    cdef const unsigned char[:, ::1] costly
    cdef Problem p
    p.sides[0], p.sides[1] = side_of(given.rows), side_of(given.columns)
    p.M, p.costly, p.scale = matrix_of(given.M, workers).data, NULL, given.scale
    p.workers = workers
    if given.costly is not None:
        costly = given.costly.view("u1")
        p.costly = &costly[0, 0]
    return p


cdef inline Matrix shaped(const Problem* p, const double* data) noexcept nogil:
    return Matrix(<double*>data, p.sides[0].count, p.sides[1].count, p.sides[1].count, p.workers)


cdef inline int64_t transposed_rows(int64_t m, int64_t n) noexcept nogil:
    return min(m, max(TRANSPOSED_CELLS // n, TRANSPOSED_ROWS))


cdef void* reserve(list owner, int64_t size) except NULL:
    """Aligned bytes that last as long as `owner`. Pages that are never touched take no memory."""
    cdef char[::1] block = numpy.empty(size + CACHE_LINE, numpy.int8)
    owner.append(block)
    return &block[-<size_t>&block[0] % CACHE_LINE]


cdef Scratch scratch_for(list owner, int64_t m, int64_t n, int64_t edges, int workers) except *:
    """For at most so many `edges` on either side."""
    cdef int64_t both = m + n, panel = max(transposed_rows(m, n) * n, workers * PANEL * m)
    cdef int64_t* ints = <int64_t*>reserve(owner, 8 * (6 * both + 2 * edges))
    cdef double* reals = <double*>reserve(owner, 8 * (6 * both + edges + panel) + m * n)
    cdef Scratch s
    s.groups[0] = Groups(0, ints, ints + both, ints + 2 * both, reals)
    s.groups[1] = Groups(0, ints + m, ints + both + m, ints + 2 * both + m, reals + m)
    s.indices, s.vectors, s.squares = ints + 3 * both, reals + both, reals + 6 * both
    s.panel = s.squares + edges
    s.open = <unsigned char*>(s.panel + panel)
    return s


cdef class Views:
    """Both structs, for one call from Python."""

    cdef Problem p
    cdef Scratch s
    cdef list owner

    def __init__(self, problem, int workers):
        self.owner, self.p = [problem], problem_of(problem, workers)
        cdef Side* sides = self.p.sides
        self.s = scratch_for(
            self.owner, sides[0].count, sides[1].count,
            max(sides[0].edge_count, sides[1].edge_count), self.p.workers,
        )


cdef void scale_costs(const Problem* p, double* out) noexcept nogil:
    cdef const double* r = p.sides[0].offsets
    cdef const double* c = p.sides[1].offsets
    cdef const double* M = p.M
    cdef int64_t i, j, n = p.sides[1].count
    cdef double factor = 1 / p.scale
    for i in prange(p.sides[0].count, num_threads=p.workers, schedule="static"):
        for j in range(n):
            out[i * n + j] = (M[i * n + j] - r[i] - c[j]) * factor


def scaled_costs(problem, double[:, ::1] out, int workers):
    """Set `out` to the costs without their offsets, in units of the scale."""
    cdef Problem p = problem_of(problem, workers)
    with nogil:
        scale_costs(&p, &out[0, 0])


cdef double step_unit(const Side* sides) noexcept nogil:
    cdef double size = 1, gradient = 1, total, norm
    cdef const Side* side
    cdef int64_t axis, e
    for axis in range(2):
        side = &sides[axis]
        total = pairwise_sum(side.masses, side.count)
        norm = sqrt(loops64.dot(side.masses, side.masses, side.count) / side.count)
        size *= norm / total if norm else 1.0 / side.count
        # Rows of unequal mass never fuse, so their edges add their whole weight to the gradient.
        total = 0
        for e in range(side.edge_count if side.exact else 0):
            total += side.radii[e] * abs(side.masses[side.heads[e]] - side.masses[side.tails[e]])
        gradient += total / sqrt(sides[1 - axis].count)
    return size / gradient


def unit_step(rows, columns):
    """The step at which the gradient that the problem needs moves a cell by its own size."""
    cdef Side[2] sides = [side_of(rows), side_of(columns)]
    return step_unit(sides)
