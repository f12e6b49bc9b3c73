/* Between the stored coefficients of a block and its matrices, and what is done on the former. */
#include <math.h>

#include "full/real.h"

enum { EDGE = 32 }; /* of the squares in which a block is transposed */

INLINE uint64_t row_start(const cdfci_block *block, uint64_t i) {
    return block->triangle ? i * (i + block->triangle) / 2 : i * block->columns;
}

INLINE uint64_t row_length(const cdfci_block *block, uint64_t i) {
    return block->triangle ? i + (block->triangle > 0) : block->columns;
}

INLINE int team_for(const cdfci_block *block, const cdfci_control *control) {
    return threads_for(control, (uint64_t)block->rows * block->columns / 32);
}

/* Products of smaller numbers would be subnormal, which some CPUs take a hundred cycles for. */
INLINE real rounded(double value) { return CDFCI_SINGLE && fabs(value) < 1e-18 ? 0 : (real)value; }

void cdfci_block_unpack(const cdfci_block *block, const double *stored, int stride, void *matrix,
                        void *transposed, const cdfci_control *control) {
    real *x = matrix, *t = transposed, sign = block->spin_flip < 0 ? -1 : 1;
    uint64_t rows = block->rows, columns = block->columns;
    double scale = block->spin_flip ? sqrt(0.5) : 1;
#pragma omp parallel for schedule(dynamic) num_threads(team_for(block, control))
    for (uint64_t top = 0; top < rows; top += EDGE) {
        uint64_t bottom = MIN(top + EDGE, rows);
        for (uint64_t i = top; i < bottom; i++) {
            const double *row = stored + row_start(block, i) * stride;
            for (uint64_t j = 0, end = row_length(block, i); j < end; j++)
                x[i * columns + j] = rounded(scale * row[j * stride]);
            if (block->triangle)
                x[i * columns + i] = block->triangle > 0 ? rounded(row[i * stride]) : 0;
        }
        for (uint64_t j = 0; t && j < (block->triangle ? bottom : columns); j++)
            for (uint64_t i = block->triangle ? MAX(top, j + 1) : top; i < bottom; i++)
                t[j * rows + i] = sign * x[i * columns + j];
    }
}

void cdfci_block_pack(const cdfci_block *block, const void *matrix, const void *transposed,
                      double *stored, const cdfci_control *control) {
    const real *y = matrix, *t = transposed;
    uint64_t rows = block->rows, columns = block->columns;
    double scale = block->spin_flip ? sqrt(2) : 1, sign = block->spin_flip < 0 ? -1 : 1;
#pragma omp parallel for schedule(dynamic) num_threads(team_for(block, control))
    for (uint64_t top = 0; top < rows; top += EDGE) {
        uint64_t bottom = MIN(top + EDGE, rows);
        for (uint64_t left = 0; left < row_length(block, bottom - 1); left += EDGE) {
            real rotated[EDGE][EDGE];
            for (uint64_t j = left; j < MIN(left + EDGE, columns); j++)
                for (uint64_t i = top; i < bottom; i++)
                    rotated[i - top][j - left] = t[j * rows + i];
            for (uint64_t i = top; i < bottom; i++) {
                double *row = stored + row_start(block, i);
                for (uint64_t j = left, end = MIN(left + EDGE, row_length(block, i)); j < end; j++)
                    row[j] = scale * (y[i * columns + j] + sign * rotated[i - top][j - left]);
            }
        }
        for (uint64_t i = top; block->triangle > 0 && i < bottom; i++)
            stored[row_start(block, i) + i] = 2.0 * y[i * columns + i];
    }
}

/* field[r] is the sum of matrix[p][r] over the orbitals p of a string. */
INLINE void field_of(const double *matrix, int norb, const uint8_t *members, int count,
                     double *field) {
    for (int r = 0; r < norb; r++) field[r] = 0;
    for (int n = 0; n < count; n++)
        for (int r = 0; r < norb; r++) field[r] += matrix[members[n] * norb + r];
}

INLINE double sum_over(const double *field, const uint8_t *members, int count) {
    double sum = 0;
    for (int n = 0; n < count; n++) sum += field[members[n]];
    return sum;
}

void cdfci_block_add_diagonal(const cdfci_block *block, const cdfci_diagonal *d, const double *x,
                              int stride, double *y, const cdfci_control *control) {
#pragma omp parallel for schedule(dynamic, 8) num_threads(team_for(block, control))
    for (uint64_t i = 0; i < block->rows; i++) {
        double field[d->norb];
        field_of(d->coulomb, d->norb, d->orbitals[0] + i * d->count[0], d->count[0], field);
        uint64_t at = row_start(block, i);
        for (uint64_t j = 0, end = row_length(block, i); j < end; j++) {
            double between = sum_over(field, d->orbitals[1] + j * d->count[1], d->count[1]);
            y[at + j] += (d->energy[0][i] + d->energy[1][j] + between) * x[(at + j) * stride];
        }
    }
}

