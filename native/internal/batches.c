/* Shares the bras of pairs.h out over threads. */
#include "base/threads.h"
#include "internal/pairs.h"

enum { FEW_LINKS = 1 << 16, FEW_STRINGS = 1 << 16 };
static const int COST[VISITS] = {1, 1, 4}; /* roughly, and only to show the progress */

typedef struct {
    Visit visit;
    uint8_t *pending, flag;
    const uint64_t *start;
    uint64_t most_links;
} Sweep;

/* Ends the segment early if the links of its bras would take too much memory to sort. Returns how
   many bras were pending, of which those with no links need no visit. */
static uint64_t gather(Finder *finder, const Sweep *sweep, Segment *segment) {
    const cdfci_space *space = finder->space;
    const uint16_t *link_count = links_into(space, finder->kets)->count;
    Batch *batch = &finder->batch;
    uint8_t *pending = sweep->pending, flag = sweep->flag;
    uint32_t count = 0, all = 0;
    uint64_t links = 0;
    for (uint64_t i = segment->begin; i < segment->end; i++) {
        bool is_mirrored = sweep->visit == SAME_MINOR;
        uint32_t other = batch->other[count] =
            is_mirrored ? space->mirror[i].major : space->minor[i];
        uint64_t index = batch->index[count] = is_mirrored ? column_of(space, space->mirror[i]) : i;
        bool is_wanted = pending[index] & flag;
        all += is_wanted;
        if (sweep->visit == OPPOSITE) {
            pending[index] &= link_count[other] ? 0xff : ~flag;
            is_wanted &= link_count[other] != 0;
            links += is_wanted * link_count[other];
            if (links > sweep->most_links) segment->end = i + 1;
        }
        count += is_wanted;
    }
    batch->visit = sweep->visit;
    batch->row = segment->row;
    batch->count = count;
    return all;
}

static uint64_t cost_of(const Sweep *sweep, uint64_t size, const cdfci_control *control) {
    uint64_t count = 0;
    const uint8_t *pending = sweep->pending, flag = sweep->flag;
#pragma omp parallel for num_threads(threads_for(control, size / 32)) reduction(+ : count)
    for (uint64_t i = 0; i < size; i++) count += (pending[i] & flag) != 0;
    return count * COST[sweep->visit];
}

static Finder *new_finder(const cdfci_space *space, const cdfci_kets *kets, int threads) {
    Finder *finder = allocate(1, sizeof *finder);
    if (!finder) return NULL;
    finder->space = space, finder->kets = kets;
    /* All threads' stamps together take at most a byte for each coefficient. */
    uint64_t stamps = FEW_STRINGS;
    while (stamps < space->strings.count && 2 * stamps * threads <= space->size) stamps *= 2;
    finder->buckets.seen_mask = (uint32_t)(stamps - 1);
    return finder;
}

static void free_finder(Finder *finder) {
    if (!finder) return;
    release(finder->scan.memory.data);
    release(finder->index.memory.data);
    buckets_free(&finder->buckets);
    release(finder->sums.data);
    release(finder);
}

/* By every thread of the team. */
static void make_sweep(Finder *finder, const Sweep *sweep, uint64_t size, Visitor *visitor,
                       void *context, cdfci_status *status, cdfci_control *control) {
    /* Every batch reads its neighbours' rows again, so blocks are as large as keeps all busy. */
    uint64_t block = MIN(MAX(size / (24 * control->threads), 256), MAX_BATCH);
    /* The last ones are small, so that all end together. Their rows are short anyway. */
    uint64_t large = (size - MIN(block * control->threads, size)) / block, small = block / 8;
#pragma omp for schedule(dynamic)
    for (uint64_t n = 0; n < large + parts_of(size - large * block, small); n++) {
        if (stopped(status, control)) continue;
        uint64_t at = n < large ? n * block : large * block + (n - large) * small, done = 0;
        Segment segment =
            segments(finder->space, sweep->start, at, at + (n < large ? block : small));
        const Batch *batch = &finder->batch;
        while (!stopped(status, control) && next_segment(&segment)) {
            done += gather(finder, sweep, &segment);
            if (!batch->count) continue;
            if (!visitor(finder, context)) {
                fail(status, CDFCI_NO_MEMORY);
                break;
            }
            for (uint32_t t = 0; t < batch->count; t++)
                sweep->pending[batch->index[t]] &= ~sweep->flag;
        }
        if (done) progress(status, control, done * COST[sweep->visit]);
    }
}

cdfci_status visit_batches(const cdfci_space *space, const cdfci_kets *kets, cdfci_visits visits,
                           cdfci_control *control, Visitor *visitor, void *context) {
    /* All threads together then sort half a link for each coefficient. */
    uint64_t most_links = MAX(space->size / (2 * control->threads), FEW_LINKS), sizes[VISITS];
    Sweep sweeps[VISITS] = {
        {SAME_MAJOR, visits.pending, visits.same_major, space->start, 0},
        {SAME_MINOR, visits.pending, visits.same_minor, space->mirror_start, 0},
        {OPPOSITE, visits.pending, visits.opposite, space->start, most_links},
    };
    control->total = 0;
    for (int n = 0; n < VISITS; n++) {
        sizes[n] = sweeps[n].flag ? sweeps[n].start[space->strings.count] : 0;
        control->total += cost_of(&sweeps[n], sizes[n], control);
    }
    cdfci_status status = CDFCI_OK;
#pragma omp parallel num_threads(threads_for(control, space->size))
    {
        Finder *finder = new_finder(space, kets, control->threads);
        if (!finder) fail(&status, CDFCI_NO_MEMORY);
        for (int n = 0; n < VISITS; n++)
            make_sweep(finder, &sweeps[n], sizes[n], visitor, context, &status, control);
        if (finder) add_counters(control, &finder->counters);
        free_finder(finder);
    }
    return status;
}
