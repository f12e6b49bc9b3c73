#include "space/strings.h"

bool merge_strings(Strings *merged, const Strings *old, const Record *added, uint64_t count,
                   uint32_t *new_id) {
    uint64_t total = old->count;
    for (uint64_t j = 0; j < count; j++) total += j == 0 || record_before(added[j - 1], added[j]);
    if (total >= NO_STRING) return false;
    *merged = (Strings){.count = (uint32_t)total, .slot_count = prime_below(5 * total / 2 + 8)};
    merged->bits = allocate(total, sizeof(bits_t));
    merged->rank = allocate(total, sizeof *merged->rank);
    merged->slots = allocate(merged->slot_count, sizeof(uint32_t));
    if (!merged->bits || !merged->rank || !merged->slots) return false;

    uint64_t i = 0, j = 0;
    for (uint32_t id = 0; id < total; id++) {
        Record next = i < old->count ? (Record){old->bits[i], old->rank[i], 0} : added[j];
        if (i < old->count && (j == count || record_before(next, added[j]))) {
            new_id[i++] = id;
        } else {
            next = added[j];
            while (j < count && !record_before(next, added[j])) j++;
        }
        merged->bits[id] = next.bits;
        merged->rank[id] = (spin_orbital_t)next.major;
    }
    for (uint32_t id = 0; id < total; id++) {
        bits_t ahead = merged->bits[MIN(id + 16ull, total - 1)];
        __builtin_prefetch(merged->slots + reduce(hash_bits(ahead), merged->slot_count), 1);
        uint64_t slot = reduce(hash_bits(merged->bits[id]), merged->slot_count);
        while (merged->slots[slot]) slot = slot + 1 == merged->slot_count ? 0 : slot + 1;
        merged->slots[slot] = id + 1;
    }
    return true;
}

void free_strings(Strings *strings) {
    unlink_strings(strings);
    release(strings->bits);
    release(strings->rank);
    release(strings->slots);
}
