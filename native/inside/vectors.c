/* Vector algebra with a fixed order of summation, which BLAS does not promise. */
#include <omp.h>
#include <string.h>

#include "base/score.h"
#include "base/sum.h"
#include "base/team.h"
#include "space/space.h"

enum { BLOCK = 4096, SHORT = 32, MOST_PARTS = 4096 };

INLINE void gram_range(const double *x, const double *y, uint64_t begin, uint64_t end, int states,
                       double *out) {
    for (int j = 0; j < states; j++) {
        Sum sums[states];
        memset(sums, 0, sizeof sums);
        for (uint64_t first = begin; first < end; first += SHORT) {
            double part[states];
            for (int k = 0; k < states; k++) part[k] = 0;
            for (uint64_t i = first; i < MIN(first + SHORT, end); i++)
                for (int k = 0; k < states; k++) part[k] += x[i * states + j] * y[i * states + k];
            for (int k = 0; k < states; k++) sum_add(&sums[k], part[k]);
        }
        for (int k = 0; k < states; k++) out[j * states + k] = sum_value(sums[k]);
    }
}

cdfci_status cdfci_gram(const double *x, const double *y, uint64_t size, int states, double *out,
                        const cdfci_control *control) {
    uint64_t block = MAX(BLOCK, parts_of(size, MOST_PARTS)), blocks = parts_of(size, block);
    int width = states * states;
    double *parts = allocate(blocks * width, sizeof *parts);
    if (!parts) return CDFCI_NO_MEMORY;
#pragma omp parallel for num_threads(team_size(control, size / 32))
    for (uint64_t n = 0; n < blocks; n++) {
        uint64_t end = MIN((n + 1) * block, size);
        if (states == 1)
            gram_range(x, y, n * block, end, 1, parts + n);
        else
            gram_range(x, y, n * block, end, states, parts + n * width);
    }
    sum_parts(parts, blocks, width, out);
    release(parts);
    return CDFCI_OK;
}

void cdfci_combine(double *x, const double *mx, const double *y, const double *my, uint64_t size,
                   int states, const cdfci_control *control) {
#pragma omp parallel for num_threads(team_size(control, size / 32))
    for (uint64_t first = 0; first < size; first += BLOCK) {
        uint64_t end = MIN(first + BLOCK, size);
        if (states == 1) {
            double a = *mx, b = *my;
            for (uint64_t i = first; i < end; i++) x[i] = x[i] * a + y[i] * b;
            continue;
        }
        double row[states];
        for (uint64_t i = first * states; i < end * states; i += states) {
            for (int k = 0; k < states; k++) {
                double sum = 0;
                for (int j = 0; j < states; j++)
                    sum += x[i + j] * mx[j * states + k] + y[i + j] * my[j * states + k];
                row[k] = sum;
            }
            for (int k = 0; k < states; k++) x[i + k] = row[k];
        }
    }
}

void cdfci_clear_new(const double *c, double *b, uint64_t size, int states, uint8_t *marks,
                     const cdfci_control *control) {
#pragma omp parallel for num_threads(team_size(control, size / 32))
    for (uint64_t i = 0; i < size; i++) {
        marks[i] = largest_magnitude(c + i * states, states) == 0;
        for (int k = 0; k < states; k++) b[i * states + k] = marks[i] ? 0 : b[i * states + k];
    }
}

cdfci_status cdfci_magnitudes(const double *c, uint64_t size, int states, uint64_t *histograms,
                              const cdfci_control *control) {
    uint64_t width = (1 + states) * CDFCI_BINS;
    int threads = team_size(control, size / 32);
    uint64_t *copies = allocate(threads * width, sizeof *copies);
    if (!copies) return CDFCI_NO_MEMORY;
#pragma omp parallel num_threads(threads)
    {
        uint64_t *own = copies + omp_get_thread_num() * width;
#pragma omp for
        for (uint64_t i = 0; i < size; i++) {
            const double *row = c + i * states;
            double largest = largest_magnitude(row, states);
            int bin = score_bin(largest * largest);
            own[bin]++;
            for (int k = 0; k < states && largest > 0; k++) {
                double ratio = states == 1 ? 1 : row[k] / largest;
                own[(1 + k) * CDFCI_BINS + bin] += (uint32_t)(ratio * ratio * CDFCI_WHOLE + 0.5);
            }
        }
#pragma omp for
        for (uint64_t at = 0; at < width; at++)
            for (int t = 0; t < threads; t++) histograms[at] += copies[t * width + at];
    }
    release(copies);
    return CDFCI_OK;
}