/* What the diagonal gains when the exchange K between open shells is averaged over their spins:
   the sum over those pairs of K (same spin - share of the pairs that have the same spin). */
INLINE double averaging(const cdfci_diagonal *d, const bool *is_alpha, const double *from_alpha,
                        double within, const uint8_t *beta, const double *from_beta) {
    uint8_t closed[d->count[1] + 1];
    int count = 0;
    for (int n = 0; n < d->count[1]; n++) closed[count] = beta[n], count += is_alpha[beta[n]];
    int up = d->count[0] - count, down = d->count[1] - count, open = up + down;
    if (!up || !down) return 0;
    double among = 0;
    for (int n = 1; n < count; n++) among += sum_over(d->exchange + closed[n] * d->norb, closed, n);
    double touching = sum_over(from_alpha, closed, count) + sum_over(from_beta, closed, count);
    double same = within - touching + 2 * among;
    double opposite = sum_over(from_alpha, beta, d->count[1]) - touching + 2 * among;
    double share = (double)(up * (up - 1) + down * (down - 1)) / (open * (open - 1));
    return same - share * (same + opposite);
}

cdfci_status cdfci_block_mean_diagonal(const cdfci_block *block, const cdfci_diagonal *d,
                                       float *out, const cdfci_control *control) {
    int norb = d->norb, width = norb + 1;
    double *by_column = allocate((uint64_t)block->columns * width, sizeof *by_column);
    if (!by_column) return CDFCI_NO_MEMORY;
#pragma omp parallel num_threads(team_for(block, control))
    {
#pragma omp for
        for (uint64_t j = 0; j < (d->exchange ? block->columns : 0); j++) {
            const uint8_t *beta = d->orbitals[1] + j * d->count[1];
            field_of(d->exchange, norb, beta, d->count[1], by_column + j * width);
            by_column[j * width + norb] = sum_over(by_column + j * width, beta, d->count[1]) / 2;
        }
#pragma omp for schedule(dynamic, 8)
        for (uint64_t i = 0; i < block->rows; i++) {
            const uint8_t *alpha = d->orbitals[0] + i * d->count[0];
            double field[norb], from_alpha[norb];
            bool is_alpha[norb];
            for (int p = 0; p < norb; p++) is_alpha[p] = false;
            for (int n = 0; n < d->count[0]; n++) is_alpha[alpha[n]] = true;
            field_of(d->coulomb, norb, alpha, d->count[0], field);
            field_of(d->exchange, norb, alpha, d->exchange ? d->count[0] : 0, from_alpha);
            double within = sum_over(from_alpha, alpha, d->count[0]) / 2;
            for (uint64_t j = 0, end = row_length(block, i); j < end; j++) {
                const uint8_t *beta = d->orbitals[1] + j * d->count[1];
                const double *own = by_column + j * width;
                double sum = d->energy[0][i] + d->energy[1][j] + sum_over(field, beta, d->count[1]);
                if (d->exchange)
                    sum += averaging(d, is_alpha, from_alpha, within + own[norb], beta, own);
                out[row_start(block, i) + j] = (float)sum;
            }
        }
    }
    release(by_column);
    return CDFCI_OK;
}

void cdfci_block_swap_spins(const cdfci_block *block, const cdfci_swaps *swaps, const void *square,
                            double *stored, const cdfci_control *control) {
    const real *x = square;
#pragma omp parallel for schedule(dynamic, 8) num_threads(team_for(block, control))
    for (uint64_t i = 0; i < block->rows; i++) {
        double *row = stored + row_start(block, i);
        int64_t length = row_length(block, i);
        for (int64_t j = 0; j < length; j++) row[j] = 0;
        for (int n = 0; n < swaps->links_each; n++) {
            const int64_t *link = swaps->links + 3 * (i * swaps->links_each + n);
            const real *ket = x + link[0];
            const int32_t *excitation = swaps->excitations + 3 * swaps->first_excitation[link[1]];
            const int32_t *end = swaps->excitations + 3 * swaps->first_excitation[link[1] + 1];
            double factor = link[2] * (block->spin_flip ? sqrt(2) : 1);
            double signed_factor[3] = {-factor, 0, factor};
            for (; link[2] && excitation < end && excitation[0] < length; excitation += 3)
                row[excitation[0]] += signed_factor[1 + excitation[2]] * ket[excitation[1]];
        }
        if (block->triangle > 0) row[i] *= sqrt(0.5);
    }
}
