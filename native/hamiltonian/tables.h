/* The integrals, rearranged for the loops: blocked by symmetry, and listed by magnitude. */
#ifndef CDFCI_TABLES_H
#define CDFCI_TABLES_H

#include <math.h>

#include "base/simd.h"
#include "cdfci.h"

/* A matrix over orbital pairs that keeps only the blocks where both pairs have the same irrep.
   Each array is indexed by p * norb + q. */
typedef struct {
    uint64_t *row;    /* where the pair's row starts */
    uint16_t *column; /* the pair's place in a row */
    uint16_t *length; /* of the pair's row */
    uint64_t size;
} Layout;

/* Rows of a matrix, each sorted by falling magnitude, with the pair of each entry. */
typedef struct {
    double *value;
    uint8_t *first, *second;
} Lists;

/* What it takes to move electrons of one spin. */
typedef struct {
    double *opposite;     /* (pq|rs), with rs of the other spin; `crossed` layout */
    double *same;         /* (pr|qs) - (ps|qr) for p < q, r < s; `paired` layout */
    Lists opposite_lists; /* without r = s */
    Lists same_lists;     /* without the entries that share an orbital */
    double *opposite_top; /* per pair: the largest magnitude in its list */
    double *same_top;     /* the same for `same_lists` */
    Lists movable;        /* of the pairs p < q, by their largest move. List n counts only moves
                             into orbital n of the reference; the last, those into none */
    double *fock;         /* per pair: the element of that single excitation of the reference */
    double *spectator;    /* [pair][spin * norb + k]: what an electron in k adds to it */
    double *single_reach; /* per pair: the size that screening assumes for that element */
    Lists single_list;    /* single_reach, sorted */
} SpinTables;

struct cdfci_tables {
    int norb, nelec[2];
    bits_t reference[2];
    uint8_t irrep[CDFCI_WIDTH];
    bool restricted; /* both spins share their two-electron tables */
    Layout crossed, paired;
    SpinTables spin[2];
    double *field;       /* per spin orbital: its energy in the field of the reference */
    double *interaction; /* between two spin orbitals: Coulomb less exchange */
    double *largest;     /* [0]: of all off-diagonal elements; [1]: of the same-spin doubles */
    double penalty;      /* the spin penalty's value for the reference */
};

/* Walks the entries of one list that are above a floor and that a string allows. */
typedef struct {
    const Lists *lists;
    uint64_t at, end;
    bits_t string;
    double floor;
    uint32_t lanes;
    bool fills_both; /* both orbitals must be empty; otherwise the first must be occupied */
} Walk;

INLINE Walk walk_start(const Lists *lists, uint64_t start, uint64_t length, bits_t string,
                       double floor, bool fills_both) {
    return (Walk){lists, start - LANES, start + length, string, floor, 0, fills_both};
}

/* Gives the next entry's value and its two orbitals as a mask. */
INLINE bool walk_next(Walk *walk, double *value, bits_t *pair) {
    const Lists *lists = walk->lists;
    while (!walk->lanes) {
        walk->at += LANES;
        if (walk->at >= walk->end || !(fabs(lists->value[walk->at]) > walk->floor)) return false;
        uint32_t first = occupied_lanes(lists->first + walk->at, walk->string);
        uint32_t second = occupied_lanes(lists->second + walk->at, walk->string);
        uint32_t inside = (uint32_t)((1ull << MIN(walk->end - walk->at, LANES)) - 1);
        walk->lanes = (walk->fills_both ? ~first : first) & ~second & inside;
    }
    uint64_t entry = walk->at + __builtin_ctz(walk->lanes);
    walk->lanes &= walk->lanes - 1;
    *value = lists->value[entry];
    *pair = bit(lists->first[entry]) | bit(lists->second[entry]);
    return fabs(*value) > walk->floor;
}

/* The other spin's single excitations that go with the move `pq` of this spin. */
INLINE Walk walk_opposite(const cdfci_tables *tables, int spin, int pq, bits_t other,
                          double floor) {
    return walk_start(&tables->spin[spin].opposite_lists, tables->crossed.row[pq],
                      tables->crossed.length[pq], other, floor, false);
}

/* Sets bit q of with[p], p < q, for the electrons whose move as a pair may pass the floor, and
   returns those p. Most large entries lead into occupied orbitals, and so do not count. */
INLINE bits_t movable_pairs(const cdfci_tables *tables, int spin, bits_t string, double floor,
                            bits_t *with) {
    uint64_t length = tables->norb * (tables->norb - 1) / 2;
    bits_t reference = tables->reference[spin], found = 0, pair;
    double value;
    for (bits_t holes = reference & ~string;; holes = without_lowest(holes)) {
        int list = count_bits(reference & (holes - 1) & ~holes);
        for (Walk w = walk_start(&tables->spin[spin].movable, list * length, length, ~string, floor,
                                 true);
             walk_next(&w, &value, &pair);) {
            int p = lowest_orbital(pair);
            with[p] = (found & bit(p) ? with[p] : 0) | without_lowest(pair);
            found |= bit(p);
        }
        if (!holes) return found;
    }
}

/* The pairs of empty orbitals that the electrons in `pq` (p < q) can go to. */
INLINE Walk walk_doubles(const cdfci_tables *tables, int spin, int pq, bits_t string,
                         double floor) {
    return walk_start(&tables->spin[spin].same_lists, tables->paired.row[pq],
                      tables->paired.length[pq], string, floor, true);
}

INLINE Walk walk_singles(const cdfci_tables *tables, int spin, bits_t string, double floor) {
    return walk_start(&tables->spin[spin].single_list, 0, tables->norb * tables->norb, string,
                      floor, false);
}

/* p * norb + q for the lowest orbitals of two masks. */
INLINE int pair_code(const cdfci_tables *tables, bits_t p, bits_t q) {
    return lowest_orbital(p) * tables->norb + lowest_orbital(q);
}

/* No column of H has more entries than this. */
uint64_t longest_column(const cdfci_tables *tables);

#endif
