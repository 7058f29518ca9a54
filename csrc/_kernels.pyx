# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Compiled kernels. They release the GIL, and allocate nothing while they run without it.

Callers are trusted with shapes and indices: ``ot_son._solver.inputs`` validates the user's.
No result depends on ``workers``, the number of threads that run a kernel.
"""

from libc.stdint cimport int32_t, int64_t, uint16_t, uint64_t


cdef extern from "loops.h" nogil:
    enum: SON_LANES, SON_LONGEST_SHORT_ROW
    double SON_CLOSED

    ctypedef struct son_pair:
        void* head
        void* tail
        void* dual
        double radius
        bint fused

    ctypedef struct son_edges:
        const int32_t* heads
        const int32_t* tails
        const double* radii
        unsigned char* fused
        void* dual

    ctypedef struct son_loops:
        void (*pair_steps)(son_pair*, int64_t, void*, int64_t, double) noexcept nogil
        double (*pair_residual)(const son_pair*, int64_t) noexcept nogil
        void (*pair_pull)(const son_pair*, int64_t, double) noexcept nogil
        double (*project)(void*, const void*, int64_t, double, double) noexcept nogil
        double (*measure)(const void*, int64_t, double, double*) noexcept nogil
        void (*extrapolate)(void*, void*, void*, int64_t, double, double) noexcept nogil
        void (*stretch)(void*, const void*, int64_t, double) noexcept nogil
        void (*transpose_strip)(const void*, int64_t, void*, int64_t, bint) noexcept nogil
        void (*short_edges)(void*, son_edges, int64_t, int64_t, int64_t, double) noexcept nogil
        void (*short_rows)(
            void*, const void*, const double*, double*, int64_t, int64_t, double, double, double*
        ) noexcept nogil
        void (*add_clipped)(
            double*, const void*, const void*, int64_t, double, double
        ) noexcept nogil
        void (*rebuild)(
            void*, const void*, const double*, const double*, int64_t, double, double
        ) noexcept nogil
        double (*dot)(const void*, const void*, int64_t) noexcept nogil
        double (*squared_distance)(const void*, const void*, int64_t) noexcept nogil
        double (*least_difference)(const void*, const void*, int64_t) noexcept nogil

    const son_loops* son_loops_for(int path, int itemsize)


cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define SON_OPENMP 1
    #else
    #define SON_OPENMP 0
    #define omp_get_max_threads() 1
    #endif
    """
    bint SON_OPENMP
    int omp_get_max_threads()


LANES = SON_LANES
LONGEST_SHORT_ROW = SON_LONGEST_SHORT_ROW
CLOSED = SON_CLOSED
OPENMP = SON_OPENMP

cdef tuple PATHS = ("portable", "avx2")
cdef const son_loops* loops16
cdef const son_loops* loops32
cdef const son_loops* loops64


def thread_limit():
    """The most threads that OpenMP allows the calling thread."""
    return omp_get_max_threads()


def vector_paths():
    """The instruction sets that this CPU can run, slowest first."""
    return [name for i, name in enumerate(PATHS) if son_loops_for(i, 4) != NULL]


def use_vector_path(str name):
    """Run all later kernels with one of `vector_paths`."""
    global loops16, loops32, loops64
    if name not in vector_paths():
        raise ValueError(f"name must be one of {vector_paths()}, got {name!r}")
    loops16 = son_loops_for(PATHS.index(name), 2)
    loops32 = son_loops_for(PATHS.index(name), 4)
    loops64 = son_loops_for(PATHS.index(name), 8)


use_vector_path(vector_paths().pop())


def has_float16():
    """Whether the path in use takes edge duals in float16."""
    return loops16 != NULL


cdef struct Rows:
    # A C-ordered matrix of any precision, with the loops for that precision.
    char* data
    int64_t count
    int64_t length
    int64_t itemsize
    const son_loops* loops


cdef Rows rows_of(array) except *:
    cdef const float[:, ::1] floats
    cdef const double[:, ::1] doubles
    cdef const uint16_t[:, ::1] float16
    if array.itemsize == 2:
        if loops16 == NULL:
            raise TypeError("this vector path does not take float16")
        float16 = array.view("u2")
        return Rows(<char*>&float16[0, 0], float16.shape[0], float16.shape[1], 2, loops16)
    if array.itemsize == 4:
        floats = array
        return Rows(<char*>&floats[0, 0], floats.shape[0], floats.shape[1], 4, loops32)
    doubles = array
    return Rows(<char*>&doubles[0, 0], doubles.shape[0], doubles.shape[1], 8, loops64)


cdef inline char* cell(Rows rows, int64_t i, int64_t j) noexcept nogil:
    return rows.data + (i * rows.length + j) * rows.itemsize


cdef inline int64_t draw(uint64_t* state, int64_t bound) noexcept nogil:
    """An integer below `bound`, from the SplitMix64 generator."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return <int64_t>((z ^ (z >> 31)) % <uint64_t>bound)


include "proximal_point.pxi"
include "residuals.pxi"
include "short_side.pxi"
include "fista.pxi"
include "saga.pxi"
include "passes.pxi"
include "normalise.pxi"
include "problem.pxi"
include "dual.pxi"
include "groups.pxi"
include "flow.pxi"
include "rounding.pxi"
include "certificate.pxi"
include "small.pxi"
include "leaves.pxi"
include "halving.pxi"
include "neighbours.pxi"
include "samples.pxi"
include "newton.pxi"
