/* Moves the items of plain arrays about, on all threads. */
#include <string.h>

#include "base/memory.h"
#include "base/threads.h"

enum { PARTS = 1024 };

void cdfci_release(void *array) { release(array); }

/* A constant size makes a copy one instruction. */
#define WITH_CONSTANT(bytes, call, ...)                                                            \
    switch (bytes) {                                                                               \
    case 1: call(__VA_ARGS__, 1); break;                                                           \
    case 4: call(__VA_ARGS__, 4); break;                                                           \
    case 8: call(__VA_ARGS__, 8); break;                                                           \
    case 16: call(__VA_ARGS__, 16); break;                                                         \
    default: call(__VA_ARGS__, bytes);                                                             \
    }

/* Where the wanted items of each part start, once they are side by side. */
static void find_starts(const uint8_t *flags, int wanted, uint64_t count, uint64_t *start,
                        int threads) {
    uint64_t part = parts_of(count, PARTS);
#pragma omp parallel for num_threads(threads)
    for (int n = 0; n < PARTS; n++) {
        uint64_t found = 0;
        for (uint64_t i = n * part; i < MIN((n + 1) * part, count); i++)
            found += flags[i] == wanted;
        start[n] = found;
    }
    counts_to_starts(start, PARTS);
}

/* An item that is not wanted is written too, and then overwritten: that saves a branch. */
INLINE void compress(const char *from, const uint8_t *flags, int wanted, char *to, uint64_t found,
                     uint64_t bytes) {
    for (uint64_t i = 0, at = 0; at < found; at += flags[i++] == wanted)
        memcpy(to + at * bytes, from + i * bytes, bytes);
}

INLINE void expand(const char *from, const uint8_t *flags, int wanted, char *to, uint64_t count,
                   uint64_t bytes) {
    for (uint64_t i = 0, at = 0; i < count; i++)
        if (flags[i] == wanted)
            memcpy(to + i * bytes, from + at++ * bytes, bytes);
        else
            memset(to + i * bytes, 0, bytes);
}

static void move_wanted(const char *from, const uint8_t *flags, int wanted, uint64_t count,
                        uint64_t bytes, char *to, bool is_back, const cdfci_control *control) {
    uint64_t start[PARTS + 1], part = parts_of(count, PARTS);
    int threads = threads_for(control, count / 32);
    find_starts(flags, wanted, count, start, threads);
#pragma omp parallel for num_threads(threads)
    for (int n = 0; n < PARTS; n++) {
        uint64_t at = n * part;
        if (at < count && is_back) {
            WITH_CONSTANT(bytes, expand, from + start[n] * bytes, flags + at, wanted,
                          to + at * bytes, MIN(part, count - at))
        } else if (at < count) {
            WITH_CONSTANT(bytes, compress, from + at * bytes, flags + at, wanted,
                          to + start[n] * bytes, start[n + 1] - start[n])
        }
    }
}

void cdfci_compress(const void *from, const uint8_t *flags, int wanted, uint64_t count,
                    uint64_t bytes, void *to, const cdfci_control *control) {
    move_wanted(from, flags, wanted, count, bytes, to, false, control);
}

void cdfci_expand(const void *from, const uint8_t *flags, int wanted, uint64_t count,
                  uint64_t bytes, void *to, const cdfci_control *control) {
    move_wanted(from, flags, wanted, count, bytes, to, true, control);
}

INLINE void deal(const uint16_t *rank, uint64_t begin, uint64_t end, uint64_t *next,
                 const char *from, char *to, bool is_back, uint64_t bytes) {
    for (uint64_t i = begin; i < end; i++) {
        uint64_t dealt = next[rank[i]]++;
        memcpy(to + (is_back ? i : dealt) * bytes, from + (is_back ? dealt : i) * bytes, bytes);
    }
}

cdfci_status cdfci_deal(const uint16_t *rank, uint64_t count, int ranks, uint64_t *counts,
                        const void *from, void *to, uint64_t bytes, int is_back,
                        const cdfci_control *control) {
    uint64_t parts = threads_for(control, count / 32), part = parts_of(count, parts);
    uint64_t *start = allocate(ranks * parts + 1, sizeof *start); /* by rank, then part */
    if (!start) return CDFCI_NO_MEMORY;
#pragma omp parallel num_threads(parts)
    {
        uint64_t mine[ranks];
#pragma omp for
        for (uint64_t n = 0; n < parts; n++) {
            memset(mine, 0, sizeof mine);
            for (uint64_t i = n * part; i < MIN((n + 1) * part, count); i++) mine[rank[i]]++;
            for (int m = 0; m < ranks; m++) start[m * parts + n] = mine[m];
        }
#pragma omp single
        counts_to_starts(start, ranks * parts);
#pragma omp for
        for (uint64_t n = 0; n < (from ? parts : 0); n++) {
            for (int m = 0; m < ranks; m++) mine[m] = start[m * parts + n];
            WITH_CONSTANT(bytes, deal, rank, n * part, MIN((n + 1) * part, count), mine, from, to,
                          is_back)
        }
    }
    for (int m = 0; m < ranks; m++) counts[m] = start[(m + 1) * parts] - start[m * parts];
    release(start);
    return CDFCI_OK;
}

void cdfci_look_up(const uint16_t *table, const uint32_t *ids, uint64_t count, int stride,
                   uint16_t *out, const cdfci_control *control) {
#pragma omp parallel for num_threads(threads_for(control, count / 32))
    for (uint64_t i = 0; i < count; i++) out[i] = table[ids[i * stride]];
}

void cdfci_tally(const uint32_t *ids, uint64_t count, int stride, uint64_t weight, uint64_t *totals,
                 const cdfci_control *control) {
    int threads = threads_for(control, count / 32);
#pragma omp parallel for num_threads(threads)
    for (uint64_t i = 0; i < count; i++)
        if (threads == 1) /* a locked addition would wait for each miss of the cache */
            totals[ids[i * stride]] += weight;
        else
            __atomic_add_fetch(&totals[ids[i * stride]], weight, __ATOMIC_RELAXED);
}
