/* Finds, for each string, its single excitations within the set. */
#include <string.h>

#include "base/magnitude.h"
#include "base/threads.h"
#include "space/strings.h"

struct LinkPage {
    LinkPage *next;
    uint64_t used, room;
    Link links[];
};

/* Linked strings are equal but for one electron each. By two hashes of that rest, this lists the
   orbitals that complete it to a string of the set, and a few that do not. */
typedef struct {
    uint64_t *words;
    uint64_t places;
} Completions;

enum { BITS_PER_ELECTRON = 24 };

INLINE uint64_t *completions_at(const Completions *table, uint64_t hash, int which) {
    return table->words + WORDS * reduce(which ? hash << 32 : hash, table->places);
}

static bool find_completions(Completions *table, const Strings *strings, const cdfci_tables *tables,
                             int threads) {
    uint64_t electrons = (uint64_t)strings->count * MAX(tables->nelec[0], tables->nelec[1]);
    table->places = BITS_PER_ELECTRON * electrons / tables->norb + 1;
    if (!(table->words = allocate(table->places * WORDS, sizeof *table->words))) return false;
#pragma omp parallel for num_threads(threads)
    for (uint32_t id = 0; id < strings->count; id++) {
        uint64_t *word[2 * CDFCI_WIDTH], flag[2 * CDFCI_WIDTH];
        int count = 0;
        EACH_ORBITAL(p, strings->bits[id]) {
            uint64_t hash = hash_bits(strings->bits[id] ^ bit(p));
            for (int which = 0; which < 2; which++, count++) {
                __builtin_prefetch(word[count] = completions_at(table, hash, which) + p / 64, 1);
                flag[count] = 1ull << p % 64;
            }
        }
        for (int i = 0; i < count; i++) __atomic_fetch_or(word[i], flag[i], __ATOMIC_RELAXED);
    }
    return true;
}

enum { MOST_LINKS = CDFCI_WIDTH * CDFCI_WIDTH / 4 + 1 };

typedef struct {
    bits_t string;
    uint8_t from, to;
} Excitation;

/* Those that may lead to a string of the set. Returns their number. */
static int list_excitations(const Strings *strings, const Completions *table, bits_t string,
                            Excitation *out) {
    uint64_t hashes[CDFCI_WIDTH];
    int count = 0;
    EACH_ORBITAL(p, string) {
        hashes[p] = hash_bits(string ^ bit(p));
        for (int which = 0; which < 2; which++)
            __builtin_prefetch(completions_at(table, hashes[p], which));
    }
    EACH_ORBITAL(p, string) {
        bits_t rest = string ^ bit(p);
        EACH_ORBITAL(q, ~string & load_bits(completions_at(table, hashes[p], 0)) &
                            load_bits(completions_at(table, hashes[p], 1))) {
            __builtin_prefetch(strings->slots +
                               reduce(hash_bits(rest | bit(q)), strings->slot_count));
            out[count++] = (Excitation){rest | bit(q), (uint8_t)p, (uint8_t)q};
        }
    }
    return count;
}

static int link_one(const Strings *strings, const Completions *table, const cdfci_tables *tables,
                    uint32_t id, Link *links) {
    bits_t string = strings->bits[id];
    Excitation found[MOST_LINKS];
    int candidates = list_excitations(strings, table, string, found), count = 0;
    for (int i = 0; i < candidates; i++) {
        uint32_t slot = strings->slots[reduce(hash_bits(found[i].string), strings->slot_count)];
        __builtin_prefetch(strings->bits + slot - (slot != 0));
    }
    for (int i = 0; i < candidates; i++) {
        Excitation e = found[i];
        Link link = {find_string(strings, string_spin(strings, id), e.string),
                     (excitation_t)(2 * (e.from * tables->norb + e.to) +
                                    single_phase(string, string ^ e.string))};
        links[count] = link;
        count += link.id != NO_STRING;
    }
    return count;
}

static void sort_links(Link *links, int count) {
    Link unsorted[count + 1];
    Ranked order[2 * count + 1];
    memcpy(unsorted, links, count * sizeof *links);
    for (int i = 0; i < count; i++) order[i] = (Ranked){links[i].id, i};
    sort_by_key(order, count);
    for (int i = 0; i < count; i++) links[i] = unsorted[order[i].item];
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

cdfci_status link_strings(Strings *strings, const cdfci_tables *tables, const uint8_t *owned,
                          const cdfci_control *control) {
    Links *links = &strings->links;
    if (links->first) return CDFCI_OK;
    Completions table;
    int threads = threads_for(control, strings->count);
    links->first = allocate(strings->count, sizeof *links->first);
    links->count = allocate(strings->count, sizeof *links->count);
    bool ready = find_completions(&table, strings, tables, threads) && links->first && links->count;
    cdfci_status status = ready ? CDFCI_OK : CDFCI_NO_MEMORY;
    uint64_t most = tables->norb * tables->norb / 4 + 1, total = 0;
    uint64_t room = most + MIN(8ull * strings->count / threads, 1ull << 20);
#pragma omp parallel num_threads(threads) reduction(+ : total)
    {
        LinkPage *page = NULL;
#pragma omp for schedule(dynamic, 128)
        for (uint32_t id = 0; id < strings->count; id++) {
            if ((owned && !owned[id]) || stopped(&status, control)) continue;
            if ((!page || page->used + most > page->room) && !(page = add_page(strings, room))) {
                fail(&status, CDFCI_NO_MEMORY);
                continue;
            }
            links->first[id] = page->links + page->used;
            int count = link_one(strings, &table, tables, id, links->first[id]);
            if (owned) sort_links(links->first[id], count);
            links->count[id] = (uint16_t)count;
            page->used += count;
            total += count;
        }
    }
    release(table.words);
    strings->link_bytes = total * sizeof(Link);
    if (status != CDFCI_OK) unlink_strings(strings);
    return status;
}

void unlink_strings(Strings *strings) {
    while (strings->link_pages) {
        LinkPage *page = strings->link_pages;
        strings->link_pages = page->next;
        release(page);
    }
    release(strings->links.first);
    release(strings->links.count);
    strings->links = (Links){0};
    strings->link_bytes = 0;
}
