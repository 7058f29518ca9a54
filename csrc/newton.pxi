# The passes over the state that Newton steps on the potentials make.

from cython cimport floating
from cython.parallel cimport prange


cdef inline double shift_row(
    floating* row, floating own, const floating* shifts, floating* sums, int64_t n
) noexcept nogil:
    cdef floating[SON_LANES] parts
    cdef floating entry
    cdef double total = 0
    cdef int64_t run, j, k
    for k in range(SON_LANES):
        parts[k] = 0
    for run in range(n // SON_LANES):
        for k in range(SON_LANES):
            j = run * SON_LANES + k
            entry = row[j] + own + shifts[j]
            row[j] = entry
            entry = entry if entry > 0 else 0
            parts[k] += entry
            sums[j] += entry
    for k in range(SON_LANES):
        total += parts[k]
    return total


def shifted_marginals(
    floating[:, ::1] state, const floating[::1] row_shifts, const floating[::1] column_shifts,
    double[::1] row_sums, floating[:, ::1] column_sums, int workers
):
    """Shift the rows and the padded columns of `state`, and sum its positive part both ways.

    Each row of `column_sums` gains the sums of one band of rows.
    """
    cdef int64_t band, i, bands = column_sums.shape[0], m = row_sums.shape[0]
    for band in prange(bands, nogil=True, num_threads=workers, schedule="static"):
        for i in range(block_start(band, bands, m), block_start(band + 1, bands, m)):
            row_sums[i] = shift_row(
                &state[i, 0], row_shifts[i], &column_shifts[0], &column_sums[band, 0],
                state.shape[1],
            )


def measure_rows(
    state, const double[::1] shifts, double[::1] sums, double[::1] counts, int workers
):
    """Sum and count the positive entries of each row of `state`, as if it had its shift.

    A row that has none counts its largest.
    """
    cdef Rows p = rows_of(state)
    cdef int64_t i
    for i in prange(sums.shape[0], nogil=True, num_threads=workers, schedule="static"):
        sums[i] = p.loops.measure(cell(p, i, 0), p.length, shifts[i], &counts[i])


def shift_rows(floating[:, ::1] state, const floating[::1] shifts, transposed, int workers):
    """Add its shift to each row of `state`, and set `transposed` to the result."""
    cdef Rows p = rows_of(state), t = rows_of(transposed)
    cdef int64_t strip, i, j
    for strip in prange(p.count // SON_LANES, nogil=True, num_threads=workers, schedule="static"):
        for i in range(strip * SON_LANES, min((strip + 1) * SON_LANES, shifts.shape[0])):
            add_constant(&state[i, 0], shifts[i], p.length)
        transpose_strip(p, strip, t)


cdef inline void add_constant(floating* row, floating shift, int64_t n) noexcept nogil:
    cdef int64_t j
    for j in range(n):
        row[j] += shift
