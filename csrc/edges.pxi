# From sparse weights W to the edges of W + W.T.

from libc.string cimport memset


cdef struct Entries:
    # A square matrix in CSR format, with each row's columns rising.
    int64_t size
    int64_t* starts
    int64_t* columns
    double* values


cdef void transpose_lower(Entries x, Entries out) noexcept nogil:
    """Transpose the entries below the diagonal. `out.starts` has one entry to spare."""
    cdef int64_t i, k, place
    memset(out.starts, 0, (x.size + 2) * sizeof(int64_t))
    for i in range(x.size):
        for k in range(x.starts[i], x.starts[i + 1]):
            out.starts[x.columns[k] + 2] += x.columns[k] < i
    for i in range(x.size):
        out.starts[i + 2] += out.starts[i + 1]
    for i in range(x.size):
        for k in range(x.starts[i], x.starts[i + 1]):
            if x.columns[k] >= i:
                break
            place = out.starts[x.columns[k] + 1]
            out.columns[place], out.values[place] = i, x.values[k]
            out.starts[x.columns[k] + 1] += 1


cdef int64_t add_upper(
    Entries x, Entries y, int64_t* heads, int64_t* tails, double* weights
) noexcept nogil:
    """List the positive entries of x + y above the diagonal, and return their number."""
    cdef int64_t i, kx, ky, own, other, count = 0
    for i in range(x.size):
        kx, ky = x.starts[i], y.starts[i]
        while kx < x.starts[i + 1] and x.columns[kx] <= i:
            kx += 1
        while kx < x.starts[i + 1] or ky < y.starts[i + 1]:
            own = x.columns[kx] if kx < x.starts[i + 1] else x.size
            other = y.columns[ky] if ky < y.starts[i + 1] else x.size
            heads[count], tails[count], weights[count] = i, min(own, other), 0
            if own <= other:
                weights[count] += x.values[kx]
                kx += 1
            if other <= own:
                weights[count] += y.values[ky]
                ky += 1
            count += weights[count] > 0
    return count


def list_edges(
    int64_t[::1] starts, int64_t[::1] columns, double[::1] values, int64_t[::1] heads,
    int64_t[::1] tails, double[::1] weights, int64_t[::1] ends
):
    """For square matrices, stacked as one valid CSR matrix with sorted rows and no duplicates.

    Matrix k gets the edges from `ends[k]` up to `ends[k + 1]`, which comes filled with 0.
    There is room for an edge for each of the `values`.
    """
    cdef int64_t k, at, count = ends.shape[0] - 1, size = (starts.shape[0] - 1) // count
    cdef list owner = []
    cdef Entries x, mirrored = Entries(
        size, <int64_t*>reserve(owner, 8 * (size + 2)),
        <int64_t*>reserve(owner, 8 * values.shape[0]), <double*>reserve(owner, 8 * values.shape[0]),
    )
    with nogil:
        for k in range(count):
            x, at = Entries(size, &starts[k * size], &columns[0], &values[0]), ends[k]
            transpose_lower(x, mirrored)
            ends[k + 1] = at + add_upper(x, mirrored, &heads[at], &tails[at], &weights[at])
