/* The paper's table: b and c by determinant, in a prime number of slots, at most 80 % full. */
#ifndef CDFCI_GREEDY_TABLE_H
#define CDFCI_GREEDY_TABLE_H

#include "base/memory.h"
#include "cdfci.h"

/* A slot without electrons is empty. */
typedef struct {
    bits_t alpha, beta;
    double b, c;
} Slot;

typedef struct {
    Slot *slots;
    uint64_t size, count;
    uint64_t limit; /* the size that it grows to, and no further */
} Table;

INLINE bool is_empty(const Slot *slot) { return !(slot->alpha | slot->beta); }

INLINE Slot *table_home(const Table *table, bits_t alpha, bits_t beta) {
    uint64_t hash = CDFCI_WIDTH == 32 ? mix((uint64_t)alpha << 32 | (uint64_t)beta)
                                      : mix(hash_bits(alpha) + 3 * hash_bits(beta));
    return table->slots + reduce(hash, table->size);
}

/* From `slot` on, the determinant's slot or the empty one where it would go. */
INLINE Slot *table_probe(const Table *table, Slot *slot, bits_t alpha, bits_t beta) {
    while (((slot->alpha ^ alpha) | (slot->beta ^ beta)) && !is_empty(slot))
        if (++slot == table->slots + table->size) slot = table->slots;
    return slot;
}

/* The determinant's slot, added if need be. There must be room. */
INLINE Slot *table_enter(Table *table, bits_t alpha, bits_t beta) {
    Slot *slot = table_probe(table, table_home(table, alpha, beta), alpha, beta);
    table->count += is_empty(slot);
    slot->alpha = alpha;
    slot->beta = beta;
    return slot;
}

void table_init(Table *table, uint64_t memory);

/* Makes room for `extra` more entries. Slots move when the table grows. */
cdfci_status table_reserve(Table *table, uint64_t extra);

/* Drops the entries with c = 0 and |b| <= floor, in place. */
void table_prune(Table *table, double floor);

#endif
