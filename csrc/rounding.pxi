# Turn an iterate into a plan that meets the exact marginals, with fused groups exactly equal.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY
from libc.string cimport memset

cdef enum:
    # Rescalings of rows and columns before routing; on real data more than this gains nothing.
    SCALING_ROUNDS = 3

cdef enum OpenBlocks:
    # Ever wider sets of blocks that may take the lacking mass.
    HOLDING_MASS
    NOT_COSTLY
    NOT_FORBIDDEN


cdef inline double ratio(double wanted, double held) noexcept nogil:
    return wanted / held if held > 1e-30 * wanted else 0


cdef void scale_under_marginals(
    Matrix blocks, const double* a, double* x, double* residual
) noexcept nogil:
    """`a` holds the marginals, `x` is scratch, and `residual` gets what is missing.

    Each lists the rows, then the columns.
    """
    cdef int64_t m = blocks.m, both = m + blocks.n, i
    for i in range(m, both):
        x[i] = a[i] > 0
    row_sums(blocks, x + m, residual)
    for _ in range(SCALING_ROUNDS):
        for i in range(m):
            x[i] = ratio(a[i], residual[i])
        column_sums(blocks, x, residual + m)
        for i in range(m, both):
            x[i] = ratio(a[i], residual[i])
        row_sums(blocks, x + m, residual)
    for i in range(m):
        x[i] = min(x[i], ratio(a[i], residual[i]))
    column_sums(blocks, x, residual + m)
    rescale(blocks, x, x + m)
    for i in range(both):
        residual[i] = a[i] - x[i] * residual[i]
        residual[i] = residual[i] if residual[i] > 4 * DBL_EPSILON * a[i] else 0


cdef void open_blocks(const Problem* p, Scratch* s, Matrix blocks, int kind) noexcept nogil:
    cdef int64_t i, j, n = blocks.stride, width = blocks.n
    cdef unsigned char* mask = s.open
    for i in range(blocks.m):
        if kind == HOLDING_MASS:
            for j in range(i * n, i * n + width):
                mask[j] = blocks.data[j] > 0
        else:
            memset(mask + i * n, 1, width)
    for i in range(p.sides[0].count if p.costly and kind != HOLDING_MASS else 0):
        for j in range(n):
            if p.costly[i * n + j] and (kind == NOT_COSTLY or p.M[i * n + j] == INFINITY):
                mask[s.groups[0].label[i] * n + s.groups[1].label[j]] = 0


cdef int meet_both_marginals(
    const Problem* p, Scratch* s, Matrix blocks, const double* wanted
) except -1 nogil:
    cdef int64_t m = blocks.m, both = m + blocks.n
    cdef double* residual = s.vectors + both
    cdef Network net = Network(
        m, blocks.n, blocks.stride, blocks.data, s.open, residual, s.indices, s.indices + both,
        s.indices + 2 * both,
    )
    cdef int kind
    scale_under_marginals(blocks, wanted, residual + both, residual)
    for kind in range(NOT_FORBIDDEN + 1):
        open_blocks(p, s, blocks, kind)
        maximise_flow(&net)
        if min(pairwise_sum(residual, m), pairwise_sum(residual + m, blocks.n)) <= 32 * DBL_EPSILON:
            return True
    return False


cdef int64_t cheapest(const Problem* p, int axis, int64_t own) noexcept nogil:
    """Where that row or column has its cheapest cell, or -1 if all are forbidden."""
    cdef const Side* other = &p.sides[1 - axis]
    cdef int64_t k, best = -1, n = p.sides[1].count
    cdef double cost, least = INFINITY
    for k in range(other.count):
        cost = p.M[k * n + own if axis else own * n + k] - other.offsets[k]
        if cost < least:
            best, least = k, cost
    return best


cdef bint meet_one_marginal(
    const Problem* p, Scratch* s, Matrix blocks, const double* wanted, int axis
) noexcept nogil:
    """A row or column with no mass to scale takes its cheapest cell."""
    cdef int64_t m = blocks.m, both = m + blocks.n, start = axis * m, g, k
    cdef double* x = s.vectors + both
    fill(x, 1, both)
    if axis:
        column_sums(blocks, x, x + m)
    else:
        row_sums(blocks, x + m, x)
    for g in range(start, start + s.groups[axis].count):
        x[g] = ratio(wanted[g], x[g])
    rescale(blocks, x, x + m)
    for g in range(s.groups[axis].count):
        if x[start + g] == 0 < wanted[start + g]:
            k = cheapest(p, axis, s.groups[axis].first[g])
            if k < 0:
                return False
            k = s.groups[1 - axis].label[k]
            row_of(blocks, k if axis else g)[g if axis else k] = wanted[start + g]
    return True


cdef int round_to_plan(const Problem* p, Scratch* s, Rows iterate, double* plan) except -1 nogil:
    """With the groups in `s`. False if forbidden cells leave no plan."""
    cdef Matrix blocks = blocks_of(p, s, plan)
    cdef double* wanted = s.vectors
    cdef bint soft_rows = not p.sides[0].exact, soft_columns = not p.sides[1].exact
    cdef bint feasible = True
    cdef int64_t axis, g
    sum_blocks(p, s, iterate, blocks)
    for axis in range(2):
        for g in range(s.groups[axis].count):
            wanted[axis * blocks.m + g] = (
                p.sides[axis].masses[s.groups[axis].first[g]] * s.groups[axis].size[g]
            )
    if not (soft_rows or soft_columns):
        feasible = meet_both_marginals(p, s, blocks, wanted)
    elif not (soft_rows and soft_columns):
        feasible = meet_one_marginal(p, s, blocks, wanted, soft_rows)
    spread_blocks(p, s, blocks)
    return feasible
