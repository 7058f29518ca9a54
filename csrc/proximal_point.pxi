# One epoch of method="stochastic". Its matrices are padded to multiples of LANES.

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid

import numpy

# Entries of edge dual between looks at Ctrl-C: about a tenth of a second.
cdef int64_t SIGNAL_WORK = 1 << 26

cdef enum:
    # A state this large leaves the cache before it is swept again.
    STREAMED_BYTES = 1 << 22
    # Edges looked up together. The rows push their tables out of the cache, and misses that come
    # together overlap.
    LOOKED_UP = 256


cdef void shuffle(int64_t* items, int64_t count, uint64_t* state) noexcept nogil:
    cdef int64_t i, j
    for i in range(count - 1, 0, -1):
        j = draw(state, i + 1)
        items[i], items[j] = items[j], items[i]


cdef struct Edges:
    const int64_t* heads
    const int64_t* tails
    const double* radii
    unsigned char* fused


cdef inline son_pair pair_of(Rows state, Rows dual, Edges edges, int64_t e) noexcept nogil:
    return son_pair(
        cell(state, edges.heads[e], 0), cell(state, edges.tails[e], 0), cell(dual, e, 0),
        edges.radii[e], False,
    )


cdef Edges graph_edges(graph) except *:
    """It points into the arrays of `graph`, and has no marks of fused edges."""
    cdef const int64_t[::1] heads = graph.heads, tails = graph.tails
    cdef const double[::1] radii = graph.weights
    return Edges(&heads[0], &tails[0], &radii[0], NULL)


cdef void sweep_lane(
    Rows state, Rows dual, Edges edges, int64_t* order, int64_t count, double step,
    uint64_t seed, bint shuffled, char* scratch
) noexcept nogil:
    cdef son_pair[LOOKED_UP + 1] pairs
    cdef int64_t size, i
    if shuffled:
        shuffle(order, count, &seed)
    while count:
        size = min(count, <int64_t>LOOKED_UP)
        for i in range(size):
            pairs[i] = pair_of(state, dual, edges, order[i])
            pairs[i].fused = edges.fused[order[i]]
        pairs[size] = pairs[size - 1]
        dual.loops.pair_steps(pairs, size, scratch, state.length, step)
        for i in range(size):
            edges.fused[order[i]] = pairs[i].fused
        order, count = order + size, count - size


def sweep_edges(
    state, dual, graph, schedule, unsigned char[::1] fused, double step, seed, int workers
):
    """Take the pair step of every edge once, in an order that `schedule` allows.

    A `seed` draws a new order, and None keeps the last one.
    """
    cdef int64_t[::1] order = schedule.edges, rounds = schedule.rounds
    cdef const int64_t[:, :, ::1] spans = schedule.spans
    cdef Rows x = rows_of(state), y = rows_of(dual)
    cdef Edges edges = graph_edges(graph)
    cdef int64_t done = 0, work, r, lane, lanes = spans.shape[1]
    cdef bint shuffled = seed is not None
    cdef uint64_t base, generator = seed or 0
    cdef list owner = []
    cdef char* spare = <char*>reserve(owner, workers * x.length * x.itemsize)
    edges.fused = &fused[0]
    if shuffled:
        shuffle(&rounds[0], rounds.shape[0], &generator)
    while done < rounds.shape[0]:
        work = 0
        with nogil:
            while done < rounds.shape[0] and work < SIGNAL_WORK:
                r = rounds[done]
                base = draw(&generator, 1LL << 62)
                for lane in prange(lanes, num_threads=workers, schedule="static"):
                    sweep_lane(
                        x, y, edges, &order[spans[r, lane, 0]],
                        spans[r, lane, 1] - spans[r, lane, 0], step, base + lane, shuffled,
                        spare + threadid() * x.length * x.itemsize,
                    )
                work = work + (spans[r, 0, 1] - spans[r, 0, 0] + 1) * lanes * x.length
                done = done + 1
        PyErr_CheckSignals()


cdef void project_strip(
    Rows state, int64_t strip, int64_t count, const double* masses, double softness,
    double* potential, double step, Rows transposed
) noexcept nogil:
    """A strip has LANES rows. Those from `count` on are padding, and are only transposed."""
    cdef int64_t i, first = strip * SON_LANES
    for i in range(first, min(first + SON_LANES, count)):
        potential[i] -= state.loops.project(
            cell(state, i, 0), NULL, state.length, masses[i] - softness * potential[i],
            softness / step,
        ) / step
    transpose_strip(state, strip, transposed)


cdef inline void transpose_strip(Rows state, int64_t strip, Rows transposed) noexcept nogil:
    cdef int64_t first = strip * SON_LANES
    state.loops.transpose_strip(
        cell(state, first, 0), state.length, cell(transposed, 0, first), transposed.length,
        state.count * state.length * state.itemsize >= STREAMED_BYTES,
    )


