/* The strings that occur in the variational space, numbered in a fixed order. */
#ifndef CDFCI_STRINGS_H
#define CDFCI_STRINGS_H

#include "base/sort.h"
#include "hamiltonian/tables.h"

#define NO_STRING UINT32_MAX

/* A single excitation to another string of the set. */
typedef struct __attribute__((packed)) {
    uint32_t id;
    excitation_t excitation; /* 2 * (from * norb + to) + phase */
} Link;

typedef struct {
    Link **first; /* per string; NULL until linked */
    uint16_t *count;
} Links;

typedef struct LinkPage LinkPage;

/* Sorted by rank, then bits. Under spin-flip symmetry every string counts as alpha. */
typedef struct {
    uint32_t count;
    bits_t *bits;
    spin_orbital_t *order_key; /* 2 * excitation level + spin */
    uint32_t *slots;           /* open addressing: id + 1 */
    uint64_t slot_count;
    Links links; /* sorted by id, if only some strings have theirs */
    LinkPage *link_pages;
    uint64_t link_bytes;
} Strings;

INLINE int string_rank(const cdfci_tables *tables, int spin, bits_t string) {
    return 2 * count_bits(string & ~tables->reference[spin]) + spin;
}

INLINE int string_spin(const Strings *strings, uint32_t id) { return strings->order_key[id] & 1; }

INLINE Record string_record(const Strings *strings, uint32_t id) {
    return (Record){strings->bits[id], strings->order_key[id], 0};
}

enum { STRING_WORDS = WORDS + 1 };

INLINE void store_string(uint64_t *out, Record string) {
    for (int n = 0; n < WORDS; n++) out[n] = word_of(string.bits, n);
    out[WORDS] = string.primary % 2;
}

INLINE uint32_t find_string(const Strings *strings, int spin, bits_t string) {
    if (!strings->count) return NO_STRING;
    uint64_t slot = reduce(hash_bits(string), strings->slot_count);
    for (; strings->slots[slot]; slot = slot + 1 == strings->slot_count ? 0 : slot + 1) {
        uint32_t id = strings->slots[slot] - 1;
        if (same_bits(strings->bits[id], string) && string_spin(strings, id) == spin) return id;
    }
    return NO_STRING;
}

/* Makes `merged` from `old` and sorted new strings (with their order as `primary`), and gives each
   old string's new id. */
bool merge_strings(Strings *merged, const Strings *old, const Record *added, uint64_t count,
                   uint32_t *new_id, int threads);
/* Makes `kept` from the old strings that have a new id. */
bool keep_strings(Strings *kept, const Strings *old, const uint32_t *new_id, uint32_t count,
                  int threads);
void free_strings(Strings *strings);

cdfci_status link_strings(Strings *strings, const cdfci_tables *tables, const uint8_t *owned,
                          const cdfci_control *control);
void unlink_strings(Strings *strings);

#endif
