/* Finds, for each string, its single excitations within the set. */
#include <string.h>

#include "base/team.h"
#include "space/strings.h"

struct LinkPage {
    LinkPage *next;
    uint64_t used, room;
    Link links[];
};

/* Most excitations lead out of the set. A bit for each hash value rejects them from cache. */
typedef struct {
    uint64_t *words;
    int shift;
} Filter;

INLINE uint64_t filter_place(const Filter *filter, bits_t string) {
    return ((uint64_t)string + mix(high_word(string))) * 0x9e3779b97f4a7c15u >> filter->shift;
}

static bool make_filter(Filter *filter, const Strings *strings) {
    int order = 6;
    while (1ull << order < 16ull * strings->count) order++;
    *filter = (Filter){allocate(1ull << (order - 6), sizeof(uint64_t)), 64 - order};
    for (uint32_t id = 0; filter->words && id < strings->count; id++) {
        uint64_t place = filter_place(filter, strings->bits[id]);
        filter->words[place / 64] |= 1ull << place % 64;
    }
    return filter->words;
}

static int link_one(const Strings *strings, const Filter *filter, const uint8_t *irrep, int norb,
                    uint32_t id, Link *links) {
    bits_t string = strings->bits[id], empty[CDFCI_WIDTH];
    bits_t passed[CDFCI_WIDTH * CDFCI_WIDTH / 4 + 1];
    int empties = 0, candidates = 0, count = 0, other_count = 0;
    for (int q = 0; q < norb; q++)
        if (!(string & bit(q))) empty[empties++] = bit(q);
    EACH_ORBITAL(p, string) {
        bits_t rest = string ^ bit((int)p);
        for (int q = 0; q < empties; q++) {
            uint64_t place = filter_place(filter, passed[candidates] = rest | empty[q]);
            candidates += filter->words[place / 64] >> place % 64 & 1;
        }
    }
    for (int i = 0; i < candidates; i++)
        __builtin_prefetch(strings->slots + reduce(hash_bits(passed[i]), strings->slot_count));
    Link others[CDFCI_WIDTH * CDFCI_WIDTH / 4 + 1];
    for (int i = 0; i < candidates; i++) {
        bits_t other = passed[i];
        int from = lowest_orbital(string & ~other), to = lowest_orbital(other & ~string);
        Link link = {find_string(strings, string_spin(strings, id), other),
                     (uint16_t)(2 * (from * norb + to) + single_phase(string, string ^ other))};
        links[count] = others[other_count] = link;
        count += (link.id != NO_STRING) & (irrep[from] == irrep[to]);
        other_count += (link.id != NO_STRING) & (irrep[from] != irrep[to]);
    }
    strings->symmetric_count[id] = (uint16_t)count;
    memcpy(links + count, others, other_count * sizeof *others);
    return count + other_count;
}

static LinkPage *add_page(Strings *strings, uint64_t room) {
    LinkPage *page = allocate(1, sizeof *page + room * sizeof(Link));
    if (!page) return NULL;
    page->room = room;
#pragma omp critical
    {
        page->next = strings->link_pages;
        strings->link_pages = page;
    }
    return page;
}

cdfci_status link_strings(Strings *strings, const cdfci_tables *tables,
                          const cdfci_control *control) {
    if (strings->links) return CDFCI_OK;
    Filter filter;
    strings->links = allocate(strings->count, sizeof(Link *));
    strings->link_count = allocate(strings->count, sizeof(uint16_t));
    strings->symmetric_count = allocate(strings->count, sizeof(uint16_t));
    bool ready = make_filter(&filter, strings) && strings->links && strings->link_count &&
                 strings->symmetric_count;
    cdfci_status status = ready ? CDFCI_OK : CDFCI_NO_MEMORY;
    uint64_t most = tables->norb * tables->norb / 4 + 1, total = 0;
    uint64_t room = most + MIN(8ull * strings->count, 1ull << 20);
#pragma omp parallel num_threads(team_size(control, strings->count)) reduction(+ : total)
    {
        LinkPage *page = NULL;
#pragma omp for schedule(dynamic, 128)
        for (uint32_t id = 0; id < strings->count; id++) {
            if (stopped(&status, control)) continue;
            if ((!page || page->used + most > page->room) && !(page = add_page(strings, room))) {
                fail(&status, CDFCI_NO_MEMORY);
                continue;
            }
            strings->links[id] = page->links + page->used;
            int count =
                link_one(strings, &filter, tables->irrep, tables->norb, id, strings->links[id]);
            strings->link_count[id] = (uint16_t)count;
            page->used += count;
            total += count;
        }
    }
    release(filter.words);
    strings->link_bytes = total * sizeof(Link) + strings->count * (sizeof(Link *) + 4);
    if (status != CDFCI_OK) unlink_strings(strings);
    return status;
}

void unlink_strings(Strings *strings) {
    while (strings->link_pages) {
        LinkPage *page = strings->link_pages;
        strings->link_pages = page->next;
        release(page);
    }
    release(strings->links);
    release(strings->link_count);
    release(strings->symmetric_count);
    strings->links = NULL;
    strings->link_count = strings->symmetric_count = NULL;
    strings->link_bytes = 0;
}
