#include "greedy/table.h"

#include <math.h>

enum { GROWTH = 4 };

void table_init(Table *table, uint64_t memory) {
    /* The last growth holds the old table beside the new one. */
    uint64_t slots = memory / sizeof(Slot) / (GROWTH + 1) * GROWTH;
    *table = (Table){.limit = prime_below(MAX(slots, 3))};
}

cdfci_status table_reserve(Table *table, uint64_t extra) {
    uint64_t needed = table->count + extra;
    /* Probes are shorter at a lower load, so the table fills up only at its full size. */
    if (2 * needed <= table->size) return CDFCI_OK;
    if (5 * needed > 4 * table->limit) return CDFCI_FULL;
    if (table->size == table->limit) return CDFCI_OK;
    uint64_t size = table->limit;
    while (size / GROWTH > 2 * needed + 1024) size /= GROWTH;
    Table larger = {NULL, prime_below(size), 0, table->limit};
    if (larger.size <= table->size) larger.size = prime_below(MIN(size * GROWTH, table->limit));
    if (!(larger.slots = allocate(larger.size, sizeof(Slot)))) return CDFCI_NO_MEMORY;
    for (uint64_t i = 0; i < table->size; i++) {
        Slot slot = table->slots[i];
        if (!is_empty(&slot)) *table_enter(&larger, slot.alpha, slot.beta) = slot;
    }
    release(table->slots);
    *table = larger;
    return CDFCI_OK;
}

void table_prune(Table *table, double floor) {
    /* From an empty slot on, every kept entry can only move back towards its home. */
    uint64_t first = 0;
    while (first < table->size && !is_empty(&table->slots[first])) first++;
    for (uint64_t n = 0; n < table->size; n++) {
        Slot *place = &table->slots[first + n < table->size ? first + n : first + n - table->size];
        Slot slot = *place;
        if (is_empty(&slot)) continue;
        *place = (Slot){0};
        table->count--;
        if (slot.c != 0 || fabs(slot.b) > floor) *table_enter(table, slot.alpha, slot.beta) = slot;
    }
}
