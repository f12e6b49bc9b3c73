/* Cuts kets and links by the range of strings that they lead to, and opens the joined cuts. */
#include <string.h>

#include "base/threads.h"
#include "space/space.h"

enum { BLOCK = 256 };

typedef struct {
    const cdfci_space *space;
    const cdfci_kets *x; /* NULL for the links */
    uint32_t first, end;
} Cut;

static uint64_t links_below(const Links *links, uint32_t row, uint32_t id) {
    uint64_t low = 0;
    for (uint32_t count = links->count[row]; count; count /= 2)
        low += links->first[row][low + count / 2].id < id ? count - count / 2 : 0;
    return low;
}

/* Of a row's entries or links, the first that leads to a string from `id` on. */
INLINE uint64_t first_to(const Cut *cut, uint32_t row, uint32_t id) {
    const cdfci_kets *x = cut->x;
    return x ? first_among(x->minor, x->start[row], x->end[row], id)
             : links_below(&cut->space->strings.links, row, id);
}

/* Advances the counts of rows and entries over one block of strings, copying them if `part` has its
   arrays. */
static void cut_block(const Cut *cut, uint64_t block, uint64_t *rows, uint64_t *entries,
                      const cdfci_panel_part *part) {
    const Strings *strings = &cut->space->strings;
    for (uint32_t row = block * BLOCK; row < MIN((block + 1) * BLOCK, strings->count); row++) {
        uint64_t at = first_to(cut, row, cut->first), count = first_to(cut, row, cut->end) - at;
        if (!count) continue;
        if (part->heads) {
            const void *items = cut->x ? (void *)(cut->x->value + at * cut->x->states)
                                       : (void *)(strings->links.first[row] + at);
            part->heads[2 * *rows] = row, part->heads[2 * *rows + 1] = (uint32_t)count;
            memcpy((char *)part->items + *entries * part->item_bytes, items,
                   count * part->item_bytes);
            if (cut->x)
                memcpy(part->minors + *entries, cut->x->minor + at, count * sizeof(uint32_t));
        }
        ++*rows, *entries += count;
    }
}

static bool allocate_part(cdfci_panel_part *part, bool has_minors) {
    part->heads = allocate(2 * part->rows, sizeof *part->heads);
    part->minors = allocate(has_minors * part->entries, sizeof *part->minors);
    part->items = allocate(part->entries, part->item_bytes);
    if (part->heads && part->minors && part->items) return true;
    release(part->heads), release(part->minors), release(part->items);
    return false;
}

cdfci_status cdfci_panel_cut(const cdfci_space *space, const cdfci_kets *x, uint32_t first,
                             uint32_t end, cdfci_panel_part *part, const cdfci_control *control) {
    Cut cut = {space, x, first, end};
    uint64_t blocks = parts_of(space->strings.count, BLOCK);
    int threads = threads_for(control, space->strings.count);
    *part = (cdfci_panel_part){.item_bytes = x ? x->states * sizeof(double) : sizeof(Link)};
    uint64_t *rows = allocate(2 * blocks + 2, sizeof *rows);
    if (!rows) return CDFCI_NO_MEMORY;
    uint64_t *entries = rows + blocks + 1;
#pragma omp parallel for schedule(dynamic) num_threads(threads)
    for (uint64_t n = 0; n < blocks; n++) cut_block(&cut, n, rows + n, entries + n, part);
    part->rows = counts_to_starts(rows, blocks), part->entries = counts_to_starts(entries, blocks);
    bool ready = allocate_part(part, x);
    if (ready) {
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (uint64_t n = 0; n < blocks; n++) {
            uint64_t row = rows[n], entry = entries[n];
            if (row < rows[n + 1]) cut_block(&cut, n, &row, &entry, part);
        }
    }
    release(rows);
    return ready ? CDFCI_OK : CDFCI_NO_MEMORY;
}

INLINE void raise_flag(uint8_t *flags, uint8_t flag) {
    if (!(__atomic_load_n(flags, __ATOMIC_RELAXED) & flag))
        __atomic_fetch_or(flags, flag, __ATOMIC_RELAXED);
}

void cdfci_panel_mark_read(const cdfci_space *space, uint8_t *flags, const cdfci_control *control) {
    const Links *links = &space->strings.links;
#pragma omp parallel num_threads(threads_for(control, space->size / 32))
    {
#pragma omp for schedule(dynamic, BLOCK) nowait
        for (uint32_t row = 0; row < space->strings.count; row++)
            for (int n = 0; space->start[row] < space->start[row + 1] && n < links->count[row]; n++)
                raise_flag(flags + links->first[row][n].id, CDFCI_READS_KETS);
#pragma omp for
        for (uint64_t i = 0; i < space->size; i++)
            raise_flag(flags + space->minor[i], CDFCI_READS_LINKS);
    }
}

