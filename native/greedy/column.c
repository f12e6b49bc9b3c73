#include "greedy/column.h"

#include "hamiltonian/walk.h"

uint64_t longest_part(const cdfci_tables *tables) {
    uint64_t norb = tables->norb, most = MAX(tables->nelec[0], tables->nelec[1]);
    return norb + 3 * most * norb * norb / 2;
}

INLINE Neighbour excited(const bits_t strings[2], int spin, bits_t orbitals, double element) {
    return (Neighbour){strings[0] ^ (spin ? NO_BITS : orbitals),
                       strings[1] ^ (spin ? orbitals : NO_BITS), element};
}

uint64_t column_part(const cdfci_tables *tables, const bits_t strings[2], const Changes *changes,
                     int part, Neighbour *out) {
    int spin = part >= tables->nelec[0], norb = tables->norb;
    bits_t string = strings[spin], upper = string, pair;
    for (int skipped = spin ? tables->nelec[0] : 0; skipped < part; skipped++)
        upper = without_lowest(upper);
    int p = lowest_orbital(upper);
    Neighbour *next = out;
    double value;
    for (int q = 0; q < norb; q++) {
        if (holds(string, q)) continue;
        bits_t excitation = bit(p) | bit(q);
        if (tables->spin[spin].single_reach[p * norb + q] > 0)
            *next++ = excited(strings, spin, excitation,
                              single_element(tables, spin, changes, string, excitation));
        if (spin) continue;
        int phase = single_phase(string, excitation);
        for (Walk w = walk_opposite(tables, 0, p * norb + q, strings[1], 0);
             walk_next(&w, &value, &pair);)
            *next++ = (Neighbour){string ^ excitation, strings[1] ^ pair,
                                  with_phase(value, phase ^ single_phase(strings[1], pair))};
    }
    EACH_ORBITAL(q, string ^ upper) {
        bits_t holes = bit(p) | bit(q);
        for (Walk w = walk_doubles(tables, spin, q * norb + p, string, 0);
             walk_next(&w, &value, &pair);)
            *next++ = excited(strings, spin, holes | pair,
                              with_phase(value, double_phase(string ^ holes, holes, pair)));
    }
    return next - out;
}
