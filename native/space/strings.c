#include "space/strings.h"

static bool make_room(Strings *strings, uint64_t count) {
    if (count >= NO_STRING) return false;
    *strings = (Strings){.count = (uint32_t)count, .slot_count = prime_below(5 * count / 2 + 8)};
    strings->bits = allocate(count, sizeof(bits_t));
    strings->order_key = allocate(count, sizeof *strings->order_key);
    strings->slots = allocate(strings->slot_count, sizeof(uint32_t));
    return strings->bits && strings->order_key && strings->slots;
}

INLINE void put(Strings *strings, uint64_t id, Record string) {
    strings->bits[id] = string.bits;
    strings->order_key[id] = (spin_orbital_t)string.primary;
}

static void fill_slots(Strings *strings, int threads) {
#pragma omp parallel for num_threads(threads)
    for (uint32_t id = 0; id < strings->count; id++) {
        bits_t ahead = strings->bits[MIN(id + 16ull, strings->count - 1)];
        __builtin_prefetch(strings->slots + reduce(hash_bits(ahead), strings->slot_count), 1);
        uint64_t slot = reduce(hash_bits(strings->bits[id]), strings->slot_count);
        while (!__sync_bool_compare_and_swap(strings->slots + slot, 0, id + 1))
            slot = slot + 1 == strings->slot_count ? 0 : slot + 1;
    }
}

static uint32_t strings_before(const Strings *strings, Record record) {
    uint32_t low = 0;
    for (uint32_t count = strings->count; count; count /= 2)
        low +=
            record_before(string_record(strings, low + count / 2), record) ? count - count / 2 : 0;
    return low;
}

bool merge_strings(Strings *merged, const Strings *old, const Record *added, uint64_t count,
                   uint32_t *new_id, int threads) {
    enum { PIECE = 1024 };
    if (!make_room(merged, old->count + count)) return false;
#pragma omp parallel num_threads(threads)
    {
#pragma omp for nowait
        for (uint64_t first = 0; first < old->count; first += PIECE) {
            uint64_t j = records_before(added, count, string_record(old, first));
            for (uint64_t i = first; i < MIN(first + PIECE, old->count); i++) {
                while (j < count && record_before(added[j], string_record(old, i))) j++;
                put(merged, new_id[i] = (uint32_t)(i + j), string_record(old, i));
            }
        }
#pragma omp for
        for (uint64_t first = 0; first < count; first += PIECE) {
            uint64_t i = strings_before(old, added[first]);
            for (uint64_t j = first; j < MIN(first + PIECE, count); j++) {
                while (i < old->count && record_before(string_record(old, i), added[j])) i++;
                put(merged, i + j, added[j]);
            }
        }
    }
    fill_slots(merged, threads);
    return true;
}

bool keep_strings(Strings *kept, const Strings *old, const uint32_t *new_id, uint32_t count,
                  int threads) {
    if (!make_room(kept, count)) return false;
#pragma omp parallel for num_threads(threads)
    for (uint32_t id = 0; id < old->count; id++)
        if (new_id[id] != NO_STRING) put(kept, new_id[id], string_record(old, id));
    fill_slots(kept, threads);
    return true;
}

void free_strings(Strings *strings) {
    unlink_strings(strings);
    release(strings->bits);
    release(strings->order_key);
    release(strings->slots);
}
