# Passes over the samples, for the weights of the penalty.

from libc.string cimport memcpy


cdef inline uint64_t mixed(double value, uint64_t column) noexcept nogil:
    """SplitMix64's output for that column, with the value as its seed.

    Zero gives 0, stored or not. A product with the column would let small integers collide.
    """
    cdef uint64_t bits
    if value == 0:
        return 0
    memcpy(&bits, &value, 8)
    bits += (column + 1) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


def hash_rows(const double[:, :] X, uint64_t[::1] out):
    """Add each row's hash to `out`."""
    cdef int64_t i, j
    cdef uint64_t total
    with nogil:
        for i in range(X.shape[0]):
            total = 0
            for j in range(X.shape[1]):
                total += mixed(X[i, j], j)
            out[i] += total


def hash_sparse_rows(
    const double[:] values, const int64_t[:] columns, const int64_t[:] starts, uint64_t[::1] out
):
    """As `hash_rows`, for the arrays of a CSR matrix."""
    cdef int64_t i, k
    with nogil:
        for i in range(out.shape[0]):
            for k in range(starts[i], starts[i + 1]):
                out[i] += mixed(values[k], columns[k])


def edge_squares(rows, const int64_t[::1] heads, const int64_t[::1] tails, double[::1] out):
    """For each edge, write the squared distance between the `rows` at its ends."""
    cdef Rows x = rows_of(rows)
    cdef int64_t e
    with nogil:
        for e in range(out.shape[0]):
            out[e] = x.loops.squared_distance(cell(x, heads[e], 0), cell(x, tails[e], 0), x.length)
