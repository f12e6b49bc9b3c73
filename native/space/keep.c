/* Takes determinants out of a space. */
#include "base/threads.h"
#include "space/space.h"

enum { BLOCK = 4096 };

INLINE void clear(uint8_t *flag) { /* reading first keeps the line in the other threads' caches */
    if (__atomic_load_n(flag, __ATOMIC_RELAXED)) __atomic_store_n(flag, 0, __ATOMIC_RELAXED);
}

void cdfci_space_mark_needed(const cdfci_space *space, const uint8_t *kept, uint8_t *is_spare,
                             const cdfci_control *control) {
#pragma omp parallel for schedule(dynamic) num_threads(threads_for(control, space->size))
    for (uint64_t at = 0; at < space->size; at += BLOCK)
        for (Segment s = segments(space, space->start, at, at + BLOCK); next_segment(&s);)
            for (uint64_t i = s.begin; i < s.end; i++)
                if (kept[i]) clear(is_spare + s.row), clear(is_spare + space->minor[i]);
}

/* Uses `start` as scratch. Returns the number of strings that stay. */
static uint32_t number_strings(const uint8_t *is_spare, uint32_t rows, uint64_t *start,
                               uint32_t *new_id, int threads) {
#pragma omp parallel for num_threads(threads)
    for (uint32_t id = 0; id < rows; id++) start[id] = !is_spare[id];
    uint32_t count = (uint32_t)counts_to_starts_on(threads, start, rows);
#pragma omp parallel for num_threads(threads)
    for (uint32_t id = 0; id < rows; id++) {
        new_id[id] = is_spare[id] ? NO_STRING : (uint32_t)start[id];
        start[id] = 0;
    }
    return count;
}

static void count_rows(const cdfci_space *space, const uint8_t *kept, const uint32_t *new_id,
                       uint64_t *length, int threads) {
#pragma omp parallel for schedule(dynamic) num_threads(threads)
    for (uint64_t at = 0; at < space->size; at += BLOCK)
        for (Segment s = segments(space, space->start, at, at + BLOCK); next_segment(&s);) {
            uint64_t count = 0;
            for (uint64_t i = s.begin; i < s.end; i++) count += kept[i];
            if (count) __atomic_add_fetch(length + new_id[s.row], count, __ATOMIC_RELAXED);
        }
}

cdfci_status cdfci_space_keep(cdfci_space *space, const uint8_t *kept, const uint8_t *is_spare,
                              const cdfci_control *control) {
    unlink_strings(&space->strings);
    free_mirror(space);
    uint32_t rows = space->strings.count, *new_id = allocate(rows, sizeof *new_id), *minor = NULL;
    int threads = threads_for(control, space->size + rows);
    uint64_t *start = allocate(rows + 1, sizeof *start), size = 0;
    Strings strings = {0};
    if (new_id && start &&
        keep_strings(&strings, &space->strings, new_id,
                     number_strings(is_spare, rows, start, new_id, threads), threads)) {
        count_rows(space, kept, new_id, start, threads);
        size = counts_to_starts_on(threads, start, strings.count);
        minor = allocate(size, sizeof *minor);
    }
    if (minor) {
        cdfci_compress(space->minor, kept, 1, space->size, sizeof *minor, minor, control);
#pragma omp parallel for num_threads(threads)
        for (uint64_t i = 0; i < size; i++) minor[i] = new_id[minor[i]];
        replace_rows(space, &strings, start, minor, threads);
    } else {
        free_strings(&strings);
        release(start);
    }
    release(new_id);
    return minor ? CDFCI_OK : CDFCI_NO_MEMORY;
}
