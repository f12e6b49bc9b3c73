/* A string of bits in the width that this build was compiled for. All widths have the bitwise
   operators. Tests, comparisons and arithmetic go through the functions here. */
#ifndef CDFCI_WORDS_H
#define CDFCI_WORDS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

typedef unsigned __int128 uint128;

enum { WORDS = (CDFCI_WIDTH + 63) / 64, KEY_WORDS = 2 * WORDS };

#if CDFCI_WIDTH == 32
typedef uint32_t bits_t;
#elif CDFCI_WIDTH == 64
typedef uint64_t bits_t;
#elif CDFCI_WIDTH == 128
typedef uint128 bits_t __attribute__((aligned(8)));
#else
typedef uint64_t bits_t __attribute__((vector_size(32), aligned(8)));
#endif

#define NO_BITS ((bits_t){0})

#if CDFCI_WIDTH <= 128

typedef uint8_t spin_orbital_t;
typedef uint16_t excitation_t; /* holds twice a pair of orbitals */

INLINE uint64_t word_of(bits_t s, int n) { return (uint64_t)((uint128)s >> 64 * n); }

INLINE bits_t load_bits(const uint64_t *words) {
    return (bits_t)(words[0] | (WORDS == 2 ? (uint128)words[WORDS - 1] << 64 : 0));
}

INLINE bool any_bit(bits_t s) { return s != 0; }

INLINE bool bits_before(bits_t a, bits_t b) { return a < b; }

#if CDFCI_WIDTH == 128
/* A shift across two words takes five instructions, and this one load. */
#define BITS_2(p) (bits_t)1 << (p), (bits_t)2 << (p)
#define BITS_8(p) BITS_2(p), BITS_2(p + 2), BITS_2(p + 4), BITS_2(p + 6)
#define BITS_32(p) BITS_8(p), BITS_8(p + 8), BITS_8(p + 16), BITS_8(p + 24)
INLINE bits_t bit(int orbital) {
    static const bits_t bits[128] = {BITS_32(0), BITS_32(32), BITS_32(64), BITS_32(96)};
    return bits[orbital];
}
#else
INLINE bits_t bit(int orbital) { return (bits_t)1 << orbital; }
#endif

INLINE bool holds(bits_t s, int orbital) { return s >> orbital & 1; }

INLINE bits_t minus_one(bits_t s) { return s - 1; }

#else

typedef uint16_t spin_orbital_t;
typedef uint32_t excitation_t;

INLINE uint64_t word_of(bits_t s, int n) { return s[n]; }

INLINE bits_t load_bits(const uint64_t *words) {
    return (bits_t){words[0], words[1], words[2], words[3]};
}

INLINE bool any_bit(bits_t s) { return (s[0] | s[1] | s[2] | s[3]) != 0; }

INLINE bool bits_before(bits_t a, bits_t b) {
    bool before = false;
    for (int n = 0; n < WORDS; n++) before = (a[n] < b[n]) | ((a[n] == b[n]) & before);
    return before;
}

INLINE bits_t bit(int orbital) {
    bits_t is_its_word = (bits_t)((bits_t){0, 1, 2, 3} == (uint64_t)orbital / 64);
    return is_its_word & (uint64_t)1 << orbital % 64;
}

INLINE bool holds(bits_t s, int orbital) { return s[orbital / 64] >> orbital % 64 & 1; }

INLINE bits_t minus_one(bits_t s) {
    return s - (bits_t){1, !s[0], !(s[0] | s[1]), !(s[0] | s[1] | s[2])};
}

#endif

INLINE bool same_bits(bits_t a, bits_t b) { return !any_bit(a ^ b); }

#endif
