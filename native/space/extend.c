/* Adds determinants to a space. After a failure the space holds what it held before. */
#include <omp.h>

#include "base/team.h"
#include "space/space.h"

/* The strings of the keys that the space lacks, sorted, with some repeats. */
static Record *missing_strings(const cdfci_space *space, const uint64_t *keys, uint64_t count,
                               uint64_t *found, cdfci_status *status,
                               const cdfci_control *control) {
    enum { RECENT = 4096 };
    int threads = team_size(control, count);
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return NULL;
#pragma omp parallel num_threads(threads)
    {
        Record recent[RECENT] = {0}; /* minor is 1 where a string has been seen */
#pragma omp for
        for (uint64_t i = 0; i < 2 * count; i++) {
            int spin = i % 2 ? partner_spin(space, 0) : 0;
            bits_t string = load_bits(keys + i * WORDS);
            uint32_t rank = string_rank(space->tables, spin, string);
            Record *seen = &recent[reduce(hash_bits(string), RECENT)];
            if (seen->minor && same_bits(seen->bits, string) && seen->major == rank) continue;
            *seen = (Record){string, rank, 1};
            if (stopped(status, control) || find_string(&space->strings, spin, string) != NO_STRING)
                continue;
            if (!pile_push(&piles[omp_get_thread_num()], (Record){string, rank, 0}))
                fail(status, CDFCI_NO_MEMORY);
        }
    }
    return sort_piles(piles, threads, found);
}

/* The keys as (lead, partner) in the major and minor fields, sorted. */
static Record *number_keys(const cdfci_space *space, const uint64_t *keys, uint64_t count,
                           uint64_t *kept, cdfci_status *status, const cdfci_control *control) {
    int threads = team_size(control, count);
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return NULL;
#pragma omp parallel num_threads(threads)
    {
        Pile *pile = &piles[omp_get_thread_num()];
        if (!buffer_reserve(&pile->buffer, (count / threads + 65) * sizeof(Record), 0))
            fail(status, CDFCI_NO_MEMORY);
#pragma omp for
        for (uint64_t i = 0; i < count; i++) {
            if (stopped(status, control)) continue;
            const uint64_t *key = keys + i * KEY_WORDS;
            uint32_t a = find_string(&space->strings, 0, load_bits(key));
            uint32_t b =
                find_string(&space->strings, partner_spin(space, 0), load_bits(key + WORDS));
            if (a == b && space->parity < 0) continue;
            if (!pile_push(pile, (Record){NO_BITS, MIN(a, b), MAX(a, b)}))
                fail(status, CDFCI_NO_MEMORY);
        }
    }
    return sort_piles(piles, threads, kept);
}

typedef struct {
    const cdfci_space *old;
    const uint32_t *new_id; /* per old string */
    uint32_t *old_id;       /* per new string, plus one; 0 for a string that is new */
    const Record *added;
    uint64_t *added_start; /* per new string */
} Merge;

/* Counts one merged row, and writes it unless `partner` is NULL. */
INLINE uint64_t merge_row(const Merge *merge, uint32_t row, uint32_t *partner, uint8_t *fresh) {
    uint32_t old_row = merge->old_id[row];
    uint64_t i = old_row ? merge->old->start[old_row - 1] : 0;
    uint64_t old_end = old_row ? merge->old->start[old_row] : 0;
    uint64_t j = merge->added_start[row], added_end = merge->added_start[row + 1], count = 0;
    uint32_t last = NO_STRING;
    while (i < old_end || j < added_end) {
        uint32_t kept = i < old_end ? merge->new_id[merge->old->partner[i]] : NO_STRING;
        uint32_t added = j < added_end ? merge->added[j].minor : NO_STRING;
        bool is_new = added < kept;
        i += !is_new;
        j += is_new;
        if (MIN(kept, added) == last) continue;
        last = MIN(kept, added);
        if (partner) partner[count] = last, fresh[count] = is_new;
        count++;
    }
    return count;
}

static bool merge_rows(cdfci_space *next, Merge *merge, uint64_t count, uint8_t *fresh,
                       int threads) {
    uint32_t rows = next->strings.count;
    merge->old_id = allocate(rows, sizeof *merge->old_id);
    merge->added_start = allocate(rows + 1, sizeof *merge->added_start);
    next->start = allocate(rows + 1, sizeof *next->start);
    next->partner = allocate(merge->old->size + count, sizeof *next->partner);
    bool ready = merge->old_id && merge->added_start && next->start && next->partner;
    if (ready) {
#pragma omp parallel num_threads(threads)
        {
#pragma omp for nowait
            for (uint32_t id = 0; id < merge->old->strings.count; id++)
                merge->old_id[merge->new_id[id]] = id + 1;
#pragma omp for
            for (uint64_t j = 0; j <= count; j++) {
                uint64_t last = j < count ? merge->added[j].major : rows;
                for (uint64_t row = j ? merge->added[j - 1].major + 1 : 0; row <= last; row++)
                    merge->added_start[row] = j;
            }
#pragma omp for schedule(dynamic, 16)
            for (uint32_t row = 0; row < rows; row++)
                next->start[row] = merge_row(merge, row, NULL, NULL);
#pragma omp single
            next->size = counts_to_starts(next->start, rows);
#pragma omp for schedule(dynamic, 16)
            for (uint32_t row = 0; row < rows; row++)
                merge_row(merge, row, next->partner + next->start[row], fresh + next->start[row]);
        }
    }
    release(merge->old_id);
    release(merge->added_start);
    return ready;
}

cdfci_status cdfci_space_extend(cdfci_space *space, const uint64_t *keys, uint64_t count,
                                uint8_t *fresh, const cdfci_control *control) {
    unlink_strings(&space->strings);
    int threads = team_size(control, space->size + count);
    cdfci_status status = CDFCI_OK;
    cdfci_space *next = cdfci_space_create(space->tables, space->parity);
    uint32_t *new_id = allocate(space->strings.count, sizeof *new_id);
    uint64_t found = 0;
    Record *records = missing_strings(space, keys, count, &found, &status, control);
    bool ok = next && new_id && records && status == CDFCI_OK &&
              merge_strings(&next->strings, &space->strings, records, found, new_id);
    release(records);

    records = ok ? number_keys(next, keys, count, &found, &status, control) : NULL;
    Merge merge = {.old = space, .new_id = new_id, .added = records};
    ok = records && !stopped(&status, control) && merge_rows(next, &merge, found, fresh, threads);
    release(records);
    release(new_id);

    ok = replace_space(space, next, ok && !stopped(&status, control), threads);
    return ok || status != CDFCI_OK ? status : CDFCI_NO_MEMORY;
}
