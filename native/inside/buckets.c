/* The opposite-spin search of pairs.h: a counting sort of the targets' links. */
#include <string.h>

#include "inside/pairs.h"

uint32_t *buckets_index(Buckets *buckets, const Strings *strings) {
    if (!buckets->where) buckets->where = allocate(strings->count, sizeof(uint32_t));
    return buckets->where;
}

/* Stamps the strings of the sources in the rows next to `row`, unless they are too many for that
   to pay. Old stamps are never wiped: one that comes round again only lets a needless link in. */
static bool stamp_sources(Buckets *buckets, const Strings *strings, const cdfci_sources *sources,
                          uint32_t row, uint64_t most) {
    const Link *first = strings->links[row], *end = first + strings->link_count[row];
    uint64_t count = 0;
    for (const Link *link = first; link < end; link++) {
        count += sources->start[link->id + 1] - sources->start[link->id];
        __builtin_prefetch(sources->partner + sources->start[link->id]);
    }
    if (count > most) return false;
    uint8_t *restrict seen = buckets->seen, stamp = buckets->stamp = buckets->stamp % 255 + 1;
    for (const Link *link = first; link < end; link++) {
        const uint32_t *partner = sources->partner + sources->start[link->id];
        for (const uint32_t *last = sources->partner + sources->start[link->id + 1];
             partner < last;)
            seen[*partner++] = stamp;
    }
    return true;
}

typedef struct {
    uint32_t id;
    move_t move;
    uint16_t target;
} TargetLink;

/* Copies the targets' links side by side, and returns their number. */
INLINE uint64_t list_links(const Buckets *buckets, const Strings *strings, const Batch *batch,
                           bool only_stamped, TargetLink *restrict out) {
    enum { AHEAD = 2, LINE = 64 };
    const uint8_t *seen = buckets->seen, stamp = buckets->stamp;
    uint64_t count = 0;
    for (uint32_t t = 0; t < batch->count; t++) {
        const char *ahead =
            (const char *)strings->links[batch->other[MIN(t + AHEAD, batch->count - 1)]];
        for (int line = 0; line < 6; line++)
            __builtin_prefetch((const void *)((uintptr_t)ahead + line * LINE));
        const Link *link = strings->links[batch->other[t]];
#pragma GCC unroll 4
        for (const Link *end = link + strings->link_count[batch->other[t]]; link < end; link++) {
            uint32_t id = link->id;
            out[count] = (TargetLink){id, link->move, (uint16_t)t};
            count += !only_stamped || seen[id] == stamp;
        }
    }
    return count;
}

bool buckets_fill(Buckets *buckets, const Strings *strings, const cdfci_sources *sources,
                  const Batch *batch, const uint16_t *code) {
    uint64_t count = 0;
    for (uint32_t t = 0; t < batch->count; t++) count += strings->link_count[batch->other[t]];
    uint64_t most_touched = MIN(count, strings->count) + 1;
    if (!buckets->seen) buckets->seen = allocate(strings->count, 1);
    if (!buckets->seen || !buckets_index(buckets, strings) ||
        !buffer_reserve(&buckets->link_memory, (count + 1) * sizeof(TargetLink), 0) ||
        !buffer_reserve(&buckets->entry_memory, (count + most_touched + COPY) * 4, 0) ||
        !buffer_reserve(&buckets->touched_memory, most_touched * 4, 0))
        return false;
    uint32_t *where = buckets->where, touched_count = 0, used = 0;
    uint32_t *entries = buckets->entries = buckets->entry_memory.data;
    uint32_t *touched = buckets->touched = buckets->touched_memory.data;
    TargetLink *links = buckets->link_memory.data;

    count = stamp_sources(buckets, strings, sources, batch->row, 3 * count)
                ? list_links(buckets, strings, batch, true, links)
                : list_links(buckets, strings, batch, false, links);
    for (uint64_t i = 0; i < count; i++) {
        uint32_t id = touched[touched_count] = links[i].id;
        touched_count += where[id]++ == 0;
    }
    for (uint32_t i = 0; i < touched_count; i++) {
        uint32_t size = entries[used] = where[touched[i]];
        where[touched[i]] = used += size + 1;
    }
    for (uint64_t i = 0; i < count; i++) {
        TargetLink link = links[i];
        entries[--where[link.id]] =
            (uint32_t)code[link.move / 2] << 16 | (2 * link.target + link.move % 2);
    }
    buckets->touched_count = touched_count;
    return true;
}

void buckets_free(Buckets *buckets) {
    release(buckets->where);
    release(buckets->seen);
    release(buckets->entry_memory.data);
    release(buckets->touched_memory.data);
    release(buckets->link_memory.data);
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
