/* The same-spin search of pairs.h.

   A string of level l differs from the reference in 2 l orbitals. If a ket of level m lacks k of
   those changes, it is m - l + k electrons away. Planes of bits count k for a chunk at once. */
#include "base/threads.h"
#include "internal/pairs.h"

#ifdef __AVX512VL__
#include <immintrin.h>
#endif

/* Also with AVX-512: on Skylake, vectors twice as long were no faster. */
enum { CHUNK_WORDS = 4 };

typedef uint64_t chunk_t __attribute__((vector_size(8 * CHUNK_WORDS), aligned(8), may_alias));

enum { CHUNK = 64 * CHUNK_WORDS, GROUP = 16, TOP_LEVEL = CDFCI_WIDTH / 2 };
enum { LONG_ROW = 40, MANY_BRAS = 6 }; /* below either, comparing every pair is faster */

static void *take(char **memory, uint64_t count, size_t size) {
    void *part = *memory;
    *memory += (count * size + 7) / 8 * 8;
    return part;
}

static void fill_planes(Scan *scan, int norb) {
    uint64_t *planes = memset(scan->planes, 0xff, norb * scan->plane_words * sizeof *planes);
    int level = 0;
    for (uint32_t first = 0; first < scan->count; first += CHUNK) {
        Envelope envelope = {NO_BITS, ~NO_BITS};
        for (uint32_t i = first; i < MIN(first + CHUNK, scan->count); i++) {
            bits_t string = scan->bits[i];
            envelope.any |= string;
            envelope.all &= string;
            while (2 * level <= count_bits(string ^ scan->reference))
                scan->level_start[level++] = i;
            EACH_ORBITAL(p, string ^ scan->reference) {
                planes[p * scan->plane_words + i / 64] ^= 1ull << i % 64;
            }
        }
        Envelope *group = &scan->groups[first / CHUNK / GROUP];
        scan->chunks[first / CHUNK] = envelope;
        if (first / CHUNK % GROUP == 0) *group = envelope;
        group->any |= envelope.any;
        group->all &= envelope.all;
    }
    while (level <= TOP_LEVEL + 1) scan->level_start[level++] = scan->count;
}

bool scan_row(Scan *scan, const cdfci_space *space, const cdfci_kets *kets, const Batch *batch) {
    if (scan->row == batch->row + 1 && scan->planes) return true;
    const uint32_t *minor = kets->minor + kets->start[batch->row];
    scan->count = (uint32_t)(kets->end[batch->row] - kets->start[batch->row]);
    bool is_long = scan->count >= LONG_ROW && batch->count >= MANY_BRAS;
    uint64_t chunks = is_long * parts_of(scan->count, CHUNK), groups = parts_of(chunks, GROUP);
    uint64_t norb = space->tables->norb, padded = (uint64_t)scan->count + 64;
    scan->plane_words = (chunks | is_long) * CHUNK_WORDS; /* odd, to spread them over the cache */
    size_t bytes = norb * scan->plane_words * 8 + padded * (sizeof(bits_t) + 4) +
                   (chunks + groups) * sizeof(Envelope) + 128;
    scan->row = 0;
    if (!buffer_reserve(&scan->memory, bytes, 0)) return false;
    char *memory = (char *)scan->memory.data + -(uintptr_t)scan->memory.data % 64;
    scan->planes = is_long ? take(&memory, norb * scan->plane_words, sizeof(uint64_t)) : NULL;
    scan->bits = take(&memory, padded, sizeof(bits_t));
    scan->doubles = take(&memory, padded, sizeof(uint32_t));
    scan->chunks = take(&memory, chunks, sizeof(Envelope));
    scan->groups = take(&memory, groups, sizeof(Envelope));
    scan->row = batch->row + 1;
    scan->reference =
        space->tables->reference[minor_spin(space, string_spin(&space->strings, batch->row))];
    for (uint32_t i = 0; i < scan->count; i++) scan->bits[i] = space->strings.bits[minor[i]];
    if (is_long) fill_planes(scan, (int)norb);
    return true;
}

INLINE bool may_be_near(Envelope envelope, bits_t bra) {
    return (count_bits(bra & ~envelope.any) <= 2) & (count_bits(envelope.all & ~bra) <= 2);
}

/* Words of a plane, by their first ket, that wait to be made into lists. */
typedef struct {
    uint32_t count, first[GROUP * CHUNK_WORDS + CHUNK_WORDS];
    uint64_t near[GROUP * CHUNK_WORDS + CHUNK_WORDS], closer[GROUP * CHUNK_WORDS + CHUNK_WORDS];
} Found;

INLINE void keep_words(Found *found, uint32_t first, chunk_t near, chunk_t closer) {
    uint32_t count = found->count;
#ifdef __AVX512VL__
    __mmask8 kept = _mm256_test_epi64_mask((__m256i)near, (__m256i)near);
    __m128i firsts = _mm_add_epi32(_mm_set1_epi32((int)first), _mm_setr_epi32(0, 64, 128, 192));
    _mm_storeu_si128((__m128i *)(found->first + count), _mm_maskz_compress_epi32(kept, firsts));
    *(chunk_t *)(found->near + count) = (chunk_t)_mm256_maskz_compress_epi64(kept, (__m256i)near);
    *(chunk_t *)(found->closer + count) =
        (chunk_t)_mm256_maskz_compress_epi64(kept, (__m256i)closer);
    count += __builtin_popcount(kept);
#else
    for (int n = 0; n < CHUNK_WORDS; n++) {
        found->first[count] = first + 64 * n;
        found->near[count] = near[n];
        found->closer[count] = closer[n];
        count += near[n] != 0;
    }
#endif
    found->count = count;
}

