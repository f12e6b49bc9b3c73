/* Adds strings and determinants to a space. */
#include <omp.h>

#include "base/threads.h"
#include "space/space.h"

/* Of sorted records, those that are the first of their kind. With a space, they are determinants,
   and must not be in it. Releases the old array. */
static Record *distinct(Record *records, uint64_t *count, const cdfci_space *space,
                        const cdfci_control *control) {
    uint8_t *is_kept = records ? allocate(*count, 1) : NULL;
    Record *kept = NULL;
    uint64_t found = 0;
    if (is_kept) {
#pragma omp parallel for num_threads(threads_for(control, *count)) reduction(+ : found)
        for (uint64_t j = 0; j < *count; j++) {
            is_kept[j] = j == 0 || record_before(records[j - 1], records[j]);
            if (space && find_determinant(space, records[j].primary, records[j].secondary) >= 0)
                is_kept[j] = 0;
            found += is_kept[j];
        }
        kept = found == *count ? records : allocate(found, sizeof *kept);
    }
    if (kept != records) {
        if (kept) cdfci_compress(records, is_kept, 1, *count, sizeof *kept, kept, control);
        release(records);
    }
    release(is_kept);
    *count = found;
    return kept;
}

INLINE Record given_string(const cdfci_space *space, const uint64_t *given, uint64_t i,
                           bool are_keys) {
    const uint64_t *words = given + i * (are_keys ? WORDS : STRING_WORDS);
    int spin = !are_keys ? (int)(words[WORDS] % 2) : i % 2 ? minor_spin(space, 0) : 0;
    bits_t string = load_bits(words);
    return (Record){string, string_rank(space->tables, spin, string), 0};
}

/* Sorted, each once. */
static Record *lacking_strings(const cdfci_space *space, const uint64_t *given, uint64_t count,
                               bool are_keys, uint64_t *found, cdfci_status *status,
                               const cdfci_control *control) {
    enum { RECENT = 4096 };
    int threads = threads_for(control, count);
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return NULL;
#pragma omp parallel num_threads(threads)
    {
        Record recent[RECENT] = {0}; /* `secondary` is 1 where a string has been seen */
#pragma omp for
        for (uint64_t i = 0; i < (are_keys ? 2 : 1) * count; i++) {
            Record string = given_string(space, given, i, are_keys);
            Record *seen = &recent[reduce(hash_bits(string.bits), RECENT)];
            if (seen->secondary && same_bits(seen->bits, string.bits) &&
                seen->primary == string.primary)
                continue;
            *seen = (Record){string.bits, string.primary, 1};
            if (stopped(status, control) ||
                find_string(&space->strings, string.primary % 2, string.bits) != NO_STRING)
                continue;
            if (!pile_push(&piles[omp_get_thread_num()], string)) fail(status, CDFCI_NO_MEMORY);
        }
    }
    return distinct(sort_piles(piles, threads, found), found, NULL, control);
}

cdfci_status cdfci_space_lacking(const cdfci_space *space, const uint64_t *given, uint64_t count,
                                 int are_keys, uint64_t **strings, uint64_t *found,
                                 const cdfci_control *control) {
    cdfci_status status = CDFCI_OK;
    Record *records = lacking_strings(space, given, count, are_keys, found, &status, control);
    bool ok = records && status == CDFCI_OK;
    if ((*strings = ok ? allocate(*found * STRING_WORDS, sizeof **strings) : NULL)) {
#pragma omp parallel for num_threads(threads_for(control, *found))
        for (uint64_t j = 0; j < *found; j++) store_string(*strings + j * STRING_WORDS, records[j]);
    }
    release(records);
    return *strings || status != CDFCI_OK ? status : CDFCI_NO_MEMORY;
}

static void renumber(cdfci_space *space, const Strings *merged, const uint32_t *new_id,
                     uint64_t *start, int threads) {
#pragma omp parallel num_threads(threads)
    {
#pragma omp for nowait
        for (uint32_t id = 0; id < space->strings.count; id++)
            start[new_id[id]] = space->start[id + 1] - space->start[id];
#pragma omp for
        for (uint64_t i = 0; i < space->size; i++) space->minor[i] = new_id[space->minor[i]];
    }
    counts_to_starts_on(threads, start, merged->count);
    replace_rows(space, merged, start, space->minor, threads);
}

