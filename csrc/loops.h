/* Vector loops, compiled once for each instruction set and precision. */
#ifndef SON_LOOPS_H
#define SON_LOOPS_H

#include <stdint.h>
#include <string.h>

/* Working rows are padded to a multiple of this many entries. */
#define SON_LANES 16
/* The loops over short rows keep one on the stack. */
#define SON_LONGEST_SHORT_ROW 128
/* The value of a padding or forbidden cell: no threshold ever reaches it. */
#define SON_CLOSED (-1e30)

#if defined(__x86_64__) && defined(__GNUC__)
#define SON_X86 1
#endif

enum { SON_PORTABLE, SON_AVX2 };

/* An edge's two rows of the state, its dual, and the radius of the dual's ball. A step
 * is told whether the rows came out of the last one fused, and notes whether they do now. */
typedef struct {
    void *head, *tail, *dual;
    double radius;
    int fused;
} son_pair;

/* Edges between short rows, in the order in which they are swept. */
typedef struct {
    const int32_t *heads, *tails;
    const double *radii;
    unsigned char *fused;
    void *dual;
} son_edges;

/* A `void *` is a row in the table's precision. The bodies document each entry. */
typedef struct {
    /* These take padded lengths. */
    void (*pair_steps)(son_pair *, int64_t, void *, int64_t, double);
    double (*pair_residual)(const son_pair *, int64_t);
    void (*pair_pull)(const son_pair *, int64_t, double);
    double (*project)(void *, const void *, int64_t, double, double);
    double (*measure)(const void *, int64_t, double, double *);
    void (*extrapolate)(void *, void *, void *, int64_t, double, double);
    void (*stretch)(void *, const void *, int64_t, double);
    void (*transpose_strip)(const void *, int64_t, void *, int64_t, int);
    /* These take a run of short rows, of one padded width. */
    void (*short_edges)(void *, son_edges, int64_t, int64_t, int64_t, double);
    void (*short_rows)(void *, const void *, const double *, double *, int64_t, int64_t, double,
                       double, double *);
    /* These take any length. */
    void (*add_clipped)(double *, const void *, const void *, int64_t, double, double);
    void (*rebuild)(void *, const void *, const double *, const double *, int64_t, double,
                    double);
    double (*dot)(const void *, const void *, int64_t);
    double (*squared_distance)(const void *, const void *, int64_t);
    double (*least_difference)(const void *, const void *, int64_t);
} son_loops;

/* The table for float (itemsize 4) or double (8), or the part of one that takes float16
 * duals (2). NULL if this CPU or this path lacks it. */
const son_loops *son_loops_for(int path, int itemsize);

#endif
