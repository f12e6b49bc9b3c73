/* The opposite-spin search of pairs.h: a counting sort of the bras' links. */
#include <string.h>

#include "internal/pairs.h"

/* Stamps the strings of the kets in the rows next to `row`, unless they are too many for that to
   pay. Old stamps are never wiped: one that comes round again only lets a needless link in. */
static bool stamp_kets(Buckets *buckets, const Links *links, const cdfci_kets *kets, uint32_t row,
                       uint64_t most) {
    const Link *first = links->first[row], *end = first + links->count[row];
    uint64_t count = 0;
    for (const Link *link = first; link < end; link++) {
        count += kets->end[link->id] - kets->start[link->id];
        __builtin_prefetch(kets->minor + kets->start[link->id]);
    }
    if (count > most) return false;
    uint8_t *restrict seen = buckets->seen, stamp = buckets->stamp = buckets->stamp % 255 + 1;
    uint32_t mask = buckets->seen_mask;
    for (const Link *link = first; link < end; link++) {
        const uint32_t *minor = kets->minor + kets->start[link->id];
        for (const uint32_t *last = kets->minor + kets->end[link->id]; minor < last;)
            seen[*minor++ & mask] = stamp;
    }
    return true;
}

typedef struct {
    uint32_t id; /* of the string, and later of its bucket */
    excitation_t excitation;
    uint16_t bra;
} BraLink;

/* Copies the bras' links side by side, and returns their number. */
INLINE uint64_t list_links(const Buckets *buckets, const Links *links, const Batch *batch,
                           bool only_stamped, BraLink *restrict out) {
    enum { AHEAD = 2, LINE = 64 };
    const uint8_t *seen = buckets->seen, stamp = buckets->stamp;
    uint32_t mask = buckets->seen_mask;
    uint64_t count = 0;
    for (uint32_t t = 0; t < batch->count; t++) {
        const char *ahead =
            (const char *)links->first[batch->other[MIN(t + AHEAD, batch->count - 1)]];
        for (int line = 0; line < 6; line++)
            __builtin_prefetch((const void *)((uintptr_t)ahead + line * LINE));
        const Link *link = links->first[batch->other[t]];
#pragma GCC unroll 4
        for (const Link *end = link + links->count[batch->other[t]]; link < end; link++) {
            uint32_t id = link->id;
            out[count] = (BraLink){id, link->excitation, (uint16_t)t};
            count += !only_stamped || seen[id & mask] == stamp;
        }
    }
    return count;
}

/* Gives each string that the links lead to a bucket, and returns their number. */
static uint32_t number_buckets(Buckets *buckets, const BraLink *links, uint64_t count) {
    Shelf *shelves = buckets->shelves;
    uint32_t *touched = buckets->touched, touched_count = 0, used = 0;
    for (uint64_t i = 0; i < count; i++) {
        uint32_t id = links[i].id, present = shelves[id / 32].present;
        touched[touched_count] = id / 32;
        touched_count += present == 0;
        shelves[id / 32].present = present | 1u << id % 32;
    }
    for (uint32_t i = 0; i < touched_count; i++) {
        shelves[touched[i]].first = used;
        used += __builtin_popcount(shelves[touched[i]].present);
    }
    buckets->touched_count = touched_count;
    return used;
}

bool buckets_fill(Buckets *buckets, const cdfci_space *space, const cdfci_kets *kets,
                  const Batch *batch, const uint16_t *code) {
    const Links *bra_links = links_into(space, kets);
    uint64_t count = 0, strings = space->strings.count;
    for (uint32_t t = 0; t < batch->count; t++) count += bra_links->count[batch->other[t]];
    if (!buckets->seen) buckets->seen = allocate(MIN(buckets->seen_mask + 1ull, strings), 1);
    if (!buckets->shelves) buckets->shelves = allocate(strings / 32 + 1, sizeof(Shelf));
    if (!buckets->seen || !buckets->shelves ||
        !buffer_reserve(&buckets->link_memory, (count + 1) * sizeof(BraLink), 0) ||
        !buffer_reserve(&buckets->entry_memory, (count + COPY) * 4, 0) ||
        !buffer_reserve(&buckets->start_memory, (MIN(count, strings) + 1) * 4, 0) ||
        !buffer_reserve(&buckets->touched_memory, (MIN(count, strings / 32 + 1) + 1) * 4, 0))
        return false;
    uint32_t *entries = buckets->entries = buckets->entry_memory.data;
    uint32_t *start = buckets->start = buckets->start_memory.data;
    buckets->touched = buckets->touched_memory.data;
    BraLink *links = buckets->link_memory.data;

    buckets->walked = count;
    buckets->filed = count = stamp_kets(buckets, &space->strings.links, kets, batch->row, 3 * count)
                                 ? list_links(buckets, bra_links, batch, true, links)
                                 : list_links(buckets, bra_links, batch, false, links);
    uint32_t used = number_buckets(buckets, links, count);
    const Shelf *shelves = buckets->shelves;
    memset(start, 0, (used + 1) * sizeof *start);
    for (uint64_t i = 0; i < count; i++) start[links[i].id = bucket_number(shelves, links[i].id)]++;
    for (uint32_t i = 0, total = 0; i <= used; i++) start[i] = total += start[i];
    for (uint64_t i = 0; i < count; i++) {
        BraLink link = links[i];
        entries[--start[link.id]] =
            (uint32_t)code[link.excitation / 2] << 16 | (2 * link.bra + link.excitation % 2);
    }
    return true;
}

void buckets_free(Buckets *buckets) {
    release(buckets->shelves);
    release(buckets->seen);
    release(buckets->start_memory.data);
    release(buckets->entry_memory.data);
    release(buckets->touched_memory.data);
    release(buckets->link_memory.data);
}

void buckets_clear(Buckets *buckets) {
    for (uint32_t i = 0; i < buckets->touched_count; i++)
        buckets->shelves[buckets->touched[i]].present = 0;
}

bool next_connections(Connections *connections, Cursor *cursor, const Buckets *buckets) {
    const Shelf *shelves = buckets->shelves;
    const uint32_t *start = buckets->start, *entries = buckets->entries, *minor = cursor->minor;
    uint32_t count = 0, taken = cursor->taken, waiting = cursor->waiting;
    while (count < CONNECTION_ROOM) {
        if (taken == waiting) {
            uint32_t next = cursor->next, end = next + MIN(256, cursor->length - next);
            if (next == end) break;
            for (taken = waiting = 0; next < end; next++) {
                cursor->ket[waiting] = next;
                waiting += has_bucket(shelves, minor[next]);
            }
            cursor->next = end;
        }
        for (; taken < waiting && count < CONNECTION_ROOM; taken++) {
            uint32_t ket = cursor->ket[taken], number = bucket_number(shelves, minor[ket]);
            const uint32_t *bucket = entries + start[number];
            uint32_t size = start[number + 1] - start[number], copied = 0;
            do { /* copying too much is cheaper than a loop of unknown length */
                memcpy(connections->entry + count + copied, bucket + copied, COPY * sizeof *bucket);
                for (int i = 0; i < COPY; i++) connections->ket[(size_t)count + copied + i] = ket;
            } while ((copied += COPY) < size);
            count += size;
        }
    }
    cursor->taken = taken;
    cursor->waiting = waiting;
    return (connections->count = count) != 0;
}
