/* The loops themselves. The including file defines `real`, NAME, TABLE, COPYSIGN, SQRT
 * and FLUSH.
 *
 * They are plain C that compilers vectorise. Sums keep SON_LANES partial results, so
 * no flag that reorders arithmetic is needed. */

/* A sum in four steps of halving width, where the order of a plain loop would take 16. */
INLINE real NAME(total)(const real *part) {
#ifdef SON_SHUFFLES
    if (sizeof(real) == 4) {
        const float *f = (const float *)part;
        __m256 eight = _mm256_add_ps(_mm256_loadu_ps(f), _mm256_loadu_ps(f + 8));
        __m128 four = _mm_add_ps(_mm256_castps256_ps128(eight), _mm256_extractf128_ps(eight, 1));
        four = _mm_add_ps(four, _mm_movehl_ps(four, four));
        return _mm_cvtss_f32(_mm_add_ss(four, _mm_movehdup_ps(four)));
    }
#endif
    real four[4];
    for (int i = 0; i < 4; i++) four[i] = (part[i] + part[i + 8]) + (part[i + 4] + part[i + 12]);
    return (four[0] + four[2]) + (four[1] + four[3]);
}

/* The first half of a pair step: set p to the edge's dual after a step of dual ascent, and
 * return its norm. The following edge is fetched meanwhile, evenly over both halves. */
INLINE real NAME(propose)(const son_pair *pair, real *RESTRICT p, int64_t n, real gain) {
    const real *RESTRICT xl = pair->head, *RESTRICT xk = pair->tail, *RESTRICT y = pair->dual;
    const real *next_head = pair[1].head, *next_dual = pair[1].dual;
    /* GCC blends or branches on a literal, but takes max with this. */
    const real zero = 0 * gain;
    real part[SON_LANES] = {0};
    for (int64_t j = 0; j < n; j += SON_LANES) {
        PREFETCH(next_dual + j / 2);
        PREFETCH(next_head + j);
        EACH_LANE(i) {
            real left = xl[j + i] > zero ? xl[j + i] : zero;
            real right = xk[j + i] > zero ? xk[j + i] : zero;
            p[j + i] = y[j + i] + gain * (left - right);
            part[i] += p[j + i] * p[j + i];
        }
    }
    return SQRT(NAME(total)(part));
}

/* The second half: clip p to the edge's ball, make it the dual, and move the two rows. */
INLINE void NAME(accept)(son_pair *pair, const real *RESTRICT p, real norm, int64_t n, real mu) {
    real *RESTRICT xl = pair->head, *RESTRICT xk = pair->tail, *RESTRICT y = pair->dual;
    const real *next_tail = pair[1].tail, *next_dual = pair[1].dual;
    const real fitting = ((real)pair->radius + FLUSH) / norm, one = 1 + 0 * mu;
    const real shrink = fitting < one ? fitting : one;
    pair->fused = norm < pair->radius;
    for (int64_t j = 0; j < n; j += SON_LANES) {
        PREFETCH(next_dual + (n + j) / 2);
        PREFETCH(next_tail + j);
        EACH_LANE(i) {
            /* Idle entries decay geometrically. Adding and removing FLUSH zeroes them
             * before they turn subnormal, which is very slow on some CPUs. */
            real fresh = (shrink * p[j + i] + FLUSH) - FLUSH, move = fresh - y[j + i];
            y[j + i] = fresh;
            xl[j + i] -= mu * move;
            xk[j + i] += mu * move;
        }
    }
}

/* Dual ascent on each edge in turn, on a state whose positive part is the plan. `pairs` has one
 * more entry than `count`, which is only fetched. `scratch` is a row. */
static void NAME(pair_steps)(son_pair *pairs, int64_t count, void *scratch, int64_t n,
                             double step) {
    const real gain = (real)(0.5 / step), mu = (real)step;
    real second[OVERLAPPED_ROW];
    for (son_pair *pair = pairs, *end = pairs + count; pair < end; pair++) {
        const real norm = NAME(propose)(pair, scratch, n, gain);
        if (n <= OVERLAPPED_ROW && pair + 1 < end && !share_a_row(pair, pair + 1)) {
            const real second_norm = NAME(propose)(pair + 1, second, n, gain);
            NAME(accept)(pair, scratch, norm, n, mu);
            NAME(accept)(++pair, second, second_norm, n, mu);
        } else {
            NAME(accept)(pair, scratch, norm, n, mu);
        }
    }
}

