# Solve a factored sparse system for many right-hand sides. SuperLU's own solve is several times as
# slow at this, and takes one thread.

from cython cimport floating
from cython.parallel cimport prange

cdef enum:
    # Right-hand sides that a thread takes together.
    SUBSTITUTED = 128


cdef struct Factor:
    # The columns of L below its unit diagonal, and D, for the unknowns in that order.
    int64_t count
    const int64_t* order
    const int64_t* starts
    const int64_t* unknowns
    const double* values
    const double* pivots


cdef inline void take_multiple(
    floating* out, const floating* row, floating factor, int64_t width
) noexcept nogil:
    cdef int64_t j
    for j in range(width):
        out[j] -= factor * row[j]


cdef void substitute_panel(Factor f, floating* x, int64_t stride, int64_t width) noexcept nogil:
    cdef floating* own
    cdef floating reciprocal
    cdef int64_t i, j, k
    for i in range(f.count):
        own = x + f.order[i] * stride
        for k in range(f.starts[i], f.starts[i + 1]):
            take_multiple(x + f.unknowns[k] * stride, own, <floating>f.values[k], width)
    for i in range(f.count - 1, -1, -1):
        own, reciprocal = x + f.order[i] * stride, 1 / f.pivots[i]
        for j in range(width):
            own[j] *= reciprocal
        for k in range(f.starts[i], f.starts[i + 1]):
            take_multiple(own, x + f.unknowns[k] * stride, <floating>f.values[k], width)


def substitute(
    floating[:, ::1] x, const int64_t[::1] order, const int64_t[::1] starts,
    const int64_t[::1] unknowns, const double[::1] values, const double[::1] pivots, int workers
):
    """Replace `x` by the solution for the matrix L D L'. `Factor` describes the arguments."""
    cdef Factor f = Factor(x.shape[0], &order[0], &starts[0], &unknowns[0], &values[0], &pivots[0])
    cdef int64_t n = x.shape[1], j, first, last = 0
    while last < n:
        first, last = last, min(last + 4 * workers * SUBSTITUTED, n)
        for j in prange(
            first, last, SUBSTITUTED, nogil=True, num_threads=workers, schedule="dynamic"
        ):
            substitute_panel(f, &x[0, j], n, min(<int64_t>SUBSTITUTED, n - j))
        PyErr_CheckSignals()