/* Appends the places of the word's bits, and may write a few more. */
INLINE uint32_t *list_bits(uint32_t *out, uint32_t first, uint64_t word) {
    uint32_t *end = out + __builtin_popcountll(word);
#ifdef __AVX512VL__
    __m256i places =
        _mm256_add_epi32(_mm256_set1_epi32((int)first), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
    for (int n = 0; n < 8; n++, word >>= 8) {
        _mm256_storeu_si256((__m256i *)out, _mm256_maskz_compress_epi32((__mmask8)word, places));
        out += __builtin_popcount((uint8_t)word);
        places = _mm256_add_epi32(places, _mm256_set1_epi32(8));
    }
#else
    do { /* writing too many is cheaper than a loop of unknown length */
        for (int k = 0; k < 6; k++, word &= word - 1)
            *out++ = first + __builtin_ctzll(word | 1ull << 63);
    } while (word);
#endif
    return end;
}

static void list_words(Scan *scan, const Found *found, uint32_t begin, uint32_t end) {
    uint32_t *doubles = scan->doubles + scan->double_count;
    uint32_t with_closer[GROUP * CHUNK_WORDS + 1], count = 0;
    uint64_t closer[GROUP * CHUNK_WORDS + 1];
    for (uint32_t i = 0; i < found->count; i++) {
        uint32_t first = found->first[i];
        uint64_t internal = ~0ull;
        if (first < begin) internal = begin - first < 64 ? internal << (begin - first) : 0;
        if (end < first + 64) internal &= end > first ? (1ull << (end - first)) - 1 : 0;
        doubles = list_bits(doubles, first, found->near[i] & ~found->closer[i] & internal);
        with_closer[count] = first;
        count += (closer[count] = found->closer[i] & internal) != 0;
    }
    scan->double_count = (uint32_t)(doubles - scan->doubles);
    for (uint32_t i = 0; i < count; i++)
        for (uint64_t word = closer[i]; word; word &= word - 1)
            scan->closer[scan->closer_count++] = with_closer[i] + __builtin_ctzll(word);
}

typedef struct {
    bits_t string;
    int count;
    bool with_doubles;
    const uint64_t *planes[CDFCI_WIDTH]; /* of the orbitals in which it is not the reference */
} Bra;

/* The kets of one level, which are doubles if they lack `allowed` of the bra's changes. */
INLINE void scan_level(Scan *scan, const Bra *bra, int level, int allowed) {
    uint32_t begin = scan->level_start[level], end = scan->level_start[level + 1];
    uint32_t chunks = (uint32_t)parts_of(end, CHUNK);
    for (uint32_t chunk = begin / CHUNK, next; begin < end && chunk < chunks; chunk = next) {
        next = MIN((chunk / GROUP + 1) * GROUP, chunks);
        if (!may_be_near(scan->groups[chunk / GROUP], bra->string)) continue;
        uint32_t open[GROUP + 1], open_count = 0;
        for (; chunk < next; chunk++) {
            open[open_count] = chunk;
            open_count += may_be_near(scan->chunks[chunk], bra->string);
        }
        Found found;
        found.count = 0;
        for (uint32_t i = 0; i < open_count; i++) {
            chunk_t at_least[6] = {~(chunk_t){0}}; /* the kets that lack this many */
            for (int n = 0; n < bra->count; n += 2)
                for (int half = 0; half < 2; half++) {
                    chunk_t lacks = ((const chunk_t *)bra->planes[n + half])[open[i]];
                    for (int k = allowed + 1; k; k--) at_least[k] |= at_least[k - 1] & lacks;
                }
            chunk_t closer = ~at_least[allowed];
            keep_words(&found, open[i] * CHUNK, bra->with_doubles ? ~at_least[allowed + 1] : closer,
                       closer);
        }
        list_words(scan, &found, begin, end);
    }
}

static void compare_all(Scan *scan, bits_t bra) {
    uint32_t *restrict doubles = scan->doubles, *restrict closer = scan->closer;
    uint32_t double_count = 0, closer_count = 0;
    for (uint32_t i = 0, count = scan->count; i < count; i++) {
        int excited = count_bits(bra & ~scan->bits[i]);
        doubles[double_count] = closer[closer_count] = i;
        double_count += excited == 2;
        closer_count += excited < 2;
    }
    scan->double_count = double_count;
    scan->closer_count = closer_count;
}

void scan_find(Scan *scan, bits_t string, bool with_doubles) {
    if (!scan->planes) {
        compare_all(scan, string);
        return;
    }
    Bra bra;
    bra.string = string;
    bra.with_doubles = with_doubles;
    bra.count = scan->double_count = scan->closer_count = 0;
    EACH_ORBITAL(p, string ^ scan->reference) {
        bra.planes[bra.count++] = scan->planes + p * scan->plane_words;
    }
    int level = bra.count / 2;
    if (level >= 2 && with_doubles) scan_level(scan, &bra, level - 2, 4);
    if (level >= 1) scan_level(scan, &bra, level - 1, 3);
    scan_level(scan, &bra, level, 2);
    if (level + 1 <= TOP_LEVEL) scan_level(scan, &bra, level + 1, 1);
    if (level + 2 <= TOP_LEVEL && with_doubles) scan_level(scan, &bra, level + 2, 0);
}
