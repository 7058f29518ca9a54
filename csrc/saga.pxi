# The published update (method="saga"), in its just-in-time form.
#
# A term's memory is stored less its share of the linear cost. The share then cancels
# in the proximal step, and the cost appears only in `total`, the sum of all memories.

from libc.math cimport sqrt


cdef class SagaSide:
    """The row terms or the column terms: views of one side's arrays."""

    cdef double[:, :] plan, total
    cdef const unsigned char[:, :] closed
    cdef double[:, :, ::1] pair_memory
    cdef double[:, ::1] marginal_memory
    cdef const int64_t[::1] heads, tails
    cdef const double[::1] radii, masses, own_terms, cross_terms
    cdef double[::1] potential, row, state
    cdef unsigned char[::1] fused
    cdef double softness

    def __init__(self, side, terms, plan, total, closed, cross_terms):
        self.plan, self.total, self.closed = plan, total, closed
        self.heads, self.tails = side.graph.heads, side.graph.tails
        self.radii = side.graph.weights
        self.masses, self.softness = side.masses, side.marginal.softness
        self.pair_memory, self.marginal_memory = terms.pair_memory, terms.marginal_memory
        self.potential, self.fused = terms.potential, terms.fused
        self.row, self.state = terms.scratch
        self.own_terms, self.cross_terms = terms.count, cross_terms

    cdef inline void move(
        self, int64_t i, int64_t j, double* memory, double new, Rates rates
    ) noexcept nogil:
        """Put `new` in a cell, and update the memory of the term that chose it."""
        cdef double change = (
            rates.rho * (self.plan[i, j] - new) / rates.step
            - rates.alpha / (self.own_terms[i] + self.cross_terms[j]) * self.total[i, j]
        )
        memory[j] += change
        self.total[i, j] += change
        self.plan[i, j] = new

    cdef void pair_term(self, int64_t e, Rates rates) noexcept nogil:
        cdef int64_t head = self.heads[e], tail = self.tails[e], j
        cdef double* g_head = &self.pair_memory[0, e, 0]
        cdef double* g_tail = &self.pair_memory[1, e, 0]
        cdef double norm = 0, limit = rates.step * self.radii[e], shrink, p, q
        for j in range(self.plan.shape[1]):
            p = self.plan[head, j] - self.plan[tail, j] + rates.step * (g_head[j] - g_tail[j])
            norm += p * p
        norm = sqrt(norm) / 2
        self.fused[e] = norm < limit
        shrink = 0.5 * limit / norm if norm > limit else 0.5
        for j in range(self.plan.shape[1]):
            p = self.plan[head, j] + rates.step * g_head[j]
            q = self.plan[tail, j] + rates.step * g_tail[j]
            self.move(head, j, g_head, p - shrink * (p - q), rates)
            self.move(tail, j, g_tail, q + shrink * (p - q), rates)

    cdef void marginal_term(self, int64_t i, Rates rates) noexcept nogil:
        cdef double* h = &self.marginal_memory[i, 0]
        cdef int64_t j
        for j in range(self.plan.shape[1]):
            self.row[j] = self.plan[i, j] + rates.step * (h[j] + self.potential[i])
            self.state[j] = SON_CLOSED if self.closed[i, j] else 0
        self.potential[i] -= loops64.project(
            &self.state[0], &self.row[0], self.row.shape[0],
            self.masses[i] - self.softness * self.potential[i], self.softness / rates.step,
        ) / rates.step
        for j in range(self.plan.shape[1]):
            self.move(i, j, h, max(self.state[j], 0), rates)

    cdef inline int64_t size(self) noexcept nogil:
        return self.heads.shape[0] + self.masses.shape[0]

    cdef inline void take(self, int64_t term, Rates rates) noexcept nogil:
        if term < self.heads.shape[0]:
            self.pair_term(term, rates)
        else:
            self.marginal_term(term - self.heads.shape[0], rates)


cdef struct Rates:
    double step
    double rho
    double alpha  # the paper's alpha times K, the number of terms


def saga_steps(
    SagaSide rows, SagaSide columns, const int64_t[::1] terms, double step, double rho,
    double alpha
):
    """Update the given terms in turn: row edges, rows, column edges, columns."""
    cdef Rates rates = Rates(step, rho, alpha)
    cdef int64_t t
    with nogil:
        for t in range(terms.shape[0]):
            if terms[t] < rows.size():
                rows.take(terms[t], rates)
            else:
                columns.take(terms[t] - rows.size(), rates)
