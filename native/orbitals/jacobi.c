/* Makes a stack of symmetric matrices as diagonal as one rotation can, a pair at a time. */
#include <math.h>

#include "base/bits.h"
#include "cdfci.h"

static void rotate(double *restrict x, double *restrict y, int length, double cosine, double sine) {
    for (int k = 0; k < length; k++) {
        double first = x[k], second = y[k];
        x[k] = cosine * first + sine * second;
        y[k] = cosine * second - sine * first;
    }
}

/* Only the lower triangle is kept current. */
INLINE double *element(double *stack, int size, int depth, int p, int q) {
    return stack + ((size_t)MAX(p, q) * size + MIN(p, q)) * depth;
}

static double rotate_pair(double *stack, int size, int depth, int p, int q, double *rotation) {
    double *pp = element(stack, size, depth, p, p), *qq = element(stack, size, depth, q, q);
    double *pq = element(stack, size, depth, p, q), even = 0, odd = 0;
    for (int k = 0; k < depth; k++) {
        double half = (pp[k] - qq[k]) / 2;
        even += half * half - pq[k] * pq[k];
        odd += 2 * half * pq[k];
    }
    double gain = hypot(even, odd) - even, angle = atan2(odd, even) / 4;
    if (gain < 1e-9) return 0;
    double cosine = cos(angle), sine = sin(angle);
    for (int r = 0; r < size; r++)
        if (r != p && r != q)
            rotate(element(stack, size, depth, p, r), element(stack, size, depth, q, r), depth,
                   cosine, sine);
    double cosine_twice = cos(2 * angle), sine_twice = sin(2 * angle);
    for (int k = 0; k < depth; k++) {
        double mean = (pp[k] + qq[k]) / 2, half = (pp[k] - qq[k]) / 2;
        rotate(&half, pq + k, 1, cosine_twice, sine_twice);
        pp[k] = mean + half;
        qq[k] = mean - half;
    }
    rotate(rotation + p * size, rotation + q * size, size, cosine, sine);
    return gain;
}

double cdfci_jacobi_sweep(double *stack, int size, int depth, const uint8_t *irrep,
                          double *rotation) {
    double gain = 0;
    for (int p = 0; p < size; p++)
        for (int q = 0; q < p; q++)
            if (irrep[p] == irrep[q]) gain += rotate_pair(stack, size, depth, p, q, rotation);
    return gain;
}
