#include "greedy/table.h"

#include <math.h>

enum { GROWTH = 2, SLOTS_AT_ONCE = 1 << 17 };

void table_init(Table *table, uint64_t memory) {
    *table = (Table){.limit = prime_below(MAX(memory / sizeof(Slot), 3))};
}

void table_free(Table *table) {
    release(table->slots);
    release(table->members.data);
}

/* Slots lie in the order of their hash, so the new ones fill as the old ones are given back. */
static cdfci_status grow(Table *table, uint64_t size) {
    Table old = *table;
    Slot *slots = allocate(size, sizeof *slots);
    if (!slots) return CDFCI_NO_MEMORY;
    table->slots = slots, table->size = size, table->count = 0;
    for (uint64_t i = 0; i < old.size; i++) {
        Slot slot = old.slots[i];
        if (!is_empty(&slot)) *table_enter(table, slot.alpha, slot.beta) = slot;
        if (i && i % SLOTS_AT_ONCE == 0)
            release_front(old.slots, (i - SLOTS_AT_ONCE) * sizeof slot, i * sizeof slot);
    }
    release(old.slots);
    return CDFCI_OK;
}

cdfci_status table_reserve(Table *table, uint64_t extra) {
    uint64_t needed = table->count + extra;
    /* Probes are shorter at a lower load, so the table fills up only at its full size. */
    if (2 * needed <= table->size) return CDFCI_OK;
    if (5 * needed > 4 * table->limit) return CDFCI_OVER_BUDGET;
    if (table->size == table->limit) return CDFCI_OK;
    return grow(table,
                prime_below(MIN(MAX(GROWTH * table->size, 2 * needed) + 1024, table->limit)));
}

Member *table_admit(Table *table, Slot *slot) {
    if (!is_member(slot)) {
        size_t used = table->member_count * sizeof(Member);
        if (!buffer_reserve(&table->members, used + sizeof(Member), used)) return NULL;
        Member member = {slot->alpha, slot->beta, slot->b, 0};
        slot->member = FIRST_MEMBER + table->member_count++;
        *member_of(table, slot) = member;
    }
    return member_of(table, slot);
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
        if (is_member(&slot) || fabs(slot.b) > floor)
            *table_enter(table, slot.alpha, slot.beta) = slot;
    }
}
