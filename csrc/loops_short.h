/* Loops over many short rows, each a register or a few. Part of loops_body.h.
 *
 * Each is inlined twice: for a width of one register, and for any width. */

INLINE void NAME(short_edges_of)(real *p, son_edges edges, int64_t first, int64_t last,
                                 int64_t width, double step) {
    const real gain = (real)(0.5 / step), mu = (real)step, zero = 0 * gain; /* as in `propose` */
    for (int64_t e = first; e < last; e++) {
        const int64_t later = e + LOOK_AHEAD < last ? e + LOOK_AHEAD : e;
        PREFETCH(p + edges.heads[later] * width);
        PREFETCH(p + edges.tails[later] * width);
        real *RESTRICT pl = p + edges.heads[e] * width, *RESTRICT pk = p + edges.tails[e] * width;
        real *RESTRICT y = (real *)edges.dual + e * width;
        real proposal[SON_LONGEST_SHORT_ROW], part[SON_LANES] = {0};
        for (int64_t j = 0; j < width; j += SON_LANES) {
            EACH_LANE(i) {
                real left = pl[j + i] > zero ? pl[j + i] : zero;
                real right = pk[j + i] > zero ? pk[j + i] : zero;
                proposal[j + i] = y[j + i] + gain * (left - right);
                part[i] += proposal[j + i] * proposal[j + i];
            }
        }
        const real norm = SQRT(NAME(total)(part)), radius = (real)edges.radii[e] + FLUSH;
        const real shrink = radius / (norm > radius ? norm : radius);
        edges.fused[e] = norm < radius;
        for (int64_t j = 0; j < width; j += SON_LANES) {
            EACH_LANE(i) {
                real fresh = (shrink * proposal[j + i] + FLUSH) - FLUSH;
                real move = mu * (fresh - y[j + i]);
                y[j + i] = fresh;
                pl[j + i] -= move;
                pk[j + i] += move;
            }
        }
    }
}

/* As `pair_steps`, for the edges from `first` up to `last`. */
static void NAME(short_edges)(void *state, son_edges edges, int64_t first, int64_t last,
                              int64_t width, double step) {
    if (width == SON_LANES)
        NAME(short_edges_of)(state, edges, first, last, SON_LANES, step);
    else
        NAME(short_edges_of)(state, edges, first, last, width, step);
}

/* Add the derivative of the projections of `count` rows with the same `support`, which is 1 or 0 in
 * each place: on it, the identity less a mean. */
static void NAME(add_jacobian)(const real *RESTRICT support, int64_t count, int64_t width,
                               double soft, double *RESTRICT jacobian) {
    double size = soft;
    for (int64_t j = 0; j < width; j++) size += support[j];
    for (int64_t k = 0; count && k < width; k++, jacobian += width) {
        if (!support[k]) continue;
        jacobian[k] += count;
        for (int64_t j = 0; j < width; j++) jacobian[j] -= count / size * support[j];
    }
}

INLINE void NAME(short_rows_of)(real *RESTRICT p, const real *RESTRICT shifts, const double *masses,
                                double *potential, int64_t count, int64_t width, double softness,
                                double step, double *RESTRICT sums) {
    const double soft = softness / step;
    const real zero = 0 * (real)step;
    /* Fused rows share their support, so a run of them adds to the Jacobian once. */
    real support[SON_LONGEST_SHORT_ROW], last[SON_LONGEST_SHORT_ROW] = {0};
    int64_t run = 0;
    for (int64_t row = 0; row < count; row++, p += width) {
        real positive[SON_LANES] = {0};
        for (int64_t j = 0; j < width; j += SON_LANES) {
            EACH_LANE(i) p[j + i] += shifts[j + i];
        }
        const double mass = masses[row] - softness * potential[row];
        const real t = NAME(threshold)(p, width, mass, soft, 0);
        potential[row] -= t / step;
        for (int64_t j = 0; j < width; j += SON_LANES) {
            EACH_LANE(i) {
                p[j + i] -= t;
                sums[j + i] += p[j + i] > zero ? p[j + i] : zero;
                support[j + i] = (real)0.5 - COPYSIGN((real)0.5, zero - p[j + i]);
                positive[i] += support[j + i];
            }
        }
        if (soft == 0 && NAME(total)(positive) <= 1) continue;
        if (memcmp(support, last, width * sizeof(real))) {
            NAME(add_jacobian)(last, run, width, soft, sums + width);
            memcpy(last, support, width * sizeof(real));
            run = 0;
        }
        run++;
    }
    NAME(add_jacobian)(last, run, width, soft, sums + width);
}

/* Add `shifts` to each row, `project` it and move its potential. `sums` gains the plan's sum in
 * each place, and after those their Jacobian by the shifts, of `width` rows. */
static void NAME(short_rows)(void *state, const void *shifts, const double *masses,
                             double *potential, int64_t count, int64_t width, double softness,
                             double step, double *sums) {
    if (width == SON_LANES)
        NAME(short_rows_of)(state, shifts, masses, potential, count, SON_LANES, softness, step,
                            sums);
    else
        NAME(short_rows_of)(state, shifts, masses, potential, count, width, softness, step, sums);
}
