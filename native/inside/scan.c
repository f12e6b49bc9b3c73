/* The same-spin search of pairs.h. */
#include "base/team.h"
#include "inside/pairs.h"

enum { GROUP = 16 };

static void *take(char **memory, uint64_t count, size_t size) {
    void *part = *memory;
    *memory += (count * size + 7) / 8 * 8;
    return part;
}

bool scan_row(Scan *scan, const cdfci_space *space, const cdfci_sources *sources, uint32_t row) {
    const uint32_t *partner = sources->partner + sources->start[row];
    scan->count = (uint32_t)(sources->start[row + 1] - sources->start[row]);
    uint64_t blocks = parts_of(scan->count, LANES), groups = parts_of(blocks, GROUP);
    uint64_t padded = (blocks + 1) * LANES;
    size_t bytes = padded * (sizeof(bits_t) + 8) + (blocks + groups + 4) * (sizeof(Envelope) + 8);
    if (!buffer_reserve(&scan->memory, bytes, 0)) return false;
    char *memory = scan->memory.data;
    scan->print = take(&memory, padded, sizeof(uint32_t));
    scan->near = take(&memory, padded, sizeof(uint32_t));
    scan->bits = take(&memory, padded, sizeof(bits_t));
    scan->blocks = take(&memory, blocks, sizeof(Envelope));
    scan->groups = take(&memory, groups, sizeof(Envelope));
    scan->open = take(&memory, blocks + 1, sizeof(uint32_t));
    scan->lanes = take(&memory, blocks + 1, sizeof(uint32_t));

    for (uint64_t block = 0; block < blocks; block++) {
        Envelope envelope = {0, ~(bits_t)0};
        for (uint64_t i = block * LANES; i < MIN((block + 1) * LANES, scan->count); i++) {
            bits_t string = scan->bits[i] = space->strings.bits[partner[i]];
            scan->print[i] = fingerprint(string);
            envelope.any |= string;
            envelope.all &= string;
        }
        Envelope *group = &scan->groups[block / GROUP];
        scan->blocks[block] = envelope;
        if (block % GROUP == 0) *group = envelope;
        group->any |= envelope.any;
        group->all &= envelope.all;
    }
    return true;
}

INLINE bool may_be_near(Envelope envelope, bits_t target) {
    return (count_bits(target & ~envelope.any) <= 2) & (count_bits(envelope.all & ~target) <= 2);
}

uint32_t scan_find(Scan *scan, bits_t target) {
    uint32_t blocks = (uint32_t)parts_of(scan->count, LANES), open_count = 0, busy = 0, count = 0;
    uint32_t *open = scan->open, *lanes = scan->lanes, *near = scan->near;
    for (uint32_t first = 0; first < blocks; first += GROUP) {
        if (!may_be_near(scan->groups[first / GROUP], target)) continue;
        for (uint32_t block = first; block < MIN(first + GROUP, blocks); block++) {
            open[open_count] = block;
            open_count += may_be_near(scan->blocks[block], target);
        }
    }
    for (uint32_t i = 0; i < open_count; i++) {
        uint32_t block = open[i], first = block * LANES;
        uint32_t inside = (uint32_t)((1ull << MIN(scan->count - first, LANES)) - 1);
        uint32_t found = near_lanes(scan->print + first, fingerprint(target)) & inside;
        open[busy] = block;
        lanes[busy] = found;
        busy += found != 0;
    }
    for (uint32_t i = 0; i < busy; i++) {
        uint64_t left = lanes[i];
        uint32_t *out = near + count, first = open[i] * LANES;
        count += __builtin_popcount(lanes[i]);
        do { /* writing too many is cheaper than a loop of unknown length */
            for (int k = 0; k < 4; k++, left &= left - 1)
                *out++ = first + __builtin_ctzll(left | 1ull << LANES);
        } while (left);
    }
    if (CDFCI_WIDTH == 32) return count;
    uint32_t kept = 0;
    for (uint32_t i = 0; i < count; i++) {
        near[kept] = near[i];
        kept += count_bits(scan->bits[near[kept]] ^ target) <= 4;
    }
    return kept;
}
