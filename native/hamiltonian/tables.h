/* The integrals, rearranged for the loops: blocked by symmetry, and listed by magnitude. */
#ifndef CDFCI_TABLES_H
#define CDFCI_TABLES_H

#include <math.h>

#include "base/bits.h"
#include "cdfci.h"

enum { LANES = 32 }; /* entries of a list that are read at once */

/* A matrix over orbital pairs that keeps only the blocks where both pairs have the same irrep.
   Each array is indexed by p * norb + q. */
typedef struct {
    uint64_t *row;    /* where the pair's row starts */
    uint16_t *column; /* the pair's place in a row */
    uint32_t *length; /* of the pair's row */
    uint64_t size;
    bool packed; /* (q, p) shares the row and the column of (p, q) */
} Layout;

INLINE bool has_own_place(const Layout *layout, int p, int q) {
    return layout->packed ? p < q : p != q;
}

/* Rows of a matrix, each sorted by falling magnitude, with the pair of each entry. */
typedef struct {
    double *value;
    uint8_t *first, *second;
} Lists;

/* What it takes to move electrons of one spin. */
typedef struct {
    double *opposite; /* (pq|rs), with rs of the other spin; `crossed` layout */
    double
        *same; /* (pr|qs) - (ps|qr) for p < q, r < s, with their `order_phase`; `paired` layout */
    Lists opposite_lists;
    Lists same_lists;     /* without the entries that share an orbital */
    double *opposite_top; /* per pair: the largest magnitude in its list */
    double *same_top;     /* the same for `same_lists` */
    Lists movable;        /* of the pairs p < q, by their largest excitation. List n counts only
                             excitations into orbital n of the reference; the last, those into none */
    double *fock;      /* per pair p < q: the element of that single excitation of the reference */
    double *spectator; /* [pair][spin * norb + k]: what an electron in k adds to it */
    double *single_reach; /* per pair: the size that screening assumes for that element */
    Lists single_list;    /* single_reach, sorted */
    Lists hops;           /* the nonzero ones of `fock`, in no order */
} SpinTables;

/* What a lattice or an impurity model lacks in its own sites. */
typedef struct {
    bool only_hops;         /* electrons of one spin move only singly, and whatever the others do */
    bool no_opposite;       /* no two of opposite spins move together */
    bool no_same_repulsion; /* those of one spin do not feel each other */
} Zeros;

struct cdfci_tables {
    int norb, nelec[2];
    bits_t reference[2];
    uint8_t irrep[CDFCI_WIDTH];
    bits_t of_irrep[256];
    bool restricted; /* both spins share their two-electron tables */
    Layout crossed, paired;
    SpinTables spin[2];
    double *field;       /* per spin orbital: its energy in the field of the reference */
    double *interaction; /* between two spin orbitals: Coulomb less exchange */
    double *largest;     /* [0]: of all off-diagonal elements; [1]: of the same-spin doubles */
    Zeros *zeros;
    double penalty; /* the spin penalty's value for the reference */
};

/* The other orbitals s for which (r, s) has the irrep of (p, q). */
INLINE bits_t completing(const cdfci_tables *tables, int p, int q, int r) {
    return tables->of_irrep[tables->irrep[p] ^ tables->irrep[q] ^ tables->irrep[r]] & ~bit(r);
}

/* p * norb + q for the lowest orbitals of two masks. */
INLINE int pair_code(const cdfci_tables *tables, bits_t p, bits_t q) {
    return lowest_orbital(p) * tables->norb + lowest_orbital(q);
}

/* p * norb + q for a mask of two orbitals, p < q. */
INLINE int ascending_code(const cdfci_tables *tables, bits_t pair) {
    return lowest_orbital(pair) * tables->norb + highest_orbital(pair);
}

/* The part of the phase of the excitation (p, q) -> (r, s) that no other electron changes. The rest
   is the parity of the electrons below each of the four, before the excitation. */
INLINE int order_phase(int p, int q, int r, int s) {
    return 1 ^ (p < r) ^ (p < s) ^ (q < r) ^ (q < s);
}

/* No column of H has more entries than this. */
uint64_t longest_column(const cdfci_tables *tables);

#endif
