/* Lists each determinant under its partner string too, which finishes a new space. */
#include "space/space.h"

/* Counts or writes the mirror entries of partners in [low, high), which no other thread touches.
   While writing, mirror_start runs from the end of each list down to its start. */
INLINE void mirror_range(cdfci_space *space, const uint32_t *leads, uint32_t lead_count,
                         uint32_t low, uint32_t high, bool write) {
    for (uint32_t n = lead_count; n--;) {
        uint32_t lead = leads[n];
        if (lead >= high) continue;
        uint64_t end = space->start[lead + 1];
        for (uint64_t i = first_from(space, lead, low); i < end && space->partner[i] < high; i++) {
            uint64_t *place = &space->mirror_start[space->partner[i]];
            if (write)
                space->mirror[--*place] = (Mirror){lead, (uint32_t)(i - space->start[lead])};
            else
                ++*place;
        }
    }
}

static bool build_mirror(cdfci_space *space, int threads) {
    uint32_t rows = space->strings.count, lead_count = 0;
    uint32_t *leads = allocate(rows, sizeof *leads);
    space->mirror_start = allocate(rows + 1, sizeof *space->mirror_start);
    space->mirror = allocate(space->size, sizeof *space->mirror);
    bool ready = leads && space->mirror_start && space->mirror;
    if (ready) {
        for (uint32_t row = 0; row < rows; row++) {
            if (space->start[row] == space->start[row + 1]) continue;
            leads[lead_count++] = row;
            space->unpaired += space->partner[space->start[row]] == row;
        }
        uint64_t ranges = 8 * threads;
#pragma omp parallel num_threads(threads)
        {
#pragma omp for schedule(dynamic)
            for (uint64_t r = 0; r < ranges; r++)
                mirror_range(space, leads, lead_count, rows * r / ranges, rows * (r + 1) / ranges,
                             false);
#pragma omp single
            for (uint32_t row = 0; row < rows; row++)
                space->mirror_start[row + 1] += space->mirror_start[row];
#pragma omp for schedule(dynamic)
            for (uint64_t r = 0; r < ranges; r++)
                mirror_range(space, leads, lead_count, rows * r / ranges, rows * (r + 1) / ranges,
                             true);
        }
    }
    release(leads);
    return ready;
}

bool replace_space(cdfci_space *space, cdfci_space *next, bool is_ready, int threads) {
    if ((is_ready = is_ready && build_mirror(next, threads))) {
        cdfci_space old = *space;
        *space = *next;
        *next = old;
    }
    cdfci_space_free(next);
    return is_ready;
}
