/* Shares the targets of pairs.h out over threads and callers. */
#include "base/team.h"
#include "inside/pairs.h"

enum { FEW_LINKS = 1 << 17 };
enum { LEAD_COST = 7, MIRROR_COST = 1 }; /* roughly, and only to show the progress */

/* Ends the segment early if the links of its targets would take too much memory to sort. */
static void gather(Batch *batch, const cdfci_space *space, Segment *segment, const uint8_t *due,
                   uint64_t most_links) {
    uint32_t count = 0;
    uint64_t links = 0;
    for (uint64_t i = segment->begin; i < segment->end; i++) {
        if (batch->mirrored) {
            batch->other[count] = space->mirror[i].lead;
            batch->index[count] = space->start[space->mirror[i].lead] + space->mirror[i].offset;
        } else {
            batch->other[count] = space->partner[i];
            batch->index[count] = i;
        }
        bool is_wanted = due[batch->index[count]] >> batch->mirrored & 1;
        if (!batch->mirrored) links += is_wanted * space->strings.link_count[batch->other[count]];
        count += is_wanted;
        if (links > most_links) segment->end = i + 1;
    }
    batch->row = segment->row;
    batch->count = count;
}

static uint64_t tick_off(const Batch *batch, uint8_t *due) {
    uint8_t kept = batch->mirrored ? 1 : 2;
    for (uint32_t t = 0; t < batch->count; t++) due[batch->index[t]] &= kept;
    return batch->count * (batch->mirrored ? MIRROR_COST : LEAD_COST);
}

static uint64_t cost_of(const uint8_t *due, uint64_t size, int threads) {
    uint64_t cost = 0;
#pragma omp parallel for num_threads(threads) reduction(+ : cost)
    for (uint64_t i = 0; i < size; i++) cost += (due[i] & 1) * LEAD_COST + due[i] / 2 * MIRROR_COST;
    return cost;
}

static void free_finder(Finder *finder) {
    if (!finder) return;
    release(finder->scan.memory.data);
    buckets_free(&finder->buckets);
    release(finder->sums.data);
    release(finder);
}

cdfci_status visit_batches(const cdfci_space *space, const cdfci_sources *sources, uint8_t *due,
                           cdfci_share share, cdfci_control *control, Visitor *visit,
                           void *context) {
    /* Every batch reads its neighbours' rows again, so blocks are as large as keeps all busy. */
    uint64_t block = MIN(MAX(space->size / (24 * MAX(share.threads, 1)), 256), MAX_BATCH);
    /* The last ones are small, so that all end together. Their rows are short anyway. */
    uint64_t large = (space->size - MIN(block * share.threads, space->size)) / block,
             small = block / 8;
    uint64_t blocks = large + parts_of(space->size - large * block, small);
    /* All threads together then sort half a link for each coefficient. */
    uint64_t most_links = MAX(space->size / (2 * control->threads), FEW_LINKS);
    cdfci_status status = CDFCI_OK;
    control->total = cost_of(due, space->size, team_size(control, space->size / 32)) / share.count;
#pragma omp parallel num_threads(team_size(control, space->size))
    {
        Finder *finder = allocate(1, sizeof *finder);
        if (finder)
            finder->space = space, finder->sources = sources;
        else
            fail(&status, CDFCI_NO_MEMORY);
        for (int mirrored = 0; mirrored < 2; mirrored++) {
            const uint64_t *start = mirrored ? space->mirror_start : space->start;
#pragma omp for schedule(dynamic)
            for (uint64_t n = share.index; n < blocks; n += share.count) {
                uint64_t at = n < large ? n * block : large * block + (n - large) * small;
                Segment segment = segments(space, start, at, at + (n < large ? block : small));
                while (!stopped(&status, control) && next_segment(&segment)) {
                    finder->batch.mirrored = mirrored;
                    gather(&finder->batch, space, &segment, due, most_links);
                    if (!finder->batch.count) continue;
                    if (visit(finder, context))
                        progress(&status, control, tick_off(&finder->batch, due));
                    else
                        fail(&status, CDFCI_NO_MEMORY);
                }
            }
        }
        free_finder(finder);
    }
    return status;
}
