/* Slater-Condon rules, at a cost set by the distance from the reference, not by the electrons. */
#ifndef CDFCI_ELEMENTS_H
#define CDFCI_ELEMENTS_H

#include "hamiltonian/tables.h"

/* The spin orbitals where a determinant differs from the reference. */
typedef struct {
    int count;
    spin_orbital_t orbital[2 * CDFCI_WIDTH]; /* spin * norb + p */
    double sign[2 * CDFCI_WIDTH];            /* +1 filled, -1 emptied */
} Changes;

/* Appends those of one string. */
INLINE void add_changes(Changes *changes, const cdfci_tables *tables, int spin, bits_t string) {
    int count = changes->count, offset = spin * tables->norb;
    bits_t holes = tables->reference[spin] & ~string;
    EACH_ORBITAL(p, string & ~tables->reference[spin]) {
        changes->orbital[count] = (spin_orbital_t)(offset + p);
        changes->sign[count++] = 1;
        changes->orbital[count] = (spin_orbital_t)(offset + lowest_orbital(holes));
        changes->sign[count++] = -1;
        holes = without_lowest(holes);
    }
    changes->count = count;
}

INLINE void find_changes(Changes *changes, const cdfci_tables *tables, int spin, bits_t string,
                         bits_t other) {
    changes->count = 0;
    add_changes(changes, tables, spin, string);
    add_changes(changes, tables, 1 - spin, other);
}

/* The same, as far as the element of a single excitation depends on them. */
INLINE void add_spectators(Changes *changes, const cdfci_tables *tables, int spin, bits_t string) {
    if (!tables->zeros->only_hops) add_changes(changes, tables, spin, string);
}

INLINE void find_spectators(Changes *changes, const cdfci_tables *tables, int spin, bits_t string,
                            bits_t other) {
    changes->count = 0;
    add_spectators(changes, tables, spin, string);
    add_spectators(changes, tables, 1 - spin, other);
}

/* The sum of `per_orbital` over the first `count` changes, which come as particle, hole. */
INLINE double over_changes(const Changes *changes, int count, const double *per_orbital) {
    double sum = 0;
    for (int i = 0; i < count; i += 2)
        sum += per_orbital[changes->orbital[i]] - per_orbital[changes->orbital[i + 1]];
    return sum;
}

/* The energy of the changes in a given field, with their interaction among themselves. */
INLINE double changes_energy(const cdfci_tables *tables, const Changes *changes,
                             const double *field) {
    int stride = 2 * tables->norb;
    double energy = over_changes(changes, changes->count, field);
    for (int i = 0; i < changes->count; i += 2) {
        const double *particle = tables->interaction + changes->orbital[i] * stride;
        const double *hole = tables->interaction + changes->orbital[i + 1] * stride;
        energy += over_changes(changes, i, particle) - over_changes(changes, i, hole) -
                  particle[changes->orbital[i + 1]];
    }
    return energy;
}

INLINE double diagonal_element(const cdfci_tables *tables, const Changes *changes) {
    return tables->penalty + changes_energy(tables, changes, tables->field);
}

/* The diagonal elements of all the determinants that share one string. */
typedef struct {
    int spin; /* of the strings that vary */
    double energy;
    double field[2 * CDFCI_WIDTH];
} RowField;

static inline void row_field(RowField *row, const cdfci_tables *tables, int spin, bits_t string) {
    Changes changes;
    changes.count = 0;
    add_changes(&changes, tables, spin, string);
    row->spin = 1 - spin;
    row->energy = diagonal_element(tables, &changes);
    int begin = row->spin * tables->norb, end = begin + tables->norb;
    for (int k = begin; k < end; k++) row->field[k] = tables->field[k];
    for (int i = 0; i < changes.count; i++) {
        const double *from = tables->interaction + changes.orbital[i] * 2 * tables->norb;
        for (int k = begin; k < end; k++) row->field[k] += changes.sign[i] * from[k];
    }
}

INLINE double row_diagonal(const RowField *row, const cdfci_tables *tables, bits_t minor) {
    Changes changes;
    changes.count = 0;
    add_changes(&changes, tables, row->spin, minor);
    if (tables->zeros->no_same_repulsion)
        return row->energy + over_changes(&changes, changes.count, row->field);
    return row->energy + changes_energy(tables, &changes, row->field);
}

/* Between `string` and the one with the excitation `pair` made; `changes` are of either
   determinant. */
INLINE double single_element(const cdfci_tables *tables, int spin, const Changes *changes,
                             bits_t string, bits_t pair) {
    const SpinTables *own = &tables->spin[spin];
    int pq = ascending_code(tables, pair);
    const double *spectator = own->spectator + pq * 2 * tables->norb;
    double value = own->fock[pq] + over_changes(changes, changes->count, spectator);
    return with_phase(value, single_phase(string, pair));
}

/* The place in `same` of the excitation between two pairs, by their `ascending_code`. */
INLINE uint32_t double_place(const cdfci_tables *tables, int holes, int particles) {
    return (uint32_t)tables->paired.row[holes] + tables->paired.column[particles];
}

/* Between two strings of one irrep that differ in two orbitals. */
INLINE double double_element(const cdfci_tables *tables, int spin, bits_t from, bits_t to) {
    uint32_t place = double_place(tables, ascending_code(tables, from & ~to),
                                  ascending_code(tables, to & ~from));
    return with_phase(tables->spin[spin].same[place], parity_of(odd_below(from) & (from ^ to)));
}

#endif
