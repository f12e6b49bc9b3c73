/* Takes the determinants that a growth can use out of those that a survey selected. */
#include <string.h>

#include "base/memory.h"
#include "base/team.h"

enum { PARTS = 1024 };

uint64_t cdfci_keys_in_bins(const uint64_t *keys, const uint16_t *bins, uint64_t count,
                            int first_bin, int end_bin, uint64_t *keys_out, uint16_t *bins_out,
                            const cdfci_control *control) {
    uint64_t start[PARTS + 1], part = parts_of(count, PARTS);
#pragma omp parallel num_threads(team_size(control, count / 32))
    {
#pragma omp for
        for (int n = 0; n < PARTS; n++) {
            uint64_t kept = 0;
            for (uint64_t i = n * part; i < MIN((n + 1) * part, count); i++)
                kept += (bins[i] >= first_bin) & (bins[i] < end_bin);
            start[n] = kept;
        }
#pragma omp single
        counts_to_starts(start, PARTS);
#pragma omp for
        for (int n = 0; n < PARTS; n++)
            for (uint64_t i = n * part, at = start[n]; at < start[n + 1]; i++) {
                memcpy(keys_out + at * KEY_WORDS, keys + i * KEY_WORDS, KEY_WORDS * sizeof *keys);
                bins_out[at] = bins[i];
                at += (bins[i] >= first_bin) & (bins[i] < end_bin);
            }
    }
    return start[PARTS];
}
