# The parts of a Newton step on both potentials. A vector holds the m rows, then the n columns.

from cython cimport floating
from cython.parallel cimport prange

import numpy


cdef inline int64_t count_positive(const floating* row, int64_t n) noexcept nogil:
    cdef int64_t j, count = 0
    for j in range(n):
        count += row[j] > 0
    return count


cdef inline void list_positive(const floating* row, int32_t* out, int64_t count) noexcept nogil:
    cdef int64_t j = 0, k = 0
    while k < count:
        out[k] = <int32_t>j
        k += row[j] > 0
        j += 1


def list_support(const floating[:, ::1] state, int64_t m, int64_t n, int workers):
    """The positive cells in CSR form, as starts and columns, and their sums on each line."""
    cdef int64_t[::1] starts = numpy.zeros(m + 1, numpy.int64)
    cdef double[::1] sums = numpy.zeros(m + n)
    cdef int64_t i, k
    for i in prange(m, nogil=True, num_threads=workers, schedule="static"):
        starts[i + 1] = count_positive(&state[i, 0], n)
    for i in range(m):
        starts[i + 1] += starts[i]
    cdef int32_t[::1] columns = numpy.empty(starts[m] + 1, numpy.int32)
    with nogil:
        for i in prange(m, num_threads=workers, schedule="static"):
            list_positive(&state[i, 0], &columns[starts[i]], starts[i + 1] - starts[i])
        for i in range(m):
            for k in range(starts[i], starts[i + 1]):
                sums[i] += state[i, columns[k]]
                sums[m + columns[k]] += state[i, columns[k]]
    return numpy.asarray(starts), numpy.asarray(columns)[:starts[m]], numpy.asarray(sums)


cdef void multiply_on_support(
    const int64_t[::1] starts, const int32_t[::1] columns, const double[::1] diagonal,
    const double[::1] x, double[::1] out
) noexcept nogil:
    cdef int64_t i, k, m = starts.shape[0] - 1
    cdef double total, own
    for i in range(x.shape[0]):
        out[i] = diagonal[i] * x[i]
    for i in range(m):
        total, own = 0, x[i]
        for k in range(starts[i], starts[i + 1]):
            total += x[m + columns[k]]
            out[m + columns[k]] += own
        out[i] += total


def solve_on_support(
    const int64_t[::1] starts, const int32_t[::1] columns, const double[::1] damping,
    const double[::1] wanted, int64_t iterations, double tolerance
):
    """Shifts x of the lines, by preconditioned conjugate gradients from 0.

    Adding ``x[i] + x[m + j]`` to each listed cell changes the lines' sums by
    ``wanted - damping * x``.
    """
    cdef int64_t i, k, m = starts.shape[0] - 1, size = wanted.shape[0]
    cdef double[::1] diagonal = numpy.array(damping), residual = numpy.array(wanted)
    cdef double[::1] x = numpy.zeros(size), direction = numpy.zeros(size), image = numpy.empty(size)
    cdef double square, last = 1, enough = 0, length
    with nogil:
        for i in range(m):
            diagonal[i] += starts[i + 1] - starts[i]
        for k in range(columns.shape[0]):
            diagonal[m + columns[k]] += 1
        for k in range(iterations):
            square = 0
            for i in range(size):
                square += residual[i] * residual[i] / diagonal[i]
            if k == 0:
                enough = tolerance * tolerance * square
            if square <= enough:
                break
            for i in range(size):
                direction[i] = residual[i] / diagonal[i] + square / last * direction[i]
            multiply_on_support(starts, columns, diagonal, direction, image)
            length, last = square / wide.dot(&direction[0], &image[0], size), square
            for i in range(size):
                x[i] += length * direction[i]
                residual[i] -= length * image[i]
    return numpy.asarray(x)


cdef inline double row_slope(
    const floating* row, double own, const double* others, int64_t n
) noexcept nogil:
    cdef double total = 0, shift
    cdef int64_t j
    for j in range(n):
        shift = own + others[j]
        if row[j] + shift > 0:
            total += (row[j] + shift) * shift
    return total


def shifted_slope(
    const floating[:, ::1] state, const double[::1] rows, const double[::1] columns, int workers
):
    """``<max(state + D, 0), D>``, where D is the outer sum of `rows` and `columns`."""
    cdef double[::1] slopes = numpy.empty(rows.shape[0])
    cdef int64_t i
    for i in prange(rows.shape[0], nogil=True, num_threads=workers, schedule="static"):
        slopes[i] = row_slope(&state[i, 0], rows[i], &columns[0], columns.shape[0])
    return pairwise_sum(&slopes[0], slopes.shape[0])


cdef inline void shift_row(
    floating* row, double own, const double* others, int64_t n
) noexcept nogil:
    cdef int64_t j
    for j in range(n):
        row[j] += <floating>(own + others[j])


def shift_lines(
    floating[:, ::1] state, const double[::1] rows, const double[::1] columns, int workers
):
    """Add the outer sum of `rows` and `columns` to `state`, leaving the padding alone."""
    cdef int64_t i
    for i in prange(rows.shape[0], nogil=True, num_threads=workers, schedule="static"):
        shift_row(&state[i, 0], rows[i], &columns[0], columns.shape[0])
