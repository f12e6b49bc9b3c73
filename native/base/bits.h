/* Occupation strings: one bit an orbital, in the width that this build was compiled for. */
#ifndef CDFCI_BITS_H
#define CDFCI_BITS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

typedef unsigned __int128 uint128;

#if CDFCI_WIDTH == 32
typedef uint32_t bits_t;
#elif CDFCI_WIDTH == 64
typedef uint64_t bits_t;
#else
typedef uint128 bits_t __attribute__((aligned(8)));
#endif

enum { WORDS = CDFCI_WIDTH > 64 ? 2 : 1, KEY_WORDS = 2 * WORDS };

INLINE uint64_t high_word(bits_t s) { return (uint64_t)((uint128)s >> 64); }

INLINE bits_t bit(int orbital) { return (bits_t)1 << orbital; }

INLINE int count_bits(bits_t s) {
    return __builtin_popcountll((uint64_t)s) + __builtin_popcountll(high_word(s));
}

INLINE int lowest_orbital(bits_t s) {
    if (WORDS == 1) return __builtin_ctzll((uint64_t)s);
    uint64_t is_high = -(uint64_t)((uint64_t)s == 0); /* a branch would often be mispredicted */
    return (int)(is_high & 64) + __builtin_ctzll((uint64_t)s | (high_word(s) & is_high));
}

INLINE bits_t without_lowest(bits_t s) { return s & (s - 1); }

#define EACH_ORBITAL(p, string)                                                                    \
    for (bits_t p##_left = (string), p = 0; p##_left && (p = lowest_orbital(p##_left), true);      \
         p##_left = without_lowest(p##_left))

/* The orbitals from the lower of a pair up to, but without, the higher. */
INLINE bits_t span(bits_t pair) { return pair - 2 * (pair & -pair); }

/* 1 if moving an electron within `pair` passes an odd number of the others. */
INLINE int single_phase(bits_t string, bits_t pair) {
    return count_bits(string & ~pair & span(pair)) & 1;
}

INLINE int double_phase(bits_t kept, bits_t holes, bits_t particles) {
    return count_bits(kept & (span(holes) ^ span(particles))) & 1;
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

INLINE bits_t load_bits(const uint64_t *words) {
    return (bits_t)(words[0] | (WORDS == 2 ? (uint128)words[WORDS - 1] << 64 : 0));
}

INLINE void store_key(uint64_t *key, bits_t alpha, bits_t beta) {
    key[WORDS - 1] = high_word(alpha);
    key[0] = (uint64_t)alpha;
    key[KEY_WORDS - 1] = high_word(beta);
    key[WORDS] = (uint64_t)beta;
}

INLINE uint64_t mix(uint64_t x) {
    x *= 0x9e3779b97f4a7c15u;
    return (x ^ x >> 32) * 0xd6e8feb86659fd93u;
}

INLINE uint64_t hash_bits(bits_t s) { return mix((uint64_t)s + mix(high_word(s))); }

/* Maps a hash to [0, size) by its high bits, without a division. */
INLINE uint64_t reduce(uint64_t hash, uint64_t size) { return (uint128)hash * size >> 64; }

#endif
