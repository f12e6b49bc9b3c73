/* The paper's table: b by determinant, in a prime number of slots, at most 80 % full. The few
   determinants that have a coefficient keep it, and their b, in a list of their own. */
#ifndef CDFCI_GREEDY_TABLE_H
#define CDFCI_GREEDY_TABLE_H

#include "base/memory.h"
#include "cdfci.h"

/* The bits of a NaN that no arithmetic gives. */
#define FIRST_MEMBER 0xfffc000000000000u

/* A slot without electrons is empty. */
typedef struct {
    bits_t alpha, beta;
    union {
        double b;
        uint64_t member; /* FIRST_MEMBER plus its place in the list */
    };
} Slot;

typedef struct {
    bits_t alpha, beta;
    double b, c;
} Member;

typedef struct {
    Slot *slots;
    uint64_t size, count;
    uint64_t limit; /* the size that it grows to, and no further */
    Buffer members;
    uint64_t member_count;
} Table;

INLINE bool is_empty(const Slot *slot) { return !any_bit(slot->alpha | slot->beta); }

INLINE bool is_member(const Slot *slot) { return slot->member >= FIRST_MEMBER; }

INLINE Member *member_of(const Table *table, const Slot *slot) {
    return (Member *)table->members.data + (slot->member - FIRST_MEMBER);
}

INLINE Slot *table_home(const Table *table, bits_t alpha, bits_t beta) {
    uint64_t hash = CDFCI_WIDTH == 32 ? mix(word_of(alpha, 0) << 32 | word_of(beta, 0))
                                      : mix(hash_bits(alpha) + 3 * hash_bits(beta));
    return table->slots + reduce(hash, table->size);
}

/* From `slot` on, the determinant's slot or the empty one where it would go. */
INLINE Slot *table_probe(const Table *table, Slot *slot, bits_t alpha, bits_t beta) {
    while (any_bit((slot->alpha ^ alpha) | (slot->beta ^ beta)) && !is_empty(slot))
        if (++slot == table->slots + table->size) slot = table->slots;
    return slot;
}

/* The same from `start` on, where the determinant is then added if need be. There must be room. */
INLINE Slot *table_enter_from(Table *table, Slot *start, bits_t alpha, bits_t beta) {
    Slot *slot = table_probe(table, start, alpha, beta);
    table->count += is_empty(slot);
    slot->alpha = alpha;
    slot->beta = beta;
    return slot;
}

/* The same from the determinant's home. */
INLINE Slot *table_enter(Table *table, bits_t alpha, bits_t beta) {
    return table_enter_from(table, table_home(table, alpha, beta), alpha, beta);
}

void table_init(Table *table, uint64_t memory);
void table_free(Table *table);

/* Makes room for `extra` more entries. Slots move when the table grows. */
cdfci_status table_reserve(Table *table, uint64_t extra);

/* The slot's member, made with c = 0 if need be, which moves the others. NULL without memory. */
Member *table_admit(Table *table, Slot *slot);

/* Drops the entries with |b| <= floor that are no members, in place. */
void table_prune(Table *table, double floor);

#endif
