/* The loops that touch edge memories kept in float16, beside rows in float32.
 *
 * Compilers do not vectorise the conversions, so these use intrinsics. The including file
 * defines HALF_TABLE, and for its registers `vector`, WIDTH and OP, the intrinsics' prefix. */

#if WIDTH == 16
#define LOAD_HALVES(at) _mm256_loadu_si256((const __m256i *)(at))
#define STORE_HALVES(at, halves) _mm256_storeu_si256((__m256i *)(at), halves)
#else
#define LOAD_HALVES(at) _mm_loadu_si128((const __m128i *)(at))
#define STORE_HALVES(at, halves) _mm_storeu_si128((__m128i *)(at), halves)
#endif
#define WIDENED(at) OP(cvtph_ps)(LOAD_HALVES(at))

INLINE float total_of(vector part) {
    float lanes[SON_LANES] = {0};
    OP(storeu_ps)(lanes, part);
    return total_float(lanes);
}

/* One pair step. The rows move by what the memory keeps after rounding, to stay in step. */
INLINE void pair_step_half(son_pair *pair, void *scratch, int64_t n, double step) {
    float *xl = pair->head, *xk = pair->tail, *proposal = scratch, lanes[SON_LANES];
    uint16_t *y = pair->memory;
    const float *next_head = pair[1].head, *next_tail = pair[1].tail;
    const uint16_t *next_memory = pair[1].memory;
    const vector gain = OP(set1_ps)((float)(0.5 / step)), mu = OP(set1_ps)((float)step);
    const vector zero = OP(setzero_ps)();
    vector part[SON_LANES / WIDTH] = {zero};
    for (int64_t j = 0; j < n; j += SON_LANES) {
        PREFETCH(next_memory + j / 2);
        PREFETCH(next_head + j);
        for (int k = 0; k < SON_LANES / WIDTH; k++) {
            const int64_t i = j + k * WIDTH;
            const vector left = OP(max_ps)(zero, OP(loadu_ps)(xl + i));
            const vector right = OP(max_ps)(zero, OP(loadu_ps)(xk + i));
            const vector p = OP(fmadd_ps)(gain, OP(sub_ps)(left, right), WIDENED(y + i));
            OP(storeu_ps)(proposal + i, p);
            part[k] = OP(fmadd_ps)(p, p, part[k]);
        }
    }
    for (int k = 0; k < SON_LANES / WIDTH; k++) OP(storeu_ps)(lanes + k * WIDTH, part[k]);
    const double norm = sqrt(total_float(lanes)), radius = pair->radius;
    const vector shrink = OP(set1_ps)((float)clip_factor(norm, radius));
    for (int64_t j = 0; j < n; j += SON_LANES) {
        PREFETCH(next_memory + (n + j) / 2);
        PREFETCH(next_tail + j);
        for (int k = 0; k < SON_LANES / WIDTH; k++) {
            const int64_t i = j + k * WIDTH;
            const vector old = WIDENED(y + i), p = OP(loadu_ps)(proposal + i);
            STORE_HALVES(y + i, OP(cvtps_ph)(OP(mul_ps)(shrink, p), _MM_FROUND_TO_NEAREST_INT));
            const vector move = OP(sub_ps)(WIDENED(y + i), old);
            OP(storeu_ps)(xl + i, OP(fnmadd_ps)(mu, move, OP(loadu_ps)(xl + i)));
            OP(storeu_ps)(xk + i, OP(fmadd_ps)(mu, move, OP(loadu_ps)(xk + i)));
        }
    }
    pair->fused = norm < radius;
}

/* As pair_steps. */
static void pair_steps_half(son_pair *pairs, int64_t count, void *scratch, int64_t n, double step) {
    for (int64_t e = 0; e < count; e++) pair_step_half(pairs + e, scratch, n, step);
}

/* As pair_residual. */
static double pair_residual_half(const son_pair *pair, int64_t n) {
    const float *xl = pair->head, *xk = pair->tail;
    const uint16_t *memory = pair->memory;
    const vector zero = OP(setzero_ps)();
    vector dd = zero, dy = zero, yy = zero;
    for (int64_t j = 0; j < n; j += WIDTH) {
        const vector y = WIDENED(memory + j), left = OP(max_ps)(zero, OP(loadu_ps)(xl + j));
        const vector d = OP(sub_ps)(left, OP(max_ps)(zero, OP(loadu_ps)(xk + j)));
        dd = OP(fmadd_ps)(d, d, dd);
        dy = OP(fmadd_ps)(d, y, dy);
        yy = OP(fmadd_ps)(y, y, yy);
    }
    return residual_of(pair->radius, total_of(dd), total_of(dy), total_of(yy));
}

INLINE vector pulled(const son_pair *pair, int64_t j, vector gain) {
    const float *xl = pair->head, *xk = pair->tail;
    const vector d = OP(sub_ps)(OP(loadu_ps)(xl + j), OP(loadu_ps)(xk + j));
    return OP(fmadd_ps)(gain, d, WIDENED((const uint16_t *)pair->memory + j));
}

/* As pair_pull. Nothing is stored before it is clipped, since it might overflow. */
static void pair_pull_half(const son_pair *pair, int64_t n, double gain) {
    const vector g = OP(set1_ps)((float)gain);
    vector squares = OP(setzero_ps)();
    for (int64_t j = 0; j < n; j += WIDTH) {
        const vector p = pulled(pair, j, g);
        squares = OP(fmadd_ps)(p, p, squares);
    }
    const vector shrink = OP(set1_ps)((float)clip_factor(sqrt(total_of(squares)), pair->radius));
    for (int64_t j = 0; j < n; j += WIDTH) {
        const vector p = OP(mul_ps)(shrink, pulled(pair, j, g));
        STORE_HALVES((uint16_t *)pair->memory + j, OP(cvtps_ph)(p, _MM_FROUND_TO_NEAREST_INT));
    }
}

/* As add_clipped. The memory is padded, so its last register may be read whole. */
static void add_clipped_half(double *RESTRICT g, const void *memory, const void *next, int64_t n,
                             double radius, double sign) {
    const uint16_t *y = memory;
    double part[SON_LANES] = {0};
    float lanes[SON_LANES];
    int64_t j;
    for (j = 0; j < n; j += SON_LANES) {
        PREFETCH_TO_READ((const uint16_t *)next + j);
        for (int k = 0; k < SON_LANES; k += WIDTH) OP(storeu_ps)(lanes + k, WIDENED(y + j + k));
        EACH_LANE(i) part[i] += (double)lanes[i] * lanes[i];
    }
    const double factor = sign * clip_factor(sqrt(total_double(part)), radius);
    for (j = 0; j + WIDTH <= n; j += WIDTH) {
        OP(storeu_ps)(lanes, WIDENED(y + j));
        _Pragma("omp simd") for (int i = 0; i < WIDTH; i++) g[j + i] += factor * lanes[i];
    }
    for (; j < n; j++) g[j] += factor * _mm_cvtss_f32(_mm_cvtph_ps(_mm_cvtsi32_si128(y[j])));
}

const son_loops HALF_TABLE = {
    .pair_steps = pair_steps_half,
    .pair_residual = pair_residual_half,
    .pair_pull = pair_pull_half,
    .add_clipped = add_clipped_half,
};
