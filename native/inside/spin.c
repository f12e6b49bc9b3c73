/* S^2 - |Ms|(|Ms| + 1) counts the unpaired minority electrons, and swaps the spins of two open
 * shells. */
#include <string.h>

#include "base/sum.h"
#include "base/team.h"
#include "space/space.h"

enum { BLOCK = 2048 };

static void add_swaps(const cdfci_space *space, const double *c, int states, const Segment *segment,
                      uint32_t *moved, double *sums) {
    const Strings *strings = &space->strings;
    int norb = space->tables->norb, spin = string_spin(strings, segment->row);
    bits_t lead = strings->bits[segment->row];
    memset(moved, 0,
           norb * norb * sizeof *moved); /* the lead's excitations, as id + 2 once known */
    for (uint64_t i = segment->begin; i < segment->end; i++) {
        bits_t partner = strings->bits[space->partner[i]];
        int unpaired = MIN(count_bits(lead & ~partner), count_bits(partner & ~lead));
        const double *own = c + i * states;
        if (largest_magnitude(own, states) == 0) continue; /* most, after a growth was cut short */
        for (int k = 0; k < states; k++) sums[k] += unpaired * own[k] * own[k];
        EACH_ORBITAL(p, lead & ~partner) {
            EACH_ORBITAL(q, partner & ~lead) {
                bits_t pair = bit((int)p) | bit((int)q);
                uint32_t *known = &moved[p * norb + q];
                if (!*known) *known = find_string(strings, spin, lead ^ pair) + 2;
                uint32_t a = *known - 2;
                if (a == NO_STRING || a < segment->row) continue;
                /* A pair in two rows is met from the earlier one, and counts twice. */
                uint32_t b = find_string(strings, partner_spin(space, spin), partner ^ pair);
                if (b < segment->row) continue;
                int64_t j = find_determinant(space, a, b);
                if (j < 0) continue;
                double factor = (b == segment->row ? -1 : -2) * (a > b ? mirror_sign(space) : 1);
                factor = with_phase(factor, single_phase(lead, pair) ^ single_phase(partner, pair));
                for (int k = 0; k < states; k++) sums[k] += factor * own[k] * c[j * states + k];
            }
        }
    }
}

cdfci_status cdfci_spin_excess(const cdfci_space *space, const double *c, int states, double *out,
                               cdfci_share share, const cdfci_control *control) {
    uint64_t blocks = parts_of(space->size, BLOCK);
    double *parts = allocate(blocks * states, sizeof *parts);
    if (!parts) return CDFCI_NO_MEMORY;
    cdfci_status status = CDFCI_OK;
#pragma omp parallel for schedule(dynamic) num_threads(team_size(control, space->size))
    for (uint64_t block = share.index; block < blocks; block += share.count) {
        uint32_t moved[CDFCI_WIDTH * CDFCI_WIDTH];
        double sums[CDFCI_MAX_STATES] = {0};
        Segment segment = segments(space, space->start, block * BLOCK, (block + 1) * BLOCK);
        while (!stopped(&status, control) && next_segment(&segment))
            add_swaps(space, c, states, &segment, moved, sums);
        memcpy(parts + block * states, sums, states * sizeof *sums);
    }
    sum_parts(parts, blocks, states, out);
    release(parts);
    return status;
}
