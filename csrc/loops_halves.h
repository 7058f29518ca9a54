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
static int pair_step_half(const son_pair *pair, const son_pair *ahead, void *scratch, int64_t n,
                          double radius, double step) {
    float *xl = pair->head, *xk = pair->tail, *proposal = scratch, lanes[SON_LANES];
    uint16_t *y = pair->memory;
    const float *next_head = ahead->head, *next_tail = ahead->tail;
    const uint16_t *next_memory = ahead->memory;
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
    const double norm = sqrt(total_float(lanes));
    const vector shrink = OP(set1_ps)(norm > radius ? (float)(radius / norm) : 1);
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
    return norm < radius;
}

/* As add_clipped. The memory is padded, so its last register may be read whole. */
static void add_clipped_half(double *RESTRICT g, const void *memory, int64_t n, double radius,
                             double sign) {
    const uint16_t *y = memory;
    double part[SON_LANES] = {0};
    float lanes[SON_LANES];
    int64_t j;
    for (j = 0; j < n; j += SON_LANES) {
        for (int k = 0; k < SON_LANES; k += WIDTH) OP(storeu_ps)(lanes + k, WIDENED(y + j + k));
        EACH_LANE(i) part[i] += (double)lanes[i] * lanes[i];
    }
    const double norm = sqrt(total_double(part));
    const double factor = norm > radius ? sign * radius / norm : sign;
    for (j = 0; j + WIDTH <= n; j += WIDTH) {
        OP(storeu_ps)(lanes, WIDENED(y + j));
        _Pragma("omp simd") for (int i = 0; i < WIDTH; i++) g[j + i] += factor * lanes[i];
    }
    for (; j < n; j++) g[j] += factor * _mm_cvtss_f32(_mm_cvtph_ps(_mm_cvtsi32_si128(y[j])));
}

const son_loops HALF_TABLE = {.pair_step = pair_step_half, .add_clipped = add_clipped_half};
