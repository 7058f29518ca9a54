# Groups of fused rows or columns, and the plan between them, whose cells are masses of blocks.
#
# That plan is kept in the top left corner of the whole one's array.

from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY
from libc.string cimport memcpy

import numpy


cdef inline int64_t root(int64_t* parent, int64_t i) noexcept nogil:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


cdef void find_groups(const Side* side, const unsigned char* fused, Groups* out) noexcept nogil:
    """Join the ends of the `fused` edges, if any, where the masses let them be equal."""
    cdef int64_t* label = out.label
    cdef int64_t e, i, j
    for i in range(side.count):
        label[i] = i
    for e in range(side.edge_count if fused else 0):
        i, j = side.heads[e], side.tails[e]
        if fused[e] and (
            not side.exact
            or abs(side.masses[i] - side.masses[j]) <= 4 * DBL_EPSILON * side.masses[i]
        ):
            i, j = root(label, i), root(label, j)
            label[max(i, j)] = min(i, j)
    out.count = 0
    for i in range(side.count):  # a parent comes before its child, and is already renamed
        if label[i] == i:
            label[i], out.first[out.count], out.size[out.count] = out.count, -1, 0
            out.count += 1
        else:
            label[i] = label[label[i]]
    for i in range(side.count - 1, -1, -1):
        out.following[i], out.first[label[i]] = out.first[label[i]], i
        out.size[label[i]] += 1


cdef inline Matrix blocks_of(const Problem* p, const Scratch* s, double* plan) noexcept nogil:
    return Matrix(plan, s.groups[0].count, s.groups[1].count, p.sides[1].count, p.workers)


cdef void add_row(const Problem* p, Rows iterate, int64_t i, double* out) noexcept nogil:
    cdef const float* floats = <float*>cell(iterate, i, 0)
    cdef const double* doubles = <double*>cell(iterate, i, 0)
    cdef int64_t j, n = p.sides[1].count
    cdef bint single = iterate.itemsize == 4
    if single:
        for j in range(n):
            out[j] += floats[j]
    else:
        add_multiple(out, doubles, 1, n)
    for j in range(n if p.costly else 0):
        if p.costly[i * n + j] and (floats[j] if single else doubles[j]) == 0:
            out[j] = -INFINITY  # empties the cell's whole block


cdef void sum_group(
    const Problem* p, const Scratch* s, Rows iterate, int64_t g, double* out
) noexcept nogil:
    cdef const Groups* columns = &s.groups[1]
    cdef int64_t i = s.groups[0].first[g], j, h, n = p.sides[1].count
    fill(out, 0, n)
    while i >= 0:
        add_row(p, iterate, i, out)
        i = s.groups[0].following[i]
    for j in range(n if columns.count < n else 0):
        h = columns.label[j]
        out[h] = out[j] + (0 if columns.first[h] == j else out[h])
    for j in range(columns.count):
        out[j] = out[j] if out[j] > 0 else 0


cdef void sum_blocks(const Problem* p, const Scratch* s, Rows iterate, Matrix out) noexcept nogil:
    cdef int64_t g
    for g in prange(out.m, num_threads=p.workers, schedule="dynamic", chunksize=1 + out.m // 256):
        sum_group(p, s, iterate, g, row_of(out, g))


cdef void spread_blocks(const Problem* p, const Scratch* s, Matrix blocks) noexcept nogil:
    """Share each block's mass evenly among its cells, in place."""
    cdef const int64_t* rows = s.groups[0].label
    cdef const int64_t* columns = s.groups[1].label
    cdef int64_t m = p.sides[0].count, n = p.sides[1].count, i, j
    cdef double* row
    if blocks.m == m and blocks.n == n:
        return
    for i in prange(blocks.m, num_threads=p.workers, schedule="static"):
        row = row_of(blocks, i)
        for j in range(blocks.n):
            row[j] = row[j] / (s.groups[0].size[i] * s.groups[1].size[j])
        for j in range(n - 1, -1, -1):
            row[j] = row[columns[j]]
    for j in prange(0, n, STRIP, num_threads=p.workers, schedule="static"):
        for i in range(m - 1, 0, -1):
            if rows[i] != i:
                memcpy(row_of(blocks, i) + j, row_of(blocks, rows[i]) + j, 8 * min(STRIP, n - j))


def group_labels(side, unsigned char[::1] fused):
    """The group of each sample of a side, with the `fused` edges, if any, joined."""
    cdef Side own = side_of(side)
    cdef int64_t[:, ::1] ints = numpy.empty((3, own.count), numpy.int64)
    cdef double[::1] sizes = numpy.empty(own.count)
    cdef Groups groups = Groups(0, &ints[0, 0], &ints[1, 0], &ints[2, 0], &sizes[0])
    find_groups(&own, NULL if fused is None else &fused[0], &groups)
    return numpy.asarray(ints[0])
