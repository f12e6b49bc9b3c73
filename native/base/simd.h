/* The two loops that have vector instructions, each beside its portable form. */
#ifndef CDFCI_SIMD_H
#define CDFCI_SIMD_H

#include "base/bits.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

enum { LANES = 32 };

/* Bit i tells whether `string` holds orbital[i], for LANES orbitals. */
INLINE uint32_t occupied_lanes(const uint8_t *orbital, bits_t string) {
#ifdef __AVX2__
    __m256i index = _mm256_loadu_si256((const __m256i *)orbital);
    __m256i bytes = _mm256_broadcastsi128_si256(
        _mm_set_epi64x((int64_t)high_word(string), (int64_t)(uint64_t)string));
    __m256i which_byte = _mm256_and_si256(_mm256_srli_epi16(index, 3), _mm256_set1_epi8(15));
    __m256i which_bit =
        _mm256_shuffle_epi8(_mm256_set1_epi64x((int64_t)0x8040201008040201u), index);
    __m256i held = _mm256_and_si256(_mm256_shuffle_epi8(bytes, which_byte), which_bit);
    return (uint32_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(held, which_bit));
#else
    uint32_t lanes = 0;
    for (int i = 0; i < LANES; i++) lanes |= (uint32_t)(string >> orbital[i] & 1) << i;
    return lanes;
#endif
}

/* Folds a string to 32 bits. Folding never moves two strings further apart. */
INLINE uint32_t fingerprint(bits_t string) {
    uint64_t word = (uint64_t)string ^ high_word(string);
    return (uint32_t)(word ^ word >> 32);
}

/* Bit i tells whether print[i] may be within a double excitation of `target`. */
INLINE uint32_t near_lanes(const uint32_t *print, uint32_t target) {
    enum { EXACT = CDFCI_WIDTH == 32, ALLOWED = EXACT ? 2 : 4 };
    uint32_t lanes = 0;
#ifdef __AVX2__
    __m256i wanted = _mm256_set1_epi32((int)target), minus_one = _mm256_set1_epi32(-1);
    for (int i = 0; i < LANES; i += 8) {
        __m256i x = _mm256_loadu_si256((const __m256i *)(print + i));
        x = EXACT ? _mm256_andnot_si256(wanted, x) : _mm256_xor_si256(wanted, x);
        for (int k = 0; k < ALLOWED; k++) x = _mm256_and_si256(x, _mm256_add_epi32(x, minus_one));
        x = _mm256_cmpeq_epi32(x, _mm256_setzero_si256());
        lanes |= (uint32_t)_mm256_movemask_ps(_mm256_castsi256_ps(x)) << i;
    }
#else
    for (int i = 0; i < LANES; i++) {
        uint32_t x = EXACT ? print[i] & ~target : print[i] ^ target;
        for (int k = 0; k < ALLOWED; k++) x &= x - 1;
        lanes |= (uint32_t)(x == 0) << i;
    }
#endif
    return lanes;
}

#endif
