/* Vector algebra with a fixed order of summation, which BLAS does not promise. */
#include <omp.h>
#include <string.h>

#include "base/contribution.h"
#include "base/sum.h"
#include "base/threads.h"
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

/* The same for one state. The short sums are interleaved, which a compiler can vectorise. */
static double dot_range(const double *x, const double *y, uint64_t begin, uint64_t end) {
    enum { WAYS = 8 };
    Sum sum = {0, 0};
    uint64_t i = begin;
    for (; i + WAYS * SHORT <= end; i += WAYS * SHORT) {
        double part[WAYS] = {0};
        for (int n = 0; n < WAYS * SHORT; n += WAYS)
            for (int way = 0; way < WAYS; way++) part[way] += x[i + n + way] * y[i + n + way];
        for (int way = 0; way < WAYS; way += 4)
            sum_add(&sum, (part[way] + part[way + 1]) + (part[way + 2] + part[way + 3]));
    }
    double rest;
    gram_range(x, y, i, end, 1, &rest);
    sum_add(&sum, rest);
    return sum_value(sum);
}

cdfci_status cdfci_grams(const double *const *pairs, int count, uint64_t size, int states,
                         double *out, const cdfci_control *control) {
    uint64_t blocks = parts_of(size, BLOCK), each = MAX(1, parts_of(blocks, MOST_PARTS));
    int square = states * states, width = count * square;
    double *parts = allocate(parts_of(blocks, each) * width, sizeof *parts);
    if (!parts) return CDFCI_NO_MEMORY;
#pragma omp parallel for num_threads(threads_for(control, size / 32))
    for (uint64_t part = 0; part < parts_of(blocks, each); part++) {
        /* All pairs take a block in turn, while that is in the cache. */
        uint64_t step = states == 1 ? BLOCK : each * BLOCK,
                 last = MIN((part + 1) * each * BLOCK, size);
        for (uint64_t first = part * each * BLOCK; first < last; first += step)
            for (int n = 0; n < count; n++) {
                const double *x = pairs[2 * n], *y = pairs[2 * n + 1];
                double *own = parts + part * width + n * square;
                if (states == 1)
                    *own += dot_range(x, y, first, MIN(first + step, last));
                else
                    gram_range(x, y, first, last, states, own);
            }
    }
    sum_parts(parts, parts_of(blocks, each), width, out);
    release(parts);
    return CDFCI_OK;
}

void cdfci_combine(double *x, const double *mx, const double *y, const double *my, uint64_t size,
                   int states, const cdfci_control *control) {
#pragma omp parallel for num_threads(threads_for(control, size / 32))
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
#pragma omp parallel for num_threads(threads_for(control, size / 32))
    for (uint64_t i = 0; i < size; i++) {
        marks[i] = largest_magnitude(c + i * states, states) == 0;
        for (int k = 0; k < states; k++) b[i * states + k] = marks[i] ? 0 : b[i * states + k];
    }
}

cdfci_status cdfci_magnitudes(const double *c, uint64_t size, int states, uint64_t *histograms,
                              const cdfci_control *control) {
    uint64_t width = (1 + states) * CDFCI_BINS;
    int threads = threads_for(control, size / 32);
    uint64_t *copies = allocate(threads * width, sizeof *copies);
    if (!copies) return CDFCI_NO_MEMORY;
#pragma omp parallel num_threads(threads)
    {
        uint64_t *own = copies + omp_get_thread_num() * width;
#pragma omp for
        for (uint64_t i = 0; i < size; i++) {
            const double *row = c + i * states;
            double largest = largest_magnitude(row, states);
            int bin = contribution_bin(largest * largest);
            own[bin]++;
            for (int k = 0; k < states && largest > 0; k++) {
                double ratio = states == 1 ? 1 : row[k] / largest;
                own[(1 + k) * CDFCI_BINS + bin] +=
                    (uint32_t)(ratio * ratio * CDFCI_WEIGHT_UNIT + 0.5);
            }
        }
#pragma omp for
        for (uint64_t at = 0; at < width; at++)
            for (int t = 0; t < threads; t++) histograms[at] += copies[t * width + at];
    }
    release(copies);
    return CDFCI_OK;
}
