/* The residual g = b - E c on a full CI space, over its diagonal. */
#include <math.h>

#include "base/sum.h"
#include "full/real.h"

enum { BLOCK = 4096 };

cdfci_status cdfci_full_residual(const double *c, const double *b, const float *diagonal,
                                 uint64_t size, int states, const double *energy,
                                 const double *shift, double *correction, double *sums,
                                 const cdfci_control *control) {
    uint64_t blocks = parts_of(size, BLOCK);
    double *parts = allocate(blocks * 3 * states, sizeof *parts);
    if (!parts) return CDFCI_NO_MEMORY;
#pragma omp parallel for num_threads(threads_for(control, size / 32))
    for (uint64_t n = 0; n < blocks; n++)
        for (int k = 0; k < states; k++) {
            double pt2 = 0, softness = 0, major = 0;
            for (uint64_t i = n * BLOCK; i < MIN((n + 1) * BLOCK, size); i++) {
                uint64_t at = i * states + k;
                double g = b[at] - energy[k] * c[at];
                double inverse = 1.0f / (float)(diagonal[i] - shift[k]);
                pt2 += g * g * inverse, softness += c[at] * c[at] * inverse;
                major = MAX(major, fabs(c[at]));
                if (correction) correction[at] = -g * inverse;
            }
            double *own = parts + n * 3 * states + k;
            own[0] = pt2, own[states] = softness, own[2 * states] = major * major;
        }
    sum_parts(parts, blocks, 3 * states, sums);
    for (int k = 2 * states; k < 3 * states; k++) {
        sums[k] = 0;
        for (uint64_t n = 0; n < blocks; n++) sums[k] = MAX(sums[k], parts[n * 3 * states + k]);
    }
    release(parts);
    return CDFCI_OK;
}
