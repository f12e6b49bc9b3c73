/* What moves the electrons of the rows' spin: a small matrix for each group of rows. */
#include <omp.h>
#include <string.h>

#include "full/real.h"

enum { PANEL = WIDE * LANES };
_Static_assert(CDFCI_PANEL % PANEL == 0, "a block of work is whole panels");

static const real SIGN[2] = {1, -1};

INLINE const real *row_of(const real *matrix, int tuple, int tuples) {
    return matrix + (uint64_t)(tuple < tuples ? tuple : tuple - tuples) * 2 * tuples;
}

/* y[t] += the sum over u of matrix[t][u] x[u], for `height` members t of a group. */
INLINE void multiply(int height, const int32_t *bras, const int32_t *kets, int count,
                     const real *matrix, int tuples, const Vector *x, Vector *y) {
    Vector sum[TALL][WIDE];
    const real *row[TALL];
    for (int t = 0; t < height; t++) {
        row[t] = row_of(matrix, bras[2 * t + 1], tuples);
        for (int w = 0; w < WIDE; w++) sum[t][w] = (Vector){0};
    }
    for (int u = 0; u < count; u++) {
        const Vector *from = x + (uint64_t)kets[2 * u] * WIDE;
        for (int t = 0; t < height; t++)
            for (int w = 0; w < WIDE; w++) sum[t][w] += row[t][kets[2 * u + 1]] * from[w];
    }
    for (int t = 0; t < height; t++) {
        Vector *to = y + (uint64_t)bras[2 * t] * WIDE;
        for (int w = 0; w < WIDE; w++) to[w] += SIGN[bras[2 * t + 1] >= tuples] * sum[t][w];
    }
}

#ifdef __AVX512F__
_Static_assert(WIDE == 3, "a panel's row is a pair and a vector");

/* The same for TALLER members. */
INLINE void multiply_taller(const int32_t *bras, const int32_t *kets, int count, const real *matrix,
                            int tuples, const Vector *x, Vector *y) {
    Pair left[TALLER];
    Vector right[TALLER];
    const real *row[TALLER];
    for (int t = 0; t < TALLER; t++) {
        row[t] = row_of(matrix, bras[2 * t + 1], tuples);
        left[t] = (Pair){0}, right[t] = (Vector){0};
    }
    for (int u = 0; u < count; u++) {
        const Vector *from = x + (uint64_t)kets[2 * u] * WIDE;
        for (int t = 0; t < TALLER; t++) {
            Pair element = row[t][kets[2 * u + 1]] - (Pair){0};
            left[t] += element * *(const Pair *)from;
            right[t] += (Vector)_mm512_castps512_ps256((__m512)element) * from[2];
        }
    }
    for (int t = 0; t < TALLER; t++) {
        Vector *to = y + (uint64_t)bras[2 * t] * WIDE;
        real own = SIGN[bras[2 * t + 1] >= tuples];
        *(Pair *)to += own * left[t], to[2] += own * right[t];
    }
}
#endif

static void multiply_panel(const cdfci_groups *groups, const real *matrix, const Vector *x,
                           Vector *y) {
    for (uint32_t g = 0; g < groups->count; g++) {
        const int32_t *members = groups->members + 2 * groups->first[g];
        int count = (int)(groups->first[g + 1] - groups->first[g]), t = 0;
#ifdef __AVX512F__
        for (; count - t >= TALLER; t += TALLER)
            multiply_taller(members + 2 * t, members, count, matrix, groups->tuples, x, y);
#endif
        for (int height; t < count; t += height) {
            height = next_height(count - t);
            FOR_HEIGHT(height, multiply, members + 2 * t, members, count, matrix, groups->tuples, x,
                       y)
        }
    }
}

INLINE void take_panel(const real *x, uint64_t rows, uint64_t columns, int width, real *panel) {
    for (uint64_t i = 0; i < rows; i++) {
        __builtin_prefetch(x + MIN(i + 16, rows - 1) * columns + width - 1);
        for (int j = 0; j < PANEL; j++) panel[i * PANEL + j] = j < width ? x[i * columns + j] : 0;
    }
}

INLINE void add_panel(real *panel, uint64_t rows, uint64_t columns, int width, real *y) {
    for (uint64_t i = 0; i < rows; i++) {
        __builtin_prefetch(y + MIN(i + 16, rows - 1) * columns + width - 1, 1);
        for (int j = 0; j < width; j++) y[i * columns + j] += panel[i * PANEL + j];
        memset(panel + i * PANEL, 0, PANEL * sizeof *panel);
    }
}

INLINE void add_columns(const cdfci_groups *groups, const real *matrix, const real *x, real *y,
                        uint64_t columns, int width, Vector *scratch) {
    Vector *sums = scratch + (uint64_t)groups->rows * WIDE;
    take_panel(x, groups->rows, columns, width, (real *)scratch);
    multiply_panel(groups, matrix, scratch, sums);
    add_panel((real *)sums, groups->rows, columns, width, y);
}

