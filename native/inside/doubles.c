/* The same-spin double excitations in H x. Finding each element costs more than using it. */
#include "hamiltonian/elements.h"
#include "inside/pairs.h"

enum { ROOM = 256, TOGETHER = 8 };

/* By source: where its element is in the table, and the phase. */
typedef struct {
    const double *same;
    uint32_t place[ROOM], phase[ROOM];
} Moves;

/* With many orbitals the element is out of cache, and comes while the next ones are found. */
INLINE void locate(Moves *moves, const cdfci_tables *tables, uint32_t i, int holes, int particles) {
    moves->place[i] = double_place(tables, holes, particles);
    if (CDFCI_WIDTH > 32) __builtin_prefetch(moves->same + moves->place[i]);
}

#ifdef __AVX512F__
#include <immintrin.h>

typedef uint64_t lanes_t __attribute__((vector_size(8 * TOGETHER)));

/* As `volatile` these are read from the stack, which is faster than taking lanes apart. */
typedef int32_t codes_t __attribute__((vector_size(4 * TOGETHER)));

INLINE __m256i ascending_codes(const lanes_t *pair, int norb) {
    __m512i low = _mm512_setzero_si512(), high = low;
    for (int n = 0; n < WORDS; n++) {
        int m = WORDS - 1 - n;
        __m512i up = (__m512i)pair[n], down = (__m512i)(pair[m] & -pair[m]);
        high = _mm512_mask_sub_epi64(high, WORDS > 1 ? _mm512_test_epi64_mask(up, up) : 0xff,
                                     _mm512_set1_epi64(64 * n + 63), _mm512_lzcnt_epi64(up));
        low = _mm512_mask_sub_epi64(low, WORDS > 1 ? _mm512_test_epi64_mask(down, down) : 0xff,
                                    _mm512_set1_epi64(64 * m + 63), _mm512_lzcnt_epi64(down));
    }
    return _mm512_cvtepi64_epi32(
        _mm512_add_epi64(_mm512_mul_epu32(low, _mm512_set1_epi64(norb)), high));
}

INLINE __m256i parities(lanes_t word) {
    __m512i nibbles = (__m512i)((word ^ word >> 4) & 0x0f0f0f0f0f0f0f0fu);
    __m512i odd = _mm512_set4_epi32(0x00010100, 0x01000001, 0x01000001, 0x00010100);
    __m512i counts = _mm512_sad_epu8(_mm512_shuffle_epi8(odd, nibbles), _mm512_setzero_si512());
    return _mm512_cvtepi64_epi32((__m512i)((lanes_t)counts & 1));
}

INLINE void find_moves(Moves *moves, const cdfci_tables *tables, bits_t target, const bits_t *bits,
                       const uint32_t *near, uint32_t count) {
    bits_t odd = odd_below(target);
    for (uint32_t first = 0; first < count; first += TOGETHER) {
        const bits_t *s[TOGETHER];
        for (uint32_t i = 0; i < TOGETHER; i++) s[i] = bits + near[MIN(first + i, count - 1)];
        lanes_t holes[WORDS], particles[WORDS], passed = {0};
        for (int n = 0; n < WORDS; n++) {
            lanes_t source = {word_of(*s[0], n), word_of(*s[1], n), word_of(*s[2], n),
                              word_of(*s[3], n), word_of(*s[4], n), word_of(*s[5], n),
                              word_of(*s[6], n), word_of(*s[7], n)};
            holes[n] = ~source & word_of(target, n);
            particles[n] = source & ~word_of(target, n);
            passed ^= (holes[n] | particles[n]) & word_of(odd, n);
        }
        volatile codes_t from = (codes_t)ascending_codes(holes, tables->norb);
        volatile codes_t to = (codes_t)ascending_codes(particles, tables->norb);
        for (int i = 0; i < TOGETHER; i++) locate(moves, tables, first + i, from[i], to[i]);
        _mm256_storeu_si256((__m256i *)(moves->phase + first), parities(passed));
    }
}
#else
INLINE void find_moves(Moves *moves, const cdfci_tables *tables, bits_t target, const bits_t *bits,
                       const uint32_t *near, uint32_t count) {
    bits_t odd = odd_below(target);
    for (uint32_t i = 0; i < count; i++) {
        bits_t source = bits[near[i]];
        locate(moves, tables, i, ascending_code(tables, target & ~source),
               ascending_code(tables, source & ~target));
        moves->phase[i] = parity_of(odd & (source ^ target));
    }
}
#endif

INLINE void add_all(const cdfci_tables *tables, int spin, bits_t target, const Scan *scan,
                    const double *x, int states, double *restrict sum) {
    Moves moves;
    moves.same = tables->spin[spin].same;
    for (uint32_t first = 0; first < scan->double_count; first += ROOM) {
        const uint32_t *near = scan->doubles + first;
        uint32_t count = MIN(ROOM, scan->double_count - first);
        find_moves(&moves, tables, target, scan->bits, near, count);
        for (uint32_t i = 0; i < count; i++) {
            double element = with_phase(moves.same[moves.place[i]], moves.phase[i]);
            for (int k = 0; k < states; k++) sum[k] += element * x[(size_t)near[i] * states + k];
        }
    }
}

void add_doubles(const cdfci_tables *tables, int spin, bits_t target, const Scan *scan,
                 const double *x, int states, double *sum) {
    if (states == 1) {
        double only = *sum;
        add_all(tables, spin, target, scan, x, 1, &only);
        *sum = only;
    } else {
        add_all(tables, spin, target, scan, x, states, sum);
    }
}
