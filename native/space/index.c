/* A space's own numbering, out and in. Keys would have to be looked up and sorted again. */
#include "base/threads.h"
#include "space/space.h"

void cdfci_space_strings(const cdfci_space *space, uint64_t begin, uint64_t end, uint64_t *out) {
    for (uint64_t id = begin; id < end; id++, out += STRING_WORDS)
        store_string(out, string_record(&space->strings, (uint32_t)id));
}

const uint64_t *cdfci_space_starts(const cdfci_space *space) { return space->start; }

const uint32_t *cdfci_space_minors(const cdfci_space *space) { return space->minor; }

cdfci_status cdfci_space_set_rows(cdfci_space *space, const uint64_t *starts,
                                  const uint32_t *minors, const cdfci_control *control) {
    uint64_t rows = space->strings.count, size = starts[rows];
    int threads = threads_for(control, (rows + size) / 32);
    uint64_t *start = allocate(rows + 1, sizeof *start);
    uint32_t *minor = start ? allocate(size, sizeof *minor) : NULL;
    if (!minor) {
        release(start);
        return CDFCI_NO_MEMORY;
    }
#pragma omp parallel num_threads(threads)
    {
#pragma omp for nowait
        for (uint64_t row = 0; row <= rows; row++) start[row] = starts[row];
#pragma omp for
        for (uint64_t i = 0; i < size; i++) minor[i] = minors[i];
    }
    replace_rows(space, NULL, start, minor, threads);
    return CDFCI_OK;
}
