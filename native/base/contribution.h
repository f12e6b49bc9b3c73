/* A determinant's contribution to the PT2 energy, and its bin. */
#ifndef CDFCI_CONTRIBUTION_H
#define CDFCI_CONTRIBUTION_H

#include <math.h>

#include "base/bits.h"

/* H_jj - E, kept away from zero: near the state's own energy the estimate g^2 / gap fails. */
INLINE double safe_gap(double gap) { return MAX(fabs(gap), 0.1); }

INLINE double contribution_of(double residual, double gap) {
    return residual * residual / MAX(gap, 1.0);
}

INLINE int contribution_bin(double contribution) {
    return (int)(float_bits(contribution) >> 19 & 0xfff);
}

#endif
