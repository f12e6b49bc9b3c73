/* One whole column of H, in parts that threads can take. */
#ifndef CDFCI_COLUMN_H
#define CDFCI_COLUMN_H

#include "hamiltonian/elements.h"

typedef struct {
    bits_t alpha, beta;
    double element;
} Neighbour;

/* One part for each electron: the excitations in which it is the highest that moves, where alpha
   electrons count as higher than beta ones. */
INLINE int column_parts(const cdfci_tables *tables) { return tables->nelec[0] + tables->nelec[1]; }

uint64_t longest_part(const cdfci_tables *tables);

/* Writes the nonzero off-diagonal entries of one part, and returns their number. */
uint64_t column_part(const cdfci_tables *tables, const bits_t strings[2], const Changes *changes,
                     int part, Neighbour *out);

#endif