def project_rows(
    state, const double[::1] masses, double softness, double[::1] potential, double step,
    transposed, int workers
):
    """Shift each row of `state` to meet its marginal, and set `transposed` to the result."""
    cdef Rows p = rows_of(state), t = rows_of(transposed)
    cdef int64_t strip
    for strip in prange(p.count // SON_LANES, nogil=True, num_threads=workers, schedule="static"):
        project_strip(p, strip, masses.shape[0], &masses[0], softness, &potential[0], step, t)


def extrapolate(state, centre, plan, double share, double ratio, int workers):
    """Set `plan` to the positive part of `state`, and `centre` beyond it by `share` of its move.

    The step grows by `ratio`.
    """
    cdef Rows p = rows_of(state), c = rows_of(centre), x = rows_of(plan)
    cdef int64_t i
    for i in prange(p.count, nogil=True, num_threads=workers, schedule="static"):
        p.loops.extrapolate(cell(p, i, 0), cell(c, i, 0), cell(x, i, 0), p.length, share, ratio)


def rebuild(
    state, centre, const double[:, ::1] costs, const double[::1] u, const double[::1] v,
    double step, int workers
):
    """Set ``state = centre - step * (costs - u - v)``, leaving the padding alone."""
    cdef Rows p = rows_of(state), c = rows_of(centre)
    cdef int64_t i
    for i in prange(u.shape[0], nogil=True, num_threads=workers, schedule="static"):
        p.loops.rebuild(
            cell(p, i, 0), cell(c, i, 0), &costs[i, 0], &v[0], v.shape[0], u[i], step
        )


def change_step(state, centre, double ratio, int workers):
    """Multiply ``state - centre`` by `ratio`; closed cells stay closed."""
    cdef Rows p = rows_of(state), c = rows_of(centre)
    cdef int64_t i
    for i in prange(p.count, nogil=True, num_threads=workers, schedule="static"):
        p.loops.stretch(cell(p, i, 0), cell(c, i, 0), p.length, ratio)


cdef inline void pull(Rows rows, Rows dual, Edges edges, int64_t e, double gain) noexcept nogil:
    cdef son_pair pair = pair_of(rows, dual, edges, e)
    dual.loops.pair_pull(&pair, dual.length, gain)


def pull_edges(rows, dual, graph, const double[::1] gains, int workers):
    """Add its gain times the difference of its two `rows` to each dual, within its ball."""
    cdef Rows x = rows_of(rows), y = rows_of(dual)
    cdef Edges edges = graph_edges(graph)
    cdef int64_t e
    for e in prange(y.count, nogil=True, num_threads=workers, schedule="dynamic", chunksize=64):
        if gains[e]:
            pull(x, y, edges, e, gains[e])


def partition_edges(
    const int64_t[::1] heads, const int64_t[::1] tails, int64_t[::1] owner,
    int64_t[::1] lane_of, int64_t[::1] scanned, int64_t enough
):
    """Assign edges to lanes in turn, so that no two lanes share a vertex.

    Each lane scans the list from its own starting point. That stops at the first
    lane that finds nothing, which keeps the lanes equal, unless fewer than `enough`
    edges are assigned by then. `owner` and `lane_of` come filled with -1, `scanned` with 0.
    """
    cdef int64_t count = heads.shape[0], lanes = scanned.shape[0]
    cdef int64_t lane = 0, assigned = 0, idle = 0, first, e
    cdef bint exhaustive = False
    with nogil:
        while idle < lanes:
            idle += 1
            first = lane * count // lanes
            while scanned[lane] < count:
                e = first + scanned[lane]
                e -= count * (e >= count)
                scanned[lane] += 1
                if (
                    lane_of[e] < 0
                    and owner[heads[e]] in (-1, lane) and owner[tails[e]] in (-1, lane)
                ):
                    lane_of[e] = owner[heads[e]] = owner[tails[e]] = lane
                    assigned += 1
                    idle = 0
                    break
            if idle and not exhaustive:
                if assigned >= enough:
                    break
                exhaustive = True
            lane = (lane + 1) % lanes


def colour_edges(graph, int64_t[::1] order, int64_t[::1] colours):
    """Give each edge in `order` the least colour that no earlier edge at either end has.

    `order` is overwritten.
    """
    cdef Edges edges = graph_edges(graph)
    cdef int64_t[::1] latest = numpy.full(graph.size, -1, numpy.int64)
    cdef int64_t colour = 0, left = order.shape[0], kept, k, e
    while left:
        kept = 0
        with nogil:
            for k in range(left):
                e = order[k]
                if latest[edges.heads[e]] < colour and latest[edges.tails[e]] < colour:
                    colours[e] = latest[edges.heads[e]] = latest[edges.tails[e]] = colour
                else:
                    order[kept], kept = e, kept + 1
        colour, left = colour + 1, kept
        PyErr_CheckSignals()