/* `residual_of` an edge, on a state whose positive part is the plan. */
static double NAME(pair_residual)(const son_pair *pair, int64_t n) {
    const real *xl = pair->head, *xk = pair->tail, *y = pair->dual;
    const real zero = 0 * (real)pair->radius; /* as in `propose` */
    real dd[SON_LANES] = {0}, dy[SON_LANES] = {0}, yy[SON_LANES] = {0};
    for (int64_t j = 0; j < n; j += SON_LANES) {
        EACH_LANE(i) {
            real d = (xl[j + i] > zero ? xl[j + i] : zero) - (xk[j + i] > zero ? xk[j + i] : zero);
            dd[i] += d * d;
            dy[i] += d * y[j + i];
            yy[i] += y[j + i] * y[j + i];
        }
    }
    return residual_of(pair->radius, NAME(total)(dd), NAME(total)(dy), NAME(total)(yy));
}

/* Add `gain` times the difference of an edge's rows to its dual, and clip that to its ball. */
static void NAME(pair_pull)(const son_pair *pair, int64_t n, double gain) {
    const real *RESTRICT xl = pair->head, *RESTRICT xk = pair->tail, g = (real)gain;
    real *RESTRICT y = pair->dual, part[SON_LANES] = {0};
    for (int64_t j = 0; j < n; j += SON_LANES) {
        EACH_LANE(i) {
            y[j + i] += g * (xl[j + i] - xk[j + i]);
            part[i] += y[j + i] * y[j + i];
        }
    }
    const real shrink = (real)clip_factor(SQRT(NAME(total)(part)), pair->radius);
    for (int64_t j = 0; shrink < 1 && j < n; j++) y[j] *= shrink;
}

INLINE real NAME(peak)(const real *p, int64_t n) {
    real part[SON_LANES], peak = (real)SON_CLOSED;
    for (int i = 0; i < SON_LANES; i++) part[i] = peak;
    for (int64_t j = 0; j < n; j += SON_LANES) {
        EACH_LANE(i) part[i] = p[j + i] > part[i] ? p[j + i] : part[i];
    }
    for (int i = 0; i < SON_LANES; i++) peak = part[i] > peak ? part[i] : peak;
    return peak;
}

/* The threshold of a row that has no entry above the current guess. */
static double NAME(threshold_from_peak)(const real *p, int64_t n, double mass, double soft) {
    const double peak = NAME(peak)(p, n);
    if (soft > 0 && mass + soft * peak <= 0) return -mass / soft;
    return peak > SON_CLOSED / 2 ? (peak - mass) / (1 + soft) : 0;
}

/* Return the sum of the positive part of p - t, and set the `count` of its terms. Half a row is
 * fetched from `next` on, if that is given. */
INLINE real NAME(excess)(const real *RESTRICT p, int64_t n, real t, real *count, const real *next) {
    real sums[SON_LANES] = {0}, counts[SON_LANES] = {0};
    for (int64_t j = 0; j < n; j += SON_LANES) {
        if (next) PREFETCH(next + j / 2);
        EACH_LANE(i) {
            /* Written without a comparison, which GCC would turn into a branch. */
            real below = t - p[j + i], on = (real)0.5 - COPYSIGN((real)0.5, below);
            sums[i] -= on * below;
            counts[i] += on;
        }
    }
    *count = NAME(total)(counts);
    return NAME(total)(sums);
}

/* The `excess` of p + shift over 0. A row without any counts its largest entry. */
static double NAME(measure)(const void *state, int64_t n, double shift, double *count) {
    real terms;
    const real sum = NAME(excess)(state, n, (real)-shift, &terms, NULL);
    *count = terms ? terms : 1;
    return terms ? sum : NAME(peak)(state, n) + shift;
}

/* The t at which the positive part of p - t sums to mass + soft * t. The sum is convex and
 * piecewise linear in t, so Newton's method is exact once the number of its terms repeats.
 * If `fetching`, the two rounds that most rows take also fetch the row that follows. */
