/* The opposite-spin search of pairs.h: a counting sort of the targets' links. */
#include <string.h>

#include "inside/pairs.h"

uint32_t *buckets_index(Buckets *buckets, const Strings *strings) {
    if (!buckets->where) buckets->where = allocate(strings->count, sizeof(uint32_t));
    return buckets->where;
}

bool buckets_fill(Buckets *buckets, const Strings *strings, const Batch *batch,
                  const uint16_t *code) {
    uint64_t links = 0;
    for (uint32_t t = 0; t < batch->count; t++) links += strings->link_count[batch->other[t]];
    uint64_t most_touched = MIN(links, strings->count) + 1;
    if (!buckets_index(buckets, strings) ||
        !buffer_reserve(&buckets->entry_memory, (links + most_touched + COPY) * 4, 0) ||
        !buffer_reserve(&buckets->touched_memory, most_touched * 4, 0))
        return false;
    uint32_t *where = buckets->where, touched_count = 0, used = 0;
    uint32_t *entries = buckets->entries = buckets->entry_memory.data;
    uint32_t *touched = buckets->touched = buckets->touched_memory.data;

    for (uint32_t t = 0; t < batch->count; t++) {
        const Link *link = strings->links[batch->other[t]];
        if (t + 2 < batch->count) __builtin_prefetch(strings->links[batch->other[t + 2]]);
        for (const Link *end = link + strings->link_count[batch->other[t]]; link < end; link++) {
            uint32_t id = link->id;
            touched[touched_count] = id;
            touched_count += where[id]++ == 0;
        }
    }
    for (uint32_t i = 0; i < touched_count; i++) {
        uint32_t size = entries[used] = where[touched[i]];
        where[touched[i]] = used += size + 1;
    }
    for (uint32_t t = 0; t < batch->count; t++) {
        const Link *link = strings->links[batch->other[t]];
        for (const Link *end = link + strings->link_count[batch->other[t]]; link < end; link++) {
            uint32_t move = link->move;
            entries[--where[link->id]] = (uint32_t)code[move / 2] << 16 | (2 * t + move % 2);
        }
    }
    buckets->touched_count = touched_count;
    return true;
}

void buckets_clear(Buckets *buckets) {
    for (uint32_t i = 0; i < buckets->touched_count; i++) buckets->where[buckets->touched[i]] = 0;
}

bool next_hits(Hits *hits, Cursor *cursor, const Buckets *buckets) {
    const uint32_t *where = buckets->where, *entries = buckets->entries;
    const uint32_t *partner = cursor->partner;
    uint32_t count = 0, taken = cursor->taken, waiting = cursor->waiting;
    while (count < HIT_ROOM) {
        if (taken == waiting) {
            uint32_t next = cursor->next, end = next + MIN(256, cursor->length - next);
            if (next == end) break;
            for (taken = waiting = 0; next < end; next++) {
                uint32_t bucket = where[partner[next]];
                cursor->source[waiting] = next;
                cursor->bucket[waiting] = bucket;
                waiting += bucket != 0;
            }
            cursor->next = end;
        }
        for (; taken < waiting && count < HIT_ROOM; taken++) {
            const uint32_t *bucket = entries + cursor->bucket[taken];
            uint32_t size = bucket[-1], source = cursor->source[taken], copied = 0;
            do { /* copying too much is cheaper than a loop of unknown length */
                memcpy(hits->entry + count + copied, bucket + copied, COPY * sizeof *bucket);
                for (int i = 0; i < COPY; i++) hits->source[(size_t)count + copied + i] = source;
            } while ((copied += COPY) < size);
            count += size;
        }
    }
    cursor->taken = taken;
    cursor->waiting = waiting;
    return (hits->count = count) != 0;
}
