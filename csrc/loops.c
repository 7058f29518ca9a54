/* The portable loops, and the run-time choice of a path. */
#include "loops.h"

#include <math.h>
#include <stddef.h>

#define FLOAT_TABLE son_portable_float
#define DOUBLE_TABLE son_portable_double
#include "loops_path.h"

#ifdef SON_X86
extern const son_loops son_avx2_float, son_avx2_double, son_avx512_float, son_avx512_double;
#endif

const son_loops *son_loops_for(int path, int itemsize) {
    const int narrow = itemsize == 4;
    if (path == SON_PORTABLE) return narrow ? &son_portable_float : &son_portable_double;
#ifdef SON_X86
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return NULL;
    if (path == SON_AVX2) return narrow ? &son_avx2_float : &son_avx2_double;
    if (path == SON_AVX512 && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("avx512vl"))
        return narrow ? &son_avx512_float : &son_avx512_double;
#endif
    return NULL;
}
