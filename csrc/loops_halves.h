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

/* As pair_step. The rows move by what the memory keeps after rounding, to stay in step. */
static int pair_step_half(void *head, void *tail, void *memory, const void *ahead,
                          void *scratch, int64_t n, double radius, double step) {
    float *xl = head, *xk = tail, *proposal = scratch, lanes[WIDTH], squares = 0;
    uint16_t *y = memory;
    const vector gain = OP(set1_ps)((float)(0.5 / step)), mu = OP(set1_ps)((float)step);
    const vector zero = OP(setzero_ps)();
    vector part = zero;
    for (int64_t i = 0; i < n; i += WIDTH) {
        const vector left = OP(max_ps)(zero, OP(loadu_ps)(xl + i));
        const vector right = OP(max_ps)(zero, OP(loadu_ps)(xk + i));
        const vector p = OP(fmadd_ps)(gain, OP(sub_ps)(left, right), WIDENED(y + i));
        OP(storeu_ps)(proposal + i, p);
        part = OP(fmadd_ps)(p, p, part);
    }
    OP(storeu_ps)(lanes, part);
    for (int i = 0; i < WIDTH; i++) squares += lanes[i];
    const double norm = sqrt(squares);
    const vector shrink = OP(set1_ps)(norm > radius ? (float)(radius / norm) : 1);
    for (int64_t j = 0; j < n; j += SON_LANES) {
        PREFETCH((const uint16_t *)ahead + j);
        for (int64_t i = j; i < j + SON_LANES; i += WIDTH) {
            const vector old = WIDENED(y + i), p = OP(loadu_ps)(proposal + i);
            STORE_HALVES(y + i, OP(cvtps_ph)(OP(mul_ps)(shrink, p), _MM_FROUND_TO_NEAREST_INT));
            const vector move = OP(sub_ps)(WIDENED(y + i), old);
            OP(storeu_ps)(xl + i, OP(fnmadd_ps)(mu, move, OP(loadu_ps)(xl + i)));
            OP(storeu_ps)(xk + i, OP(fmadd_ps)(mu, move, OP(loadu_ps)(xk + i)));
        }
    }
    return norm < radius;
}

/* As add_clipped. The memory is padded, so its last register may be read whole. */
static void add_clipped_half(double *RESTRICT g, const void *memory, int64_t n, double radius,
                             double sign) {
    const uint16_t *y = memory;
    double part[WIDTH] = {0}, squares = 0;
    float lanes[WIDTH];
    int64_t j;
    for (j = 0; j < n; j += WIDTH) {
        OP(storeu_ps)(lanes, WIDENED(y + j));
        _Pragma("omp simd") for (int i = 0; i < WIDTH; i++) part[i] += (double)lanes[i] * lanes[i];
    }
    for (int i = 0; i < WIDTH; i++) squares += part[i];
    const double norm = sqrt(squares), factor = norm > radius ? sign * radius / norm : sign;
    for (j = 0; j + WIDTH <= n; j += WIDTH) {
        OP(storeu_ps)(lanes, WIDENED(y + j));
        _Pragma("omp simd") for (int i = 0; i < WIDTH; i++) g[j + i] += factor * lanes[i];
    }
    for (; j < n; j++) g[j] += factor * _mm_cvtss_f32(_mm_cvtph_ps(_mm_cvtsi32_si128(y[j])));
}

const son_loops HALF_TABLE = {.pair_step = pair_step_half, .add_clipped = add_clipped_half};