cdfci_status cdfci_same_spin_product(const cdfci_groups *groups, const void *matrix,
                                     uint32_t columns, const void *x, void *y, uint8_t *pending,
                                     cdfci_control *control) {
    cdfci_status status = CDFCI_OK;
    uint64_t blocks = control->total = parts_of(columns, CDFCI_PANEL);
#pragma omp parallel num_threads(control->threads)
    {
        void *scratch = NULL;
#pragma omp for schedule(dynamic)
        for (uint64_t n = 0; n < blocks; n++) {
            if (!pending[n] || stopped(&status, control)) continue;
            if (!scratch && !(scratch = allocate_vectors(2ull * groups->rows * WIDE))) {
                fail(&status, CDFCI_NO_MEMORY);
                continue;
            }
            for (uint64_t j = n * CDFCI_PANEL; j < MIN((n + 1) * CDFCI_PANEL, columns);
                 j += PANEL) {
                const real *from = (const real *)x + j;
                Vector *own = aligned_vectors(scratch);
                if (j + PANEL <= columns)
                    add_columns(groups, matrix, from, (real *)y + j, columns, PANEL, own);
                else
                    add_columns(groups, matrix, from, (real *)y + j, columns, columns - j, own);
            }
            pending[n] = 0;
            progress(&status, control, 1);
        }
        release(scratch);
    }
    return status;
}

typedef struct {
    const real *values;
    const int32_t *members;
    int count;
} Rows;

/* Adds the overlaps of TALL rows of the bra, from the t-th, with WIDE of the ket, from the u-th. */
INLINE void add_overlaps(Rows bra, int t, Rows ket, int u, uint64_t columns, int width, int tuples,
                         bool is_symmetric, double *out) {
    const real *left[TALL], *right[WIDE];
    Vector sum[TALL][WIDE];
    for (int a = 0; a < TALL; a++) {
        left[a] = bra.values + bra.members[2 * MIN(t + a, bra.count - 1)] * columns;
        for (int b = 0; b < WIDE; b++) sum[a][b] = (Vector){0};
    }
    for (int b = 0; b < WIDE; b++)
        right[b] = ket.values + ket.members[2 * MIN(u + b, ket.count - 1)] * columns;
    int whole = width / LANES * LANES;
    for (int j = 0; j < whole; j += LANES)
        for (int a = 0; a < TALL; a++)
            for (int b = 0; b < WIDE; b++)
                sum[a][b] += *(const Vector *)(left[a] + j) * *(const Vector *)(right[b] + j);
    double total[TALL][WIDE];
    for (int a = 0; a < TALL; a++)
        for (int b = 0; b < WIDE; b++) total[a][b] = lane_sum(sum[a][b]);
    for (int a = 0; a < MIN(TALL, bra.count - t); a++)
        for (int b = 0; b < MIN(WIDE, (is_symmetric ? t + a + 1 : ket.count) - u); b++) {
            for (int j = whole; j < width; j++) total[a][b] += left[a][j] * right[b][j];
            int p = bra.members[2 * (t + a) + 1], q = ket.members[2 * (u + b) + 1];
            double value = (p < tuples) == (q < tuples) ? total[a][b] : -total[a][b];
            p -= p < tuples ? 0 : tuples, q -= q < tuples ? 0 : tuples;
            out[(uint64_t)p * tuples + q] += value;
            if (is_symmetric && p != q) out[(uint64_t)q * tuples + p] += value;
        }
}

INLINE Rows rows_of(const cdfci_groups *groups, uint32_t g, const real *values) {
    int count = (int)(groups->first[g + 1] - groups->first[g]);
    return (Rows){values, groups->members + 2 * groups->first[g], count};
}

cdfci_status cdfci_same_spin_density(const cdfci_groups *bra_groups, const void *bra,
                                     const cdfci_groups *ket_groups, const void *ket,
                                     uint32_t columns, double *out, uint8_t *pending,
                                     cdfci_control *control) {
    cdfci_status status = CDFCI_OK;
    int tuples = bra_groups->tuples;
    uint64_t blocks = control->total = parts_of(columns, CDFCI_DENSITY_PANEL);
    uint64_t elements = (uint64_t)tuples * tuples;
#pragma omp parallel num_threads(control->threads)
    {
        double *own = NULL;
#pragma omp for schedule(dynamic) nowait
        for (uint64_t n = 0; n < blocks; n++) {
            if (!pending[n] || stopped(&status, control)) continue;
            if (!own && !(own = allocate(elements, sizeof *own))) {
                fail(&status, CDFCI_NO_MEMORY);
                continue;
            }
            uint64_t first = n * CDFCI_DENSITY_PANEL;
            int width = (int)MIN(CDFCI_DENSITY_PANEL, columns - first);
            for (uint32_t g = 0; g < bra_groups->count; g++) {
                Rows left = rows_of(bra_groups, g, (const real *)bra + first);
                Rows right = rows_of(ket_groups, g, (const real *)ket + first);
                for (int t = 0; t < left.count; t += TALL)
                    for (int u = 0; u < (bra == ket ? MIN(t + TALL, left.count) : right.count);
                         u += WIDE)
                        add_overlaps(left, t, right, u, columns, width, tuples, bra == ket, own);
            }
            pending[n] = 0;
            progress(&status, control, 1);
        }
#pragma omp critical
        for (uint64_t at = 0; own && at < elements; at++) out[at] += own[at];
        release(own);
    }
    return status;
}
