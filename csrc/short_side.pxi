# One epoch for a plan with one short side: a matrix has many short rows, and is never transposed.
#
# The rows are cut into equal blocks. `spans[r, k]` bounds the edges between the k-th pair of
# blocks of round r, and the pairs of a round share no block.

from cython.parallel cimport prange


cdef son_edges edges_of(layout) except *:
    cdef const int32_t[::1] heads = layout.heads, tails = layout.tails
    cdef const double[::1] radii = layout.radii
    cdef unsigned char[::1] fused = layout.fused
    return son_edges(&heads[0], &tails[0], &radii[0], &fused[0], rows_of(layout.edge_duals).data)


cdef inline int64_t block_start(int64_t block, int64_t blocks, int64_t count) noexcept nogil:
    return block * count // blocks


def short_edges(state, layout, double step, int workers):
    """Take the pair step of every edge once."""
    cdef const int64_t[:, :, ::1] spans = layout.spans
    cdef Rows x = rows_of(state)
    cdef son_edges edges = edges_of(layout)
    cdef int64_t r, k
    for r in range(spans.shape[0]):
        for k in prange(spans.shape[1], nogil=True, num_threads=workers, schedule="dynamic"):
            x.loops.short_edges(x.data, edges, spans[r, k, 0], spans[r, k, 1], x.length, step)
        PyErr_CheckSignals()


def short_rows(
    state, shifts, const double[::1] masses, double softness, double[::1] potential, double step,
    double[:, :, ::1] sums, int workers
):
    """Add the one row of `shifts` to each row of `state`, and shift that to meet its marginal.

    `sums[k]` gains block k's sums down the plan, and below those their Jacobian by the shifts.
    """
    cdef Rows p = rows_of(state), added = rows_of(shifts)
    cdef int64_t k, first, blocks = sums.shape[0]
    for k in prange(blocks, nogil=True, num_threads=workers, schedule="static"):
        first = block_start(k, blocks, p.count)
        p.loops.short_rows(
            cell(p, first, 0), added.data, &masses[0] + first, &potential[0] + first,
            block_start(k + 1, blocks, p.count) - first, p.length, softness, step, &sums[k, 0, 0],
        )
