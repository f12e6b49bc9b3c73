/* Finds the pairs of determinants that H couples: bras in the variational space, kets in a vector.
   The bras come in batches that share a string, and each is handled by one thread. */
#ifndef CDFCI_PAIRS_H
#define CDFCI_PAIRS_H

#include <string.h>

#include "space/space.h"

enum { MAX_BATCH = 16384 };

typedef enum { SAME_MAJOR, SAME_MINOR, OPPOSITE, VISITS } Visit;

typedef struct {
    Visit visit;
    uint32_t row; /* the string that the bras share: their minor string on that visit, else their
                     major string */
    uint32_t count;
    uint32_t other[MAX_BATCH]; /* each bra's other string */
    uint64_t index[MAX_BATCH];
} Batch;

/* ---- Same spin: a scan of the kets that share the batch's string ---- */

/* The orbitals that any, and that all, of some neighbouring strings hold. */
typedef struct {
    bits_t any, all;
} Envelope;

typedef struct {
    uint32_t row, count; /* the row, plus one, that the scan is ready for */
    bits_t reference, *bits;

    /* Of a long row only. A plane has a bit for each ket, set where that has one orbital as the
       reference has it. */
    uint64_t *planes, plane_words;
    uint32_t level_start[CDFCI_WIDTH / 2 + 2];
    Envelope *chunks, *groups;

    /* The result of scan_find: kets two orbitals away, and the others that are near. */
    uint32_t *doubles, double_count;
    uint32_t closer[CDFCI_WIDTH * CDFCI_WIDTH / 4 + 2], closer_count;
    Buffer memory;
} Scan;

/* A scan serves one set of kets. */
bool scan_row(Scan *scan, const cdfci_space *space, const cdfci_kets *kets, const Batch *batch);

/* Both lists come in the order of the row. The doubles may be left out unless they are asked for.
 */
void scan_find(Scan *scan, bits_t bra, bool with_doubles);

/* sum += H x over the doubles that the scan has found for this bra. */
void add_doubles(const cdfci_tables *tables, int spin, bits_t bra, const Scan *scan,
                 const double *x, int states, double *sum);

/* In its place for a model: the kets by a hash of their strings. They count from 1. */
typedef struct {
    uint32_t row; /* plus one */
    int shift;
    bits_t *bits;
    uint32_t *slots;
    Buffer memory;
} RowIndex;

/* ---- Opposite spins: the bras filed under each single excitation of their other string ---- */

/* Which of 32 neighbouring strings have a bucket, and the number of the first of those. Every
   thread has one for all strings, so it takes two bits a string and not a word. */
typedef struct {
    uint32_t present, first;
} Shelf;

INLINE bool has_bucket(const Shelf *shelves, uint32_t id) {
    return shelves[id / 32].present >> id % 32 & 1;
}

INLINE uint32_t bucket_number(const Shelf *shelves, uint32_t id) {
    Shelf shelf = shelves[id / 32];
    return shelf.first + __builtin_popcount(shelf.present & ((1u << id % 32) - 1));
}

/* An entry is 2 * bra + phase in its low half, and the code of the excitation in its high half. */
typedef struct {
    Shelf *shelves;
    uint32_t *start, *entries;        /* by bucket */
    uint32_t *touched, touched_count; /* shelves */
    /* By the low bits of a string: `stamp` if a ket that the batch will meet has it. */
    uint8_t *seen, stamp;
    uint32_t seen_mask;
    uint64_t walked, filed; /* links, by the last fill */
    Buffer start_memory, entry_memory, touched_memory, link_memory;
} Buckets;

enum { COPY = 8, CONNECTION_ROOM = 1024 };

/* Pairs in two flat arrays, so that the loop that uses them has no unpredictable branch. */
typedef struct {
    uint32_t count;
    uint32_t entry[CONNECTION_ROOM + CDFCI_WIDTH * CDFCI_WIDTH / 4 + COPY];
    uint32_t ket[CONNECTION_ROOM + CDFCI_WIDTH * CDFCI_WIDTH / 4 + COPY]; /* within its row */
} Connections;

/* `code` gives the high half for each from * norb + to. */
bool buckets_fill(Buckets *buckets, const cdfci_space *space, const cdfci_kets *kets,
                  const Batch *batch, const uint16_t *code);
void buckets_clear(Buckets *buckets);
void buckets_free(Buckets *buckets);

/* The progress through the kets of one row. */
typedef struct {
    const uint32_t *minor;
    uint32_t length, next;
    uint32_t waiting, taken; /* kets with a bucket, and how many of them have been used */
    uint32_t ket[256];
} Cursor;

INLINE void cursor_start(Cursor *cursor, const cdfci_kets *kets, uint32_t row) {
    cursor->minor = kets->minor + kets->start[row];
    cursor->length = (uint32_t)(kets->end[row] - kets->start[row]);
    cursor->next = cursor->waiting = cursor->taken = 0;
}

/* Refills `connections`; false once the row has no more. */
bool next_connections(Connections *connections, Cursor *cursor, const Buckets *buckets);

/* ---- The walk over all batches ---- */

/* One thread's scratch memory. */
typedef struct {
    const cdfci_space *space;
    const cdfci_kets *kets;
    Batch batch;
    Scan scan;
    RowIndex index;
    Buckets buckets;
    Connections connections;
    Buffer sums; /* for the visitor */
    cdfci_counters counters;
} Finder;

/* The same-spin sums of H x, in the layout of product.c. */
bool add_hops(Finder *finder, double *sums);

/* Returns false when out of memory. */
typedef bool Visitor(Finder *finder, void *context);

/* Makes the visits that are pending, one kind after the other. */
cdfci_status visit_batches(const cdfci_space *space, const cdfci_kets *kets, cdfci_visits visits,
                           cdfci_control *control, Visitor *visitor, void *context);

/* What turns a sum over a batch's kets into the bra's own component. */
INLINE double bra_scale(const Finder *finder, uint32_t bra) {
    const Batch *batch = &finder->batch;
    double sign = batch->visit == SAME_MINOR ? mirror_sign(finder->space) : 1;
    return batch->other[bra] == batch->row ? sign / ROOT_TWO : sign;
}

#endif
