# A whole solve of a small balanced problem, epochs and certificate, without the GIL.
#
# It follows methods/accelerated.py without its rule, and certificate.py and rounding.py where
# every cell is open and every mass positive.

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset


cdef struct SmallSide:
    int64_t count  # of its lines
    int64_t length
    const double* masses
    double* potential
    double* bound_potential
    int64_t* group
    Edges edges
    int64_t* order
    Rows memory
    Rows state


cdef SmallSide small_side(lines, state, int64_t length) except *:
    graph = lines.side.graph
    cdef const double[::1] masses = lines.side.masses, radii = graph.weights
    cdef double[::1] potential = lines.potential, bound_potential = lines.bound_potential
    cdef const int64_t[::1] heads = graph.heads, tails = graph.tails
    cdef int64_t[::1] group = lines.group, order = lines.order
    cdef unsigned char[::1] fused = lines.fused
    return SmallSide(
        masses.shape[0], length, &masses[0], &potential[0], &bound_potential[0], &group[0],
        Edges(&heads[0], &tails[0], &radii[0], &fused[0]), &order[0], rows_of(lines.memory),
        rows_of(state),
    )


cdef void half_epoch(
    SmallSide* side, Rows other, char* scratch, double step, uint64_t seed
) noexcept nogil:
    """Sweep and project one side, and transpose its state into `other`.

    A `seed` of 0 keeps the order of the edges.
    """
    cdef Rows p = side.state
    cdef int64_t i, j
    sweep_lane(
        p, side.memory, side.edges, side.order, side.memory.count, step, seed, seed != 0, scratch
    )
    for i in range(side.count):
        side.potential[i] -= p.loops.project(
            cell(p, i, 0), NULL, p.length, side.masses[i], 0
        ) / step
    for i in range(p.count // SON_LANES):
        for j in range(p.length // SON_LANES):
            p.loops.transpose_tile(
                cell(p, i * SON_LANES, j * SON_LANES), p.length,
                cell(other, j * SON_LANES, i * SON_LANES), other.length,
            )


cdef void flip(const double* source, double* out, int64_t m, int64_t n) noexcept nogil:
    cdef int64_t i, j
    for i in range(m):
        for j in range(n):
            out[j * m + i] = source[i * n + j]


cdef void add_pulls(SmallSide* side, double* lines) noexcept nogil:
    cdef Rows y = side.memory
    cdef Edges edges = side.edges
    cdef int64_t e, n = side.length
    for e in range(y.count):
        y.loops.add_clipped(lines + edges.heads[e] * n, cell(y, e, 0), n, edges.radii[e], 1)
        y.loops.add_clipped(lines + edges.tails[e] * n, cell(y, e, 0), n, edges.radii[e], -1)


cdef double transform(SmallSide* side, const double* lines, const double* theirs) noexcept nogil:
    """Set the side's potential to the c-transform of the other's; return its dual value."""
    cdef double value = 0
    cdef int64_t i, n = side.length
    for i in range(side.count):
        side.bound_potential[i] = wide.least_difference(lines + i * n, theirs, n)
        value += side.masses[i] * side.bound_potential[i]
    return value


cdef inline int64_t leader(int64_t* group, int64_t i) noexcept nogil:
    while group[i] != i:
        group[i] = group[group[i]]
        i = group[i]
    return i


cdef bint find_groups(SmallSide* side, bint guess) noexcept nogil:
    """Name each line's group by its first member. True if any has several."""
    cdef int64_t e, i, j
    cdef bint joined = False
    for i in range(side.count):
        side.group[i] = i
    for e in range(side.memory.count if guess else 0):
        i, j = side.edges.heads[e], side.edges.tails[e]
        if side.edges.fused[e] and side.masses[i] == side.masses[j]:
            i, j = leader(side.group, i), leader(side.group, j)
            side.group[max(i, j)] = min(i, j)
            joined = True
    for i in range(side.count):
        side.group[i] = leader(side.group, i)
    return joined


cdef void average_groups(SmallSide* side, double* lines, double* sizes) noexcept nogil:
    cdef int64_t i, j, n = side.length
    for i in range(side.count):
        sizes[i] = 1
        if side.group[i] != i:
            add_multiple(lines + side.group[i] * n, lines + i * n, 1, n)
            sizes[side.group[i]] += 1
    for i in range(side.count):
        if side.group[i] != i:
            memcpy(lines + i * n, lines + side.group[i] * n, n * sizeof(double))
        elif sizes[i] > 1:
            for j in range(n):
                lines[i * n + j] /= sizes[i]


cdef double penalty(SmallSide* side, const double* lines) noexcept nogil:
    cdef double value = 0
    cdef Edges edges = side.edges
    cdef int64_t e, n = side.length
    for e in range(side.memory.count):
        value += edges.radii[e] * sqrt(
            wide.squared_distance(lines + edges.heads[e] * n, lines + edges.tails[e] * n, n)
        )
    return value


cdef void meet_marginals(
    Network* net, unsigned char* open_cells, const double* a, const double* b
) noexcept nogil:
    """Rescale to just under the marginals, and route the rest, through cells with mass first."""
    cdef int64_t m = net.m, n = net.n, i, j, turn
    cdef double* plan = net.plan
    cdef double* held = net.lack + m
    cdef double total, factor
    for j in range(n):
        held[j] = 1
    for turn in range(4):
        for i in range(m):
            for j in range(n):
                plan[i * n + j] *= held[j]
        for j in range(n):
            held[j] = 1
        for i in range(m):
            total = wide.dot(plan + i * n, held, n)
            factor = a[i] / total if total > 1e-30 * a[i] else 0
            factor = min(factor, 1) if turn == 3 else factor
            net.lack[i] = a[i] - factor * total
            for j in range(n):
                plan[i * n + j] *= factor
        memset(held, 0, n * sizeof(double))
        for i in range(m):
            add_multiple(held, plan + i * n, 1, n)
        for j in range(n):
            if turn == 3:
                held[j] = b[j] - held[j]
            else:
                held[j] = b[j] / held[j] if held[j] > 1e-30 * b[j] else 0
    for i in range(m + n):
        if net.lack[i] <= 4 * DBL_EPSILON * (a[i] if i < m else b[i - m]):
            net.lack[i] = 0
    for turn in range(2):
        for i in range(m * n):
            open_cells[i] = turn or plan[i] > 0
        while find_levels(net):
            push_along_levels(net)


cdef class SmallSolve:
    """Views of the arrays of a ``_solver.small.Small``, which must outlive this."""

    cdef SmallSide rows, columns
    cdef Rows centre, last
    cdef const double[:, ::1] costs
    cdef double[:, :, ::1] sheets
    cdef double[::1] lack
    cdef float[::1] spare
    cdef int64_t[:, ::1] scratch
    cdef unsigned char[::1] open_cells

    def __init__(self, owner):
        self.costs, self.sheets, self.lack = owner.costs, owner.sheets, owner.lack
        self.scratch, self.open_cells, self.spare = owner.scratch, owner.open_cells, owner.spare
        self.rows = small_side(owner.rows, owner.working, self.costs.shape[1])
        self.columns = small_side(owner.columns, owner.turned, self.costs.shape[0])
        self.centre, self.last = rows_of(owner.centre), rows_of(owner.last)

    cdef double lower_bound(self, double step) noexcept nogil:
        """This also rebuilds the state, which sheds its rounding errors."""
        cdef int64_t m = self.rows.count, n = self.columns.count, i
        cdef double* lines = &self.sheets[0, 0, 0]
        cdef double* turned = &self.sheets[1, 0, 0]
        cdef double value
        flip(&self.costs[0, 0], turned, m, n)
        add_pulls(&self.columns, turned)
        flip(turned, lines, n, m)
        add_pulls(&self.rows, lines)
        flip(lines, turned, m, n)
        for i in range(m):
            self.centre.loops.rebuild(
                cell(self.rows.state, i, 0), cell(self.centre, i, 0), lines + i * n,
                self.columns.potential, n, self.rows.potential[i], step,
            )
        value = transform(&self.columns, turned, self.rows.potential)
        return value + transform(&self.rows, lines, self.columns.bound_potential)

    cdef void average(self, double* lines, double* turned) noexcept nogil:
        average_groups(&self.rows, lines, &self.lack[0])
        flip(lines, turned, self.rows.count, self.columns.count)
        average_groups(&self.columns, turned, &self.lack[0])
        flip(turned, lines, self.columns.count, self.rows.count)

    cdef double rounded_value(self) noexcept nogil:
        """Round the last plan into the first sheet, with the groups made equal."""
        cdef int64_t m = self.rows.count, n = self.columns.count, i
        cdef double* lines = &self.sheets[0, 0, 0]
        cdef double* turned = &self.sheets[1, 0, 0]
        cdef Network net = Network(
            m, n, lines, &self.open_cells[0], &self.lack[0], &self.scratch[0, 0],
            &self.scratch[1, 0], &self.scratch[2, 0],
        )
        for i in range(m):
            self.last.loops.widen(cell(self.last, i, 0), lines + i * n, n)
        self.average(lines, turned)
        meet_marginals(&net, &self.open_cells[0], self.rows.masses, self.columns.masses)
        self.average(lines, turned)
        return (
            wide.dot(lines, &self.costs[0, 0], m * n) + penalty(&self.rows, lines)
            + penalty(&self.columns, turned)
        )

    def advance(
        self, const double[::1] steps, const double[::1] shares, uint64_t seed, double best,
        double tol
    ):
        """Run and certify. Return the lower bound, and the least of `best` and the new values.

        Each epoch has a share of momentum and a step; `steps` ends with that of the next run. A
        better plan is left in the third sheet.
        """
        cdef Rows p = self.rows.state
        cdef double bound, value
        cdef bint guess = True
        cdef char* scratch = <char*>&self.spare[0]
        cdef int64_t k
        with nogil:
            for k in range(shares.shape[0]):
                half_epoch(&self.rows, self.columns.state, scratch, steps[k], seed)
                half_epoch(&self.columns, p, scratch, steps[k], seed // 2)
                p.loops.overshoot(
                    p.data, self.centre.data, self.last.data, p.count * p.length, shares[k],
                    steps[k + 1] / steps[k],
                )
                seed = 0
            bound = self.lower_bound(steps[shares.shape[0]])
            while True:
                guess = find_groups(&self.rows, guess) | find_groups(&self.columns, guess)
                value = self.rounded_value()
                if value < best:
                    best = value
                    memcpy(
                        &self.sheets[2, 0, 0], &self.sheets[0, 0, 0],
                        self.rows.count * self.columns.count * sizeof(double),
                    )
                if not guess or fabs(best - bound) <= tol * best:
                    break
                guess = False
        return bound, best
