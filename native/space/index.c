/* A space's own numbering, out and in. Keys would have to be looked up and sorted again. */
#include <string.h>

#include "base/team.h"
#include "space/space.h"

enum { STRING_WORDS = WORDS + 1, PIECE = 1 << 16 };

void cdfci_space_strings(const cdfci_space *space, uint64_t begin, uint64_t end, uint64_t *out) {
    for (uint64_t id = begin; id < end; id++, out += STRING_WORDS) {
        for (int n = 0; n < WORDS; n++) out[n] = word_of(space->strings.bits[id], n);
        out[WORDS] =
            2 * (space->start[id + 1] - space->start[id]) + string_spin(&space->strings, id);
    }
}

const uint32_t *cdfci_space_partners(const cdfci_space *space) { return space->partner; }

cdfci_status cdfci_space_restore(cdfci_space *space, const uint64_t *strings, uint64_t count,
                                 const uint32_t *partners, uint64_t size,
                                 const cdfci_control *control) {
    int threads = team_size(control, size);
    cdfci_space *next = cdfci_space_create(space->tables, space->parity);
    Record *records = allocate(count, sizeof *records);
    bool ok = next && records && (next->start = allocate(count + 1, sizeof *next->start)) &&
              (next->partner = allocate(size, sizeof *next->partner));
    if (ok) {
#pragma omp parallel num_threads(threads)
        {
#pragma omp for nowait
            for (uint64_t id = 0; id < count; id++) {
                const uint64_t *string = strings + id * STRING_WORDS;
                bits_t bits = load_bits(string);
                records[id] =
                    (Record){bits, string_rank(space->tables, string[WORDS] % 2, bits), 0};
                next->start[id] = string[WORDS] / 2;
            }
#pragma omp for
            for (uint64_t at = 0; at < size; at += PIECE)
                memcpy(next->partner + at, partners + at, MIN(PIECE, size - at) * sizeof *partners);
        }
        next->size = counts_to_starts(next->start, count);
        ok = merge_strings(&next->strings, &(Strings){0}, records, count, NULL);
    }
    release(records);
    return replace_space(space, next, ok, threads) ? CDFCI_OK : CDFCI_NO_MEMORY;
}