INLINE real NAME(threshold)(const real *RESTRICT p, int64_t n, double mass, double soft,
                            int fetching) {
    real t = 0, before = -1;
    for (int round = 0; round < NEWTON_ROUNDS; round++) {
        real count;
        const real sum = NAME(excess)(p, n, t, &count, fetching ? p + n + round * (n / 2) : NULL);
        if (count == before || (round > 1 && count > before && before > 0)) break;
        if (count == 0)
            t = (real)NAME(threshold_from_peak)(p, n, mass, soft);
        else
            t = (real)(t + (sum - mass - soft * t) / (count + soft));
        before = count;
    }
    return t;
}

/* Set p = x + min(p, 0) - t at that threshold, and return t. Without x, p is only shifted. */
static double NAME(project)(void *state, const void *row, int64_t n, double mass, double soft) {
    real *RESTRICT p = state;
    const real *RESTRICT x = row;
    for (int64_t j = 0; x && j < n; j++) p[j] = x[j] + (p[j] < 0 ? p[j] : 0);
    const real t = NAME(threshold)(p, n, mass, soft, 1);
    for (int64_t j = 0; j < n; j++) p[j] -= t;
    return t;
}

/* Move the centre c beyond the plan, by a share of the plan's move since `last`, and
 * multiply p - c by a ratio. Closed cells stay closed. */
static void NAME(extrapolate)(void *state, void *centre, void *last, int64_t n, double share,
                            double ratio) {
    real *RESTRICT p = state, *RESTRICT c = centre, *RESTRICT before = last;
    const real closed = (real)SON_CLOSED;
    for (int64_t first = 0; first < n; first += SON_LANES) {
        PREFETCH(p + first + ENTRIES_AHEAD);
        PREFETCH(c + first + ENTRIES_AHEAD);
        PREFETCH(before + first + ENTRIES_AHEAD);
        EACH_LANE(i) {
            const int64_t j = first + i;
            real x = p[j] > 0 ? p[j] : 0, ahead = x + (real)share * (x - before[j]);
            real value = ahead + (real)ratio * (p[j] - c[j]);
            p[j] = p[j] > closed / 2 && value > closed ? value : closed;
            c[j] = ahead;
            before[j] = x;
        }
    }
}

/* Multiply p - c by a ratio, except in closed cells. */
static void NAME(stretch)(void *state, const void *centre, int64_t n, double ratio) {
    real *RESTRICT p = state;
    const real *RESTRICT c = centre, closed = (real)SON_CLOSED;
    for (int64_t j = 0; j < n; j++) {
        real value = c[j] + (real)ratio * (p[j] - c[j]);
        p[j] = p[j] > closed / 2 && value > closed ? value : closed;
    }
}

/* Transpose a square of SON_LANES entries a side. Strides count entries. */
INLINE void NAME(transpose_tile)(const real *RESTRICT s, int64_t from, real *RESTRICT t,
                                 int64_t to) {
#ifdef SON_SHUFFLES
    if (sizeof(real) == 4) {
        for (int i = 0; i < SON_LANES; i += 8)
            for (int j = 0; j < SON_LANES; j += 8)
                transpose_eight((const float *)s + j * from + i, from, (float *)t + i * to + j, to);
        return;
    }
#endif
    for (int i = 0; i < SON_LANES; i++)
        for (int j = 0; j < SON_LANES; j++) t[i * to + j] = s[j * from + i];
}

/* Transpose SON_LANES rows of n entries into columns of `target`, whose rows have `to` entries.
 * That fills whole cache lines, so `streamed` stores, where a path has them, need not read any. */
static void NAME(transpose_strip)(const void *source, int64_t n, void *target, int64_t to,
                                  int streamed) {
    const real *s = source;
    real *t = target;
#ifdef SON_SHUFFLES
    if (streamed && (uintptr_t)target % sizeof(__m256i) == 0) {
        real tile[SON_LANES * SON_LANES];
        for (int64_t j = 0; j < n; j += SON_LANES) {
            NAME(transpose_tile)(s + j, n, tile, SON_LANES);
            for (int i = 0; i < SON_LANES; i++)
                stream(t + (j + i) * to, tile + i * SON_LANES, SON_LANES * sizeof(real));
        }
        _mm_sfence();
        return;
    }
#endif
    for (int64_t j = 0; j < n; j += SON_LANES) {
        for (int i = 0; i < SON_LANES; i++) PREFETCH(t + (j + SON_LANES + i) * to);
        NAME(transpose_tile)(s + j, n, t + j * to, to);
    }
}

