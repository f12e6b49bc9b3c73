/* The precision that this build was compiled for, and its vectors. */
#ifndef CDFCI_REAL_H
#define CDFCI_REAL_H

#include "base/memory.h"
#include "base/threads.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

#if CDFCI_SINGLE
typedef float real;
#else
typedef double real;
#endif

enum { LANES = 32 / sizeof(real) };
typedef real Vector __attribute__((vector_size(32), aligned(sizeof(real)), may_alias));

/* A register tile of this many by that many vectors takes 16 registers with its operands. */
enum { TALL = 4, WIDE = 3 };

/* How many of `left` to take next, so that the last tile is not a sliver. */
INLINE int next_height(int left) {
    return left == 5 || left == 6 || left == 9 ? 3 : MIN(left, TALL);
}

#define FOR_HEIGHT(height, call, ...)                                                              \
    switch (height) {                                                                              \
    case 1: call(1, __VA_ARGS__); break;                                                           \
    case 2: call(2, __VA_ARGS__); break;                                                           \
    case 3: call(3, __VA_ARGS__); break;                                                           \
    default: call(TALL, __VA_ARGS__);                                                              \
    }

#ifdef __AVX512F__
/* Two neighbouring vectors in one register. The layout and the order of each sum stay as they are,
   so this build takes up the unfinished products of AVX2's. */
typedef real Pair __attribute__((vector_size(64), aligned(sizeof(real)), may_alias));

/* With 32 registers, a tile is twice as tall. */
enum { TALLER = 2 * TALL };

INLINE Pair twice(const Vector *v) { return (Pair)_mm512_broadcast_f32x8(*(const __m256_u *)v); }
#endif

/* Room for `aligned_vectors` to skip to a cache line. */
INLINE void *allocate_vectors(uint64_t count) { return allocate(count + 2, sizeof(Vector)); }

INLINE Vector *aligned_vectors(void *block) {
    return (Vector *)((char *)block + (-(uintptr_t)block & 63));
}

INLINE real lane_sum(Vector v) {
    real sum = 0;
    for (int lane = 0; lane < LANES; lane += 2) sum += v[lane] + v[lane + 1];
    return sum;
}

INLINE void transpose(const Vector in[LANES], Vector out[LANES]) {
#if defined(__AVX2__) && CDFCI_SINGLE
    __m256 pairs[8], fours[8];
    for (int n = 0; n < 8; n += 2) {
        pairs[n] = _mm256_unpacklo_ps(in[n], in[n + 1]);
        pairs[n + 1] = _mm256_unpackhi_ps(in[n], in[n + 1]);
    }
    for (int n = 0; n < 4; n++) {
        int from = n / 2 * 4 + n % 2;
        fours[2 * n] = _mm256_shuffle_ps(pairs[from], pairs[from + 2], 0x44);
        fours[2 * n + 1] = _mm256_shuffle_ps(pairs[from], pairs[from + 2], 0xee);
    }
    for (int n = 0; n < 4; n++) {
        out[n] = _mm256_insertf128_ps(fours[n], _mm256_castps256_ps128(fours[n + 4]), 1);
        out[n + 4] = _mm256_permute2f128_ps(fours[n], fours[n + 4], 0x31);
    }
#elif defined(__AVX2__)
    for (int n = 0; n < 2; n++) {
        __m256d low = n ? _mm256_unpackhi_pd(in[0], in[1]) : _mm256_unpacklo_pd(in[0], in[1]);
        __m256d high = n ? _mm256_unpackhi_pd(in[2], in[3]) : _mm256_unpacklo_pd(in[2], in[3]);
        out[n] = _mm256_insertf128_pd(low, _mm256_castpd256_pd128(high), 1);
        out[n + 2] = _mm256_permute2f128_pd(low, high, 0x31);
    }
#else
    for (int i = 0; i < LANES; i++) {
        Vector column = {0};
        for (int j = 0; j < LANES; j++) column[j] = in[j][i];
        out[i] = column;
    }
#endif
}

#endif
