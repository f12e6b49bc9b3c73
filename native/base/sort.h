/* A parallel sort of the one record that strings, determinants and edges all fit in. */
#ifndef CDFCI_SORT_H
#define CDFCI_SORT_H

#include "base/memory.h"

/* Ordered by `primary`, then `bits`, then `secondary`. */
typedef struct {
    bits_t bits;
    uint32_t primary, secondary;
} Record;

INLINE bool record_before(Record a, Record b) {
    bool later_fields =
        bits_before(a.bits, b.bits) | (same_bits(a.bits, b.bits) & (a.secondary < b.secondary));
    return (a.primary < b.primary) | ((a.primary == b.primary) & later_fields);
}

/* One thread's records, alone in its cache line. */
typedef struct {
    Buffer buffer;
    uint64_t count;
    char padding[40];
} Pile;

INLINE bool pile_push(Pile *pile, Record record) {
    size_t used = pile->count * sizeof record;
    if (!buffer_reserve(&pile->buffer, used + 64 * sizeof record, used)) return false;
    ((Record *)pile->buffer.data)[pile->count++] = record;
    return true;
}

void sort_records(Record *records, uint64_t count);

/* Returns the records of one pile a thread, sorted, or NULL. */
Record *sorted_copy(const Pile *piles, int threads, uint64_t *count);
/* The same, and releases the piles in either case. */
Record *sort_piles(Pile *piles, int threads, uint64_t *count);
void release_piles(Pile *piles, int threads);

/* How many of the sorted records come before this one. */
INLINE uint64_t records_before(const Record *records, uint64_t count, Record record) {
    uint64_t low = 0;
    for (; count; count /= 2)
        low += record_before(records[low + count / 2], record) ? count - count / 2 : 0;
    return low;
}

#endif
