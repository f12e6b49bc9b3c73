/* The state of the paper's algorithm between steps. */
#ifndef CDFCI_GREEDY_H
#define CDFCI_GREEDY_H

#include "base/sum.h"
#include "greedy/column.h"
#include "greedy/table.h"

/* What one part of a column found. */
typedef struct {
    Neighbour *neighbours; /* afterwards: the entries to add to the table, with their b */
    Slot **slots;          /* where the search for each has got to */
    uint64_t missing;
    double product;  /* the sum of H_ji c_j */
    double steepest; /* the largest |b_j + (c.c) c_j| */
    bits_t best[2];
    char padding[64];
} Part;

struct cdfci_greedy {
    const cdfci_tables *tables;
    double offset;
    Table table;
    Sum norm_square, product; /* c.c and c.Hc */
    uint64_t steps, internal;
    bits_t next[2];
    Part *parts;
    Neighbour *neighbours;
    Slot **slots;
};

INLINE double greedy_energy(const cdfci_greedy *greedy) {
    return sum_value(greedy->product) / sum_value(greedy->norm_square) - greedy->offset;
}

#endif
