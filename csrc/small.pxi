# Many epochs of a small problem in one call, on one thread and without the GIL.

cdef struct SideDuals:
    Rows state  # whose rows are this side's
    Rows edge_duals
    Side side
    double softness
    unsigned char* fused
    int64_t* order
    double* potential


cdef SideDuals duals_of(duals, state) except *:
    cdef unsigned char[::1] fused = duals.fused
    cdef int64_t[::1] order = duals.schedule.edges
    cdef double[::1] potential = duals.potential
    return SideDuals(
        rows_of(state), rows_of(duals.edge_duals), side_of(duals.side),
        duals.side.marginal.softness, &fused[0], &order[0], &potential[0],
    )


cdef void sweep_side(
    SideDuals* d, Rows transposed, char* spare, double step, uint64_t seed, bint shuffled
) noexcept nogil:
    """As `sweep_edges` and then `project_rows`."""
    cdef int64_t strip
    sweep_lane(
        d.state, d.edge_duals, Edges(d.side.heads, d.side.tails, d.side.radii, d.fused), d.order,
        d.side.edge_count, step, seed, shuffled, spare,
    )
    for strip in range(d.state.count // SON_LANES):
        project_strip(
            d.state, strip, d.side.count, d.side.masses, d.softness, d.potential, step, transposed
        )


def run_epochs(method, transposed, const double[::1] steps, const double[::1] momenta, seed):
    """Take an epoch of a ``ProximalPoint`` for each of the `momenta`. `steps` has one entry more.

    A `seed` first draws a new order of the edges.
    """
    cdef SideDuals rows = duals_of(method.rows, method.state)
    cdef SideDuals columns = duals_of(method.columns, transposed)
    cdef Rows x = rows.state, centre = rows_of(method.centre), plan = rows_of(method.plan)
    cdef list owner = []
    cdef char* spare = <char*>reserve(owner, x.itemsize * max(x.count, x.length))
    cdef bint shuffled = seed is not None
    cdef uint64_t key = seed or 0
    cdef int64_t k
    with nogil:
        for k in range(momenta.shape[0]):
            sweep_side(&rows, columns.state, spare, steps[k], key, shuffled and k == 0)
            sweep_side(&columns, x, spare, steps[k], key // 2, shuffled and k == 0)
            x.loops.extrapolate(
                x.data, centre.data, plan.data, x.count * x.length, momenta[k],
                steps[k + 1] / steps[k],
            )
