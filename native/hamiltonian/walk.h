/* The excitations of a string whose elements are large, from the sorted lists of the tables. */
#ifndef CDFCI_WALK_H
#define CDFCI_WALK_H

#include "hamiltonian/tables.h"

#ifdef __AVX2__
#include <immintrin.h>

/* Of the 16 bytes in two words, the one that each index names. */
INLINE __m256i bytes_at(__m256i index, uint64_t low, uint64_t high) {
    __m128i bytes = _mm_set_epi64x((int64_t)high, (int64_t)low);
    return _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(bytes), index);
}
#endif

/* Bit i tells whether `string` holds orbital[i], for LANES orbitals. */
INLINE uint32_t occupied_lanes(const uint8_t *orbital, bits_t string) {
#ifdef __AVX2__
    __m256i index = _mm256_loadu_si256((const __m256i *)orbital);
    __m256i which_byte = _mm256_and_si256(_mm256_srli_epi16(index, 3), _mm256_set1_epi8(15));
    __m256i bytes = bytes_at(which_byte, word_of(string, 0), word_of(string, 1));
#if CDFCI_WIDTH > 128
    bytes = _mm256_blendv_epi8(bytes, bytes_at(which_byte, string[2], string[3]), index);
    index = _mm256_and_si256(index, _mm256_set1_epi8(7));
#endif
    __m256i which_bit =
        _mm256_shuffle_epi8(_mm256_set1_epi64x((int64_t)0x8040201008040201u), index);
    __m256i held = _mm256_and_si256(bytes, which_bit);
    return (uint32_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(held, which_bit));
#else
    uint32_t lanes = 0;
    for (int i = 0; i < LANES; i++) lanes |= (uint32_t)holds(string, orbital[i]) << i;
    return lanes;
#endif
}

/* Which orbitals of an entry the string must hold. */
typedef enum { HOLDS_FIRST, HOLDS_EITHER, HOLDS_NEITHER } Occupancy;

/* Walks the entries of one list that are above a floor and that a string allows. */
typedef struct {
    const Lists *lists;
    uint64_t at, end;
    bits_t string;
    double floor;
    uint32_t lanes;
    Occupancy needed;
} Walk;

INLINE Walk walk_start(const Lists *lists, uint64_t start, uint64_t length, bits_t string,
                       double floor, Occupancy needed) {
    return (Walk){lists, start - LANES, start + length, string, floor, 0, needed};
}

/* Gives the next entry's value and its two orbitals as a mask. */
INLINE bool walk_next(Walk *walk, double *value, bits_t *pair) {
    const Lists *lists = walk->lists;
    while (!walk->lanes) {
        walk->at += LANES;
        if (walk->at >= walk->end || !(fabs(lists->value[walk->at]) > walk->floor)) return false;
        uint32_t first = occupied_lanes(lists->first + walk->at, walk->string);
        uint32_t second = occupied_lanes(lists->second + walk->at, walk->string);
        uint32_t internal = (uint32_t)((1ull << MIN(walk->end - walk->at, LANES)) - 1);
        uint32_t only_second = ~first & second & -(uint32_t)(walk->needed == HOLDS_EITHER);
        walk->lanes =
            (((walk->needed == HOLDS_NEITHER ? ~first : first) & ~second) | only_second) & internal;
    }
    uint64_t entry = walk->at + __builtin_ctz(walk->lanes);
    walk->lanes &= walk->lanes - 1;
    *value = lists->value[entry];
    *pair = bit(lists->first[entry]) | bit(lists->second[entry]);
    return fabs(*value) > walk->floor;
}

/* The other spin's single excitations that go with the excitation `pq` of this spin. */
INLINE Walk walk_opposite(const cdfci_tables *tables, int spin, int pq, bits_t other,
                          double floor) {
    return walk_start(&tables->spin[spin].opposite_lists, tables->crossed.row[pq],
                      tables->crossed.length[pq], other, floor,
                      tables->crossed.packed ? HOLDS_EITHER : HOLDS_FIRST);
}

/* Sets bit q of with[p], p < q, for the electrons whose excitation as a pair may pass the floor,
   and returns those p. Most large entries lead into occupied orbitals, and so do not count. */
INLINE bits_t movable_pairs(const cdfci_tables *tables, int spin, bits_t string, double floor,
                            bits_t *with) {
    uint64_t length = tables->norb * (tables->norb - 1) / 2;
    bits_t reference = tables->reference[spin], found = NO_BITS, pair;
    double value;
    for (bits_t holes = reference & ~string;; holes = without_lowest(holes)) {
        int list = count_bits(reference & minus_one(holes) & ~holes);
        for (Walk w = walk_start(&tables->spin[spin].movable, list * length, length, ~string, floor,
                                 HOLDS_NEITHER);
             walk_next(&w, &value, &pair);) {
            int p = lowest_orbital(pair);
            with[p] = (holds(found, p) ? with[p] : NO_BITS) | without_lowest(pair);
            found |= bit(p);
        }
        if (!any_bit(holes)) return found;
    }
}

/* The pairs of empty orbitals that the electrons in `pq` (p < q) can go to. */
INLINE Walk walk_doubles(const cdfci_tables *tables, int spin, int pq, bits_t string,
                         double floor) {
    return walk_start(&tables->spin[spin].same_lists, tables->paired.row[pq],
                      tables->paired.length[pq], string, floor, HOLDS_NEITHER);
}

INLINE Walk walk_hops(const cdfci_tables *tables, int spin, bits_t string) {
    return walk_start(&tables->spin[spin].hops, 0, tables->norb * (tables->norb - 1) / 2, string, 0,
                      HOLDS_EITHER);
}

INLINE Walk walk_singles(const cdfci_tables *tables, int spin, bits_t string, double floor) {
    return walk_start(&tables->spin[spin].single_list, 0, tables->norb * (tables->norb - 1) / 2,
                      string, floor, HOLDS_EITHER);
}

#endif