cdfci_status cdfci_space_add_strings(cdfci_space *space, const uint64_t *strings, uint64_t count,
                                     const cdfci_control *control) {
    unlink_strings(&space->strings);
    free_mirror(space);
    int threads = threads_for(control, space->size + count);
    cdfci_status status = CDFCI_OK;
    Record *records = lacking_strings(space, strings, count, false, &count, &status, control);
    uint32_t *new_id = allocate(space->strings.count, sizeof *new_id);
    uint64_t *start = allocate(space->strings.count + count + 1, sizeof *start);
    Strings merged = {0};
    bool ok = records && new_id && start && status == CDFCI_OK &&
              merge_strings(&merged, &space->strings, records, count, new_id, threads);
    if (ok) {
        renumber(space, &merged, new_id, start, threads);
    } else {
        free_strings(&merged);
        release(start);
    }
    release(records);
    release(new_id);
    return ok || status != CDFCI_OK ? status : CDFCI_NO_MEMORY;
}

/* With the major string as `primary` and the minor string as `secondary`. */
static Record *sorted_pairs(const cdfci_space *space, const uint32_t *pairs, uint64_t *count,
                            cdfci_status *status, const cdfci_control *control) {
    int threads = threads_for(control, *count);
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return NULL;
#pragma omp parallel num_threads(threads)
    {
        Pile *pile = &piles[omp_get_thread_num()];
        if (!buffer_reserve(&pile->buffer, (*count / threads + 65) * sizeof(Record), 0))
            fail(status, CDFCI_NO_MEMORY);
#pragma omp for
        for (uint64_t i = 0; i < *count; i++) {
            uint32_t major = pairs[2 * i], minor = pairs[2 * i + 1];
            if (stopped(status, control) || (major == minor && space->spin_flip < 0)) continue;
            if (!pile_push(pile, (Record){NO_BITS, major, minor})) fail(status, CDFCI_NO_MEMORY);
        }
    }
    return sort_piles(piles, threads, count);
}

/* The j-th new determinant moves the old ones after it by one more place. */
static void merge_rows(cdfci_space *space, const Record *added, uint64_t count, uint8_t *fresh,
                       uint64_t *start, uint32_t *minor, const cdfci_control *control) {
    enum { PIECE = 4096 };
    uint64_t rows = space->strings.count, size = space->size + count;
    int threads = threads_for(control, size);
#pragma omp parallel num_threads(threads)
    {
#pragma omp for nowait
        for (uint64_t j = 0; j < count; j++)
            fresh[j + first_from(space, added[j].primary, added[j].secondary)] = 1;
#pragma omp for
        for (uint64_t row = 0; row <= rows; row++)
            start[row] = space->start[row] +
                         records_before(added, count, (Record){NO_BITS, (uint32_t)row, 0});
    }
    if (space->size) cdfci_expand(space->minor, fresh, 0, size, sizeof *minor, minor, control);
#pragma omp parallel for num_threads(threads)
    for (uint64_t first = 0; first < count; first += PIECE) {
        uint64_t at = first + first_from(space, added[first].primary, added[first].secondary);
        for (uint64_t j = first; j < MIN(first + PIECE, count); at++)
            if (fresh[at]) minor[at] = added[j++].secondary;
    }
    replace_rows(space, NULL, start, minor, threads);
}

cdfci_status cdfci_space_add(cdfci_space *space, const uint32_t *pairs, uint64_t count,
                             uint8_t *fresh, const cdfci_control *control) {
    cdfci_status status = CDFCI_OK;
    Record *added =
        distinct(sorted_pairs(space, pairs, &count, &status, control), &count, space, control);
    uint64_t *start = allocate(space->strings.count + 1, sizeof *start);
    uint32_t *minor = allocate(space->size + count, sizeof *minor);
    bool ok = added && start && minor && !stopped(&status, control);
    if (ok) {
        merge_rows(space, added, count, fresh, start, minor, control);
    } else {
        release(start);
        release(minor);
    }
    release(added);
    return ok || status != CDFCI_OK ? status : CDFCI_NO_MEMORY;
}
