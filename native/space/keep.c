/* Takes determinants out of a space. After a failure the space holds what it held before. */
#include "base/team.h"
#include "space/space.h"

enum { BLOCK = 4096 };

/* Numbers the strings that are still used, in their old order, and returns them as records. */
static Record *used_strings(const cdfci_space *space, const uint8_t *kept, uint32_t *new_id,
                            uint64_t *count, int threads) {
    const Strings *strings = &space->strings;
#pragma omp parallel for schedule(dynamic) num_threads(threads)
    for (uint64_t at = 0; at < space->size; at += BLOCK)
        for (Segment s = segments(space, space->start, at, at + BLOCK); next_segment(&s);)
            for (uint64_t i = s.begin; i < s.end; i++)
                if (kept[i]) {
                    __atomic_store_n(&new_id[s.row], 1, __ATOMIC_RELAXED);
                    __atomic_store_n(&new_id[space->partner[i]], 1, __ATOMIC_RELAXED);
                }
    Record *records = allocate(strings->count, sizeof *records);
    for (uint32_t id = 0; records && id < strings->count; id++) {
        records[*count] = (Record){strings->bits[id], strings->rank[id], 0};
        bool is_used = new_id[id];
        new_id[id] = is_used ? (uint32_t)(*count)++ : NO_STRING;
    }
    return records;
}

static bool keep_rows(cdfci_space *next, const cdfci_space *space, const uint8_t *kept,
                      const uint32_t *new_id, int threads) {
    uint32_t rows = space->strings.count;
    if (!(next->start = allocate(next->strings.count + 1, sizeof *next->start))) return false;
#pragma omp parallel for schedule(dynamic, 16) num_threads(threads)
    for (uint32_t row = 0; row < rows; row++) {
        uint64_t count = 0;
        for (uint64_t i = space->start[row]; i < space->start[row + 1]; i++) count += kept[i];
        if (count) next->start[new_id[row]] = count;
    }
    next->size = counts_to_starts(next->start, next->strings.count);
    if (!(next->partner = allocate(next->size, sizeof *next->partner))) return false;
#pragma omp parallel for schedule(dynamic, 16) num_threads(threads)
    for (uint32_t row = 0; row < rows; row++) {
        if (new_id[row] == NO_STRING) continue;
        uint32_t *partner = next->partner + next->start[new_id[row]];
        for (uint64_t i = space->start[row]; i < space->start[row + 1]; i++)
            if (kept[i]) *partner++ = new_id[space->partner[i]];
    }
    return true;
}

cdfci_status cdfci_space_keep(cdfci_space *space, const uint8_t *kept,
                              const cdfci_control *control) {
    unlink_strings(&space->strings);
    int threads = team_size(control, space->size);
    cdfci_space *next = cdfci_space_create(space->tables, space->parity);
    uint32_t *new_id = allocate(space->strings.count, sizeof *new_id);
    uint64_t count = 0;
    Record *records = next && new_id ? used_strings(space, kept, new_id, &count, threads) : NULL;
    bool ok = records && merge_strings(&next->strings, &(Strings){0}, records, count, NULL);
    release(records);
    ok = ok && keep_rows(next, space, kept, new_id, threads);
    release(new_id);
    return replace_space(space, next, ok, threads) ? CDFCI_OK : CDFCI_NO_MEMORY;
}