/* g += sign * y, after clipping y to the ball of the given radius; all in double. The `next`
 * dual is only fetched. */
static void NAME(add_clipped)(double *RESTRICT g, const void *dual, const void *next, int64_t n,
                              double radius, double sign) {
    const real *RESTRICT y = dual;
    double part[SON_LANES] = {0}, squares = 0;
    int64_t j = 0;
    for (; j + SON_LANES <= n; j += SON_LANES) {
        PREFETCH_TO_READ((const real *)next + j);
        EACH_LANE(i) part[i] += (double)y[j + i] * y[j + i];
    }
    for (; j < n; j++) squares += (double)y[j] * y[j];
    squares += total_double(part);
    const double factor = sign * clip_factor(sqrt(squares), radius);
    for (j = 0; j < n; j++) g[j] += factor * y[j];
}

/* p = c - step * (k - u - v), the definition of a row of the state. */
static void NAME(rebuild)(void *state, const void *centre, const double *RESTRICT k,
                          const double *RESTRICT v, int64_t n, double u, double step) {
    real *RESTRICT p = state;
    const real *RESTRICT c = centre;
    for (int64_t j = 0; j < n; j++) {
        double value = c[j] - step * (k[j] - u - v[j]);
        p[j] = (real)(value > SON_CLOSED ? value : SON_CLOSED);
    }
}

static double NAME(dot)(const void *left, const void *right, int64_t n) {
    const real *x = left, *y = right;
    real part[SON_LANES] = {0};
    int64_t j = 0;
    for (; j + SON_LANES <= n; j += SON_LANES) {
        EACH_LANE(i) part[i] += x[j + i] * y[j + i];
    }
    real sum = NAME(total)(part);
    for (; j < n; j++) sum += x[j] * y[j];
    return sum;
}

static double NAME(squared_distance)(const void *left, const void *right, int64_t n) {
    const real *x = left, *y = right;
    real part[SON_LANES] = {0};
    int64_t j = 0;
    for (; j + SON_LANES <= n; j += SON_LANES) {
        EACH_LANE(i) part[i] += (x[j + i] - y[j + i]) * (x[j + i] - y[j + i]);
    }
    real sum = NAME(total)(part);
    for (; j < n; j++) sum += (x[j] - y[j]) * (x[j] - y[j]);
    return sum;
}

/* min(x - y), passing over NaN. */
static double NAME(least_difference)(const void *left, const void *right, int64_t n) {
    const real *x = left, *y = right;
    real part[SON_LANES], least = (real)INFINITY;
    for (int i = 0; i < SON_LANES; i++) part[i] = least;
    int64_t j = 0;
    for (; j + SON_LANES <= n; j += SON_LANES) {
        EACH_LANE(i) part[i] = x[j + i] - y[j + i] < part[i] ? x[j + i] - y[j + i] : part[i];
    }
    for (; j < n; j++) least = x[j] - y[j] < least ? x[j] - y[j] : least;
    for (int i = 0; i < 8; i++) part[i] = part[i + 8] < part[i] ? part[i + 8] : part[i];
    for (int i = 0; i < 4; i++) part[i] = part[i + 4] < part[i] ? part[i + 4] : part[i];
    for (int i = 0; i < 4; i++) least = part[i] < least ? part[i] : least;
    return least;
}

#include "loops_short.h"

const son_loops TABLE = {
    .pair_steps = NAME(pair_steps),
    .pair_residual = NAME(pair_residual),
    .pair_pull = NAME(pair_pull),
    .project = NAME(project),
    .measure = NAME(measure),
    .extrapolate = NAME(extrapolate),
    .stretch = NAME(stretch),
    .transpose_strip = NAME(transpose_strip),
    .short_edges = NAME(short_edges),
    .short_rows = NAME(short_rows),
    .add_clipped = NAME(add_clipped),
    .rebuild = NAME(rebuild),
    .dot = NAME(dot),
    .squared_distance = NAME(squared_distance),
    .least_difference = NAME(least_difference),
};

#undef real
#undef NAME
#undef TABLE
#undef COPYSIGN
#undef SQRT
#undef FLUSH