/* Like cut_block. `at` is the first entry of the block in the whole. */
static void filter_block(const cdfci_panel_part *whole, const uint8_t *wanted, uint64_t block,
                         uint64_t *at, uint64_t *rows, uint64_t *entries,
                         const cdfci_panel_part *part) {
    for (uint64_t i = block * BLOCK; i < MIN((block + 1) * BLOCK, whole->rows);
         *at += whole->heads[2 * i++ + 1]) {
        uint32_t row = whole->heads[2 * i], count = whole->heads[2 * i + 1];
        if (!(wanted[row / 8] >> row % 8 & 1)) continue;
        if (part->heads) {
            part->heads[2 * *rows] = row, part->heads[2 * *rows + 1] = count;
            memcpy((char *)part->items + *entries * part->item_bytes,
                   (char *)whole->items + *at * part->item_bytes, count * part->item_bytes);
            if (whole->minors)
                memcpy(part->minors + *entries, whole->minors + *at, count * sizeof(uint32_t));
        }
        ++*rows, *entries += count;
    }
}

cdfci_status cdfci_panel_filter(const cdfci_panel_part *whole, const uint8_t *wanted,
                                cdfci_panel_part *part, const cdfci_control *control) {
    uint64_t blocks = parts_of(whole->rows, BLOCK),
             *rows = allocate(3 * (blocks + 1), sizeof *rows);
    if (!rows) return CDFCI_NO_MEMORY;
    uint64_t *entries = rows + blocks + 1, *first = entries + blocks + 1;
    int threads = threads_for(control, whole->rows / 8);
    *part = (cdfci_panel_part){.item_bytes = whole->item_bytes};
#pragma omp parallel for num_threads(threads)
    for (uint64_t n = 0; n < blocks; n++)
        filter_block(whole, wanted, n, first + n, rows + n, entries + n, part);
    part->rows = counts_to_starts(rows, blocks), part->entries = counts_to_starts(entries, blocks);
    counts_to_starts(first, blocks);
    bool ready = allocate_part(part, whole->minors);
#pragma omp parallel for schedule(dynamic) num_threads(threads)
    for (uint64_t n = 0; n < (ready ? blocks : 0); n++)
        filter_block(whole, wanted, n, first + n, rows + n, entries + n, part);
    release(rows);
    return ready ? CDFCI_OK : CDFCI_NO_MEMORY;
}

/* Points each string of the part to its entries, or to its links. */
static bool index_rows(cdfci_kets *panel, const cdfci_panel_part *part, bool are_links,
                       const cdfci_control *control) {
    uint64_t blocks = parts_of(part->rows, BLOCK), *start = allocate(blocks + 1, sizeof *start);
    if (!start) return false;
#pragma omp parallel num_threads(threads_for(control, part->rows / 8))
    {
#pragma omp for
        for (uint64_t n = 0; n < blocks; n++)
            for (uint64_t i = n * BLOCK; i < MIN((n + 1) * BLOCK, part->rows); i++)
                start[n] += part->heads[2 * i + 1];
#pragma omp single
        counts_to_starts(start, blocks);
#pragma omp for
        for (uint64_t n = 0; n < blocks; n++)
            for (uint64_t i = n * BLOCK, at = start[n]; i < MIN((n + 1) * BLOCK, part->rows); i++) {
                uint32_t row = part->heads[2 * i], count = part->heads[2 * i + 1];
                if (are_links)
                    panel->links.first[row] = (Link *)part->items + at,
                    panel->links.count[row] = count;
                else
                    panel->start[row] = at, panel->end[row] = at + count;
                at += count;
            }
    }
    release(start);
    return true;
}

cdfci_kets *cdfci_panel_open(const cdfci_space *space, const cdfci_panel_part *entries,
                             const cdfci_panel_part *links, uint32_t first, uint32_t end,
                             const cdfci_control *control) {
    uint32_t strings = space->strings.count, linked = links ? strings : 0;
    cdfci_kets *panel = allocate(1, sizeof *panel);
    if (!panel) return NULL;
    *panel = (cdfci_kets){
        .states = (int)(entries->item_bytes / sizeof(double)),
        .start = allocate(strings, sizeof *panel->start),
        .end = allocate(strings, sizeof *panel->end),
        .minor = entries->minors,
        .value = entries->items,
        .kind = PANEL,
        .first_minor = first,
        .end_minor = end,
        .links = {allocate(linked, sizeof(Link *)), allocate(linked, sizeof(uint16_t))},
    };
    if (panel->start && panel->end && panel->links.first && panel->links.count &&
        index_rows(panel, entries, false, control) &&
        (!links || index_rows(panel, links, true, control)))
        return panel;
    cdfci_kets_free(panel);
    return NULL;
}
