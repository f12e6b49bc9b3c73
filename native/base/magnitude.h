/* Sorts items by falling magnitude, in single precision. Equal ones keep their order. */
#ifndef CDFCI_MAGNITUDE_H
#define CDFCI_MAGNITUDE_H

#include <math.h>

#include "base/bits.h"

typedef struct {
    uint32_t key, item;
} Ranked;

INLINE Ranked ranked(double value, uint32_t item) {
    return (Ranked){~float_bits(fabs(value)), item};
}

/* By rising key. `list` has room for twice `count`. */
void sort_by_key(Ranked *list, uint64_t count);

#endif
