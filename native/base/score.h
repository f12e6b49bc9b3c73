/* How much a step on one determinant is worth. */
#ifndef CDFCI_SCORE_H
#define CDFCI_SCORE_H

#include <math.h>

#include "base/bits.h"

/* H_jj - E, kept away from zero: near the state's own energy the estimate g^2 / gap fails. */
INLINE double safe_gap(double gap) { return MAX(fabs(gap), 0.1); }

INLINE double score_of(double gradient, double gap) { return gradient * gradient / MAX(gap, 1.0); }

INLINE int score_bin(double score) { return (int)(float_bits(score) >> 19 & 0xfff); }

#endif
