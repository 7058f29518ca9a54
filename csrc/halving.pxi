# Transport between two clouds in near-linear time: cut both at the same mass along a main axis,
# and go on in each half, until they are small enough to solve exactly. The same cuts divide one
# cloud into cells.

from libc.float cimport DBL_EPSILON

cdef enum:
    # The main axis comes from this many steps of the power method, on at most so many samples.
    AXIS_STEPS = 3
    AXIS_SAMPLES = 48


cdef struct Sample:
    double key  # its place along the axis
    double mass
    int64_t index


cdef struct Cloud:
    Sample* samples
    int64_t count
    const double* points


cdef struct Halves:
    Cloud low
    Cloud high
    int64_t place  # of the sample at the cut, which both may hold
    Sample shared  # that sample as `high` has it, to be put back once `low` is done with


cdef struct Matching:
    int64_t dimension
    double* scratch  # three vectors
    Leaf* leaf
    int64_t* rows
    int64_t* columns
    double* masses
    int64_t count


cdef const double* find_axis(Cloud cloud, int64_t d, double* mean) noexcept nogil:
    cdef double* axis = mean + d
    cdef double* following = axis + d
    cdef int64_t stride = (cloud.count - 1) // AXIS_SAMPLES + 1, i, j
    cdef int64_t count = (cloud.count - 1) // stride + 1
    cdef const double* x
    cdef double along, offset, largest = -1
    fill(mean, 0, 2 * d)
    for i in range(count):
        add_multiple(mean, cloud.points + cloud.samples[i * stride].index * d, 1.0 / count, d)
    for i in range(count):
        x = cloud.points + cloud.samples[i * stride].index * d
        along = loops64.squared_distance(x, mean, d)
        if along > largest:
            largest = along
            for j in range(d):
                axis[j] = x[j] - mean[j]
    for _ in range(AXIS_STEPS if count > 2 and largest > 0 else 0):
        fill(following, 0, d)
        offset = loops64.dot(mean, axis, d)
        for i in range(count):
            x = cloud.points + cloud.samples[i * stride].index * d
            along = (loops64.dot(x, axis, d) - offset) / largest
            for j in range(d):
                following[j] += along * (x[j] - mean[j])
        axis, following = following, axis
    return axis


cdef double mass_of(const Sample* samples, int64_t count) noexcept nogil:
    cdef double total = 0
    cdef int64_t i, half = count // 2
    if count > SON_LANES:
        return mass_of(samples, half) + mass_of(samples + half, count - half)
    for i in range(count):
        total += samples[i].mass
    return total


