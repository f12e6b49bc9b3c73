/* Occupation strings: one bit an orbital. */
#ifndef CDFCI_BITS_H
#define CDFCI_BITS_H

#include "base/words.h"

INLINE int count_bits(bits_t s) {
    int count = 0;
    for (int n = 0; n < WORDS; n++) count += __builtin_popcountll(word_of(s, n));
    return count;
}

INLINE int parity_of(bits_t s) {
    uint64_t packed = 0;
    for (int n = 0; n < WORDS; n++) packed ^= word_of(s, n);
    return __builtin_parityll(packed);
}

/* These two use masks, since a branch would often be mispredicted. */
INLINE int lowest_orbital(bits_t s) {
    uint64_t word = word_of(s, 0), passed = 0;
    for (int n = 1; n < WORDS; n++) {
        uint64_t is_empty = -(uint64_t)(word == 0);
        word |= word_of(s, n) & is_empty;
        passed += is_empty & 64;
    }
    return (int)passed + __builtin_ctzll(word);
}

INLINE int highest_orbital(bits_t s) {
    uint64_t word = word_of(s, WORDS - 1), passed = 0;
    for (int n = WORDS - 2; n >= 0; n--) {
        uint64_t is_empty = -(uint64_t)(word == 0);
        word |= word_of(s, n) & is_empty;
        passed += is_empty & 64;
    }
    return 64 * WORDS - 1 - (int)passed - __builtin_clzll(word);
}

INLINE bits_t without_lowest(bits_t s) { return s & minus_one(s); }

INLINE bits_t only_lowest(bits_t s) { return s & ~minus_one(s); }

INLINE bits_t below(int orbital) { return minus_one(bit(orbital)); }

#define EACH_ORBITAL(p, string)                                                                    \
    for (int p = 0, p##_once = 1; p##_once; p##_once = 0)                                          \
        for (bits_t p##_left = (string);                                                           \
             any_bit(p##_left) && (p = lowest_orbital(p##_left), true);                            \
             p##_left = without_lowest(p##_left))

/* The orbitals from the lower of a pair up to, but without, the higher. */
INLINE bits_t span(bits_t pair) {
#if CDFCI_WIDTH <= 128
    return pair - 2 * (pair & -pair);
#else
    return minus_one(without_lowest(pair)) ^ minus_one(only_lowest(pair));
#endif
}

/* 1 if moving an electron within `pair` passes an odd number of the others. */
INLINE int single_phase(bits_t string, bits_t pair) {
    return parity_of(string & ~pair & span(pair));
}

INLINE int double_phase(bits_t kept, bits_t holes, bits_t particles) {
    return parity_of(kept & (span(holes) ^ span(particles)));
}

/* Bit p tells whether the string has an odd number of electrons below p. */
INLINE bits_t odd_below(bits_t string) {
    uint64_t words[WORDS], carried = 0;
    for (int n = 0; n < WORDS; n++) {
        uint64_t sums = word_of(string, n);
        for (int shift = 1; shift < 64; shift *= 2) sums ^= sums << shift;
        words[n] = sums << 1 ^ carried;
        carried ^= -(sums >> 63);
    }
    return load_bits(words);
}

INLINE double with_phase(double value, int phase) {
    union {
        double real;
        uint64_t raw;
    } pun = {value};
    pun.raw ^= (uint64_t)phase << 63;
    return pun.real;
}

/* In single precision. Positive values are in the same order as their bits. */
INLINE uint32_t float_bits(double value) {
    union {
        float real;
        uint32_t raw;
    } pun = {(float)value};
    return pun.raw;
}

INLINE void store_key(uint64_t *key, bits_t alpha, bits_t beta) {
    for (int n = 0; n < WORDS; n++) key[n] = word_of(alpha, n), key[WORDS + n] = word_of(beta, n);
}

INLINE uint64_t mix(uint64_t x) {
    x *= 0x9e3779b97f4a7c15u;
    return (x ^ x >> 32) * 0xd6e8feb86659fd93u;
}

/* The same in every width that holds the string. */
INLINE uint64_t hash_bits(bits_t s) {
    uint64_t hash = 0;
    for (int n = WORDS - 1; n >= 0; n--) hash = mix(word_of(s, n) + hash);
    return hash;
}

/* Maps a hash to [0, size) by its high bits, without a division. */
INLINE uint64_t reduce(uint64_t hash, uint64_t size) { return (uint128)hash * size >> 64; }

#endif
