/* Double-double sums: about 32 digits, so that 10^12 terms cost no accuracy. */
#ifndef CDFCI_SUM_H
#define CDFCI_SUM_H

#include "base/bits.h"

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "-ffast-math would optimise the low parts of these sums away"
#endif

typedef struct {
    double high, low;
} Sum;

INLINE void sum_add(Sum *sum, double term) {
    double high = sum->high + term, taken = high - sum->high;
    double low = sum->low + ((sum->high - (high - taken)) + (term - taken));
    sum->high = high + low;
    sum->low = low - (sum->high - high);
}

INLINE double sum_value(Sum sum) { return sum.high + sum.low; }

/* out[j] = the sum over i, in order, of parts[i][j]. */
static inline void sum_parts(const double *parts, uint64_t count, int width, double *out) {
    for (int j = 0; j < width; j++) {
        Sum sum = {0, 0};
        for (uint64_t i = 0; i < count; i++) sum_add(&sum, parts[i * width + j]);
        out[j] = sum_value(sum);
    }
}

#endif