cdef int64_t split_by_key(Sample* samples, int64_t first, int64_t end) noexcept nogil:
    """Hoare's partition: return a place inside the range, before which no key is larger."""
    cdef int64_t i = first, j = end - 1
    cdef double pivot = samples[(i + j) // 2].key
    while True:
        while samples[i].key < pivot:
            i += 1
        while samples[j].key > pivot:
            j -= 1
        if i >= j:
            return j + 1
        samples[i], samples[j] = samples[j], samples[i]
        i, j = i + 1, j - 1


cdef int64_t select(Cloud cloud, double* wanted, bint by_mass) noexcept nogil:
    """Order by key as far as needed to find where `wanted` samples, or so much mass, end.

    Returns the place of the sample there, and leaves in `wanted` what is to be taken of it.
    """
    cdef int64_t first = 0, end = cloud.count, cut
    cdef double held
    while end - first > 1:
        cut = split_by_key(cloud.samples, first, end)
        held = mass_of(cloud.samples + first, cut - first) if by_mass else cut - first
        if held < wanted[0]:
            first, wanted[0] = cut, wanted[0] - held
        else:
            end = cut
    return first


cdef void project_cloud(Cloud cloud, const double* axis, int64_t d) noexcept nogil:
    cdef int64_t i
    for i in range(cloud.count):
        cloud.samples[i].key = loops64.dot(cloud.points + cloud.samples[i].index * d, axis, d)


cdef Halves halve(Cloud cloud, double share) noexcept nogil:
    """Cut where that `share` of the mass ends, in the order of the keys."""
    cdef double total = mass_of(cloud.samples, cloud.count), taken = share * total
    cdef int64_t i = select(cloud, &taken, True)
    cdef Sample shared = cloud.samples[i]
    # A part that is only a rounding error is dropped, unless its half has no other.
    cdef double noise = min(16 * DBL_EPSILON * total, 1e-6 * shared.mass)
    cdef bint low = taken > noise or i == 0
    cdef bint high = shared.mass - taken > noise or i == cloud.count - 1 or not low
    cdef int64_t rest = i + (not high)
    if low and high:
        cloud.samples[i].mass = max(taken, noise)
        shared.mass = max(shared.mass - taken, noise)
    return Halves(
        Cloud(cloud.samples, i + low, cloud.points),
        Cloud(cloud.samples + rest, cloud.count - rest, cloud.points), i, shared,
    )


cdef inline void record(
    Matching* out, bint transposed, Sample large, Sample small, double mass
) noexcept nogil:
    out.rows[out.count] = small.index if transposed else large.index
    out.columns[out.count] = large.index if transposed else small.index
    out.masses[out.count] = mass
    out.count += 1


cdef bint match_exactly(Cloud large, Cloud small, bint transposed, Matching* out) noexcept nogil:
    """False if that fails, or if ties give the plan over twice the entries of a vertex."""
    cdef Leaf* leaf = out.leaf
    cdef int64_t d = out.dimension, entries = 0, i, j
    cdef double ratio = mass_of(large.samples, large.count) / mass_of(small.samples, small.count)
    cdef double* shift = out.scratch
    cdef double* moved = shift + d
    leaf.m, leaf.n = large.count, small.count
    fill(shift, 0, d)  # between the means; without it the plan is the same, but slower to find
    for i in range(leaf.m):
        add_multiple(shift, large.points + large.samples[i].index * d, -1.0 / leaf.m, d)
    for j in range(leaf.n):
        add_multiple(shift, small.points + small.samples[j].index * d, 1.0 / leaf.n, d)
        leaf.demand[j] = ratio * small.samples[j].mass
    for i in range(leaf.m):
        leaf.supply[i] = large.samples[i].mass
        for j in range(d):
            moved[j] = large.points[large.samples[i].index * d + j] + shift[j]
        for j in range(leaf.n):
            leaf.costs[i][j] = loops64.squared_distance(
                moved, small.points + small.samples[j].index * d, d
            )
    if not solve_leaf(leaf):
        return False
    for j in range(leaf.n):
        for i in range(leaf.m):
            entries += leaf.flows[j][i] > 0
    if entries > 2 * (leaf.m + leaf.n - 1):
        return False
    for j in range(leaf.n):
        for i in range(leaf.m):
            if leaf.flows[j][i] > 0:
                record(out, transposed, large.samples[i], small.samples[j], leaf.flows[j][i])
    return True


cdef void match(Cloud large, Cloud small, bint transposed, Matching* out) noexcept nogil:
    """`large` is the source, unless `transposed`. Each cut shares at most one sample of `small`."""
    cdef int64_t i, half = large.count // 2
    if large.count < small.count:
        match(small, large, not transposed, out)
        return
    if small.count == 1:
        for i in range(large.count):
            record(out, transposed, large.samples[i], small.samples[0], large.samples[i].mass)
        return
    if large.count <= LEAF and match_exactly(large, small, transposed, out):
        return
    # The smaller cloud has fewer directions, and only those decide where the other should be cut.
    cdef const double* axis = find_axis(small, out.dimension, out.scratch)
    project_cloud(large, axis, out.dimension)
    project_cloud(small, axis, out.dimension)
    cdef double taken = half
    select(large, &taken, False)
    cdef Halves halves = halve(
        small, mass_of(large.samples, half) / mass_of(large.samples, large.count)
    )
    match(Cloud(large.samples, half, large.points), halves.low, transposed, out)
    small.samples[halves.place] = halves.shared
    match(
        Cloud(large.samples + half, large.count - half, large.points), halves.high, transposed, out
    )


cdef Cloud cloud_of(const double[:, ::1] points, const double[::1] masses, list owner) except *:
    cdef Sample* samples = <Sample*>reserve(owner, masses.shape[0] * sizeof(Sample))
    cdef int64_t i
    for i in range(masses.shape[0]):
        samples[i] = Sample(0, masses[i], i)
    return Cloud(samples, masses.shape[0], &points[0, 0])


def match_by_halving(
    sources, a, targets, b, int64_t[::1] rows, int64_t[::1] columns, double[::1] masses
):
    """List a plan between finite points of positive masses. Return its size, under 2(m + n)."""
    cdef list owner = []
    cdef int64_t d = sources.shape[1]
    cdef Cloud source = cloud_of(sources, a, owner), target = cloud_of(targets, b, owner)
    cdef Matching out = Matching(
        d, <double*>reserve(owner, 24 * d), <Leaf*>reserve(owner, sizeof(Leaf)), &rows[0],
        &columns[0], &masses[0], 0,
    )
    with nogil:
        match(source, target, False, &out)
    return out.count


cdef void cut(Cloud cloud, int64_t first, int64_t cells, Matching* out) noexcept nogil:
    """Cut into that many cells of equal mass, from number `first` on. A cut shares one sample."""
    cdef int64_t i, half = cells // 2
    if cells == 1 or cloud.count == 1:
        for i in range(cloud.count):
            record(out, False, cloud.samples[i], Sample(0, 0, first), cloud.samples[i].mass)
        return
    project_cloud(cloud, find_axis(cloud, out.dimension, out.scratch), out.dimension)
    cdef Halves halves = halve(cloud, <double>half / cells)
    cut(halves.low, first, half, out)
    cloud.samples[halves.place] = halves.shared
    cut(halves.high, first + half, cells - half, out)


def cut_into_cells(
    points, a, int64_t cells, int64_t[::1] rows, int64_t[::1] columns, double[::1] masses
):
    """List each point's mass in each cell. Return the number of entries, under m + cells."""
    cdef list owner = []
    cdef int64_t d = points.shape[1]
    cdef Cloud cloud = cloud_of(points, a, owner)
    cdef Matching out = Matching(
        d, <double*>reserve(owner, 24 * d), NULL, &rows[0], &columns[0], &masses[0], 0
    )
    with nogil:
        cut(cloud, 0, cells, &out)
    return out.count
