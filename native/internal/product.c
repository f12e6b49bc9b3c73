/* y += H x. Each bra gathers its own sum, in an order that the threads do not change. */
#include "hamiltonian/elements.h"
#include "internal/pairs.h"

INLINE void add_connections(const Connections *connections, const double *elements,
                            const double *restrict x, uint32_t phase, double *restrict sums,
                            int states) {
    for (uint32_t i = 0, count = connections->count; i < count; i++) {
        uint32_t entry = connections->entry[i];
        double element = elements[entry >> 16];
        double *restrict sum = sums + (size_t)((entry & 0xffff) ^ phase) * states;
        const double *restrict ket = x + (size_t)connections->ket[i] * states;
        for (int k = 0; k < states; k++) sum[k] += element * ket[k];
    }
}

/* A function of its own, so that all it needs stays in registers. */
static __attribute__((noinline)) void add_connections_of_one(const Connections *connections,
                                                             const double *elements,
                                                             const double *x, uint32_t phase,
                                                             double *sums) {
    add_connections(connections, elements, x, phase, sums, 1);
}

/* `sums` has two rows for each bra: the terms to add, and the terms to subtract. */
INLINE bool add_same_spin(Finder *finder, double *sums, int states) {
    const cdfci_tables *tables = finder->space->tables;
    const Strings *strings = &finder->space->strings;
    const Batch *batch = &finder->batch;
    Scan *scan = &finder->scan;
    if (tables->zeros->only_hops) return add_hops(finder, sums);
    if (!scan_row(scan, finder->space, finder->kets, batch)) return false;
    if (!scan->count) return true;
    const double *x = finder->kets->value + finder->kets->start[batch->row] * states;
    int spin = 1 - string_spin(strings, batch->row);
    Changes changes;
    changes.count = 0;
    add_changes(&changes, tables, 1 - spin, strings->bits[batch->row]);
    int shared_changes = changes.count;

    for (uint32_t t = 0; t < batch->count; t++) {
        bits_t bra = strings->bits[batch->other[t]];
        scan_find(scan, bra, true);
        const uint32_t *closer = scan->closer;
        finder->counters.same_pairs += scan->double_count + scan->closer_count;
        double sum[states];
        for (int k = 0; k < states; k++) sum[k] = 0;
        if (scan->double_count) add_doubles(tables, spin, bra, scan, x, states, sum);
        changes.count = shared_changes;
        if (scan->closer_count) add_changes(&changes, tables, spin, bra);
        for (uint32_t i = 0; i < scan->closer_count; i++) {
            bits_t pair = scan->bits[closer[i]] ^ bra;
            if (!any_bit(pair) && batch->visit == SAME_MINOR) continue;
            double element = any_bit(pair) ? single_element(tables, spin, &changes, bra, pair)
                                           : diagonal_element(tables, &changes);
            for (int k = 0; k < states; k++) sum[k] += element * x[(size_t)closer[i] * states + k];
        }
        for (int k = 0; k < states; k++) sums[2 * t * states + k] = sum[k];
    }
    return true;
}

INLINE bool add_opposite_spins(Finder *finder, double *restrict sums, int states) {
    const cdfci_tables *tables = finder->space->tables;
    const Strings *strings = &finder->space->strings;
    const cdfci_kets *kets = finder->kets;
    uint32_t row = finder->batch.row;
    const double *opposite = tables->spin[string_spin(strings, row)].opposite;
    if (!buckets_fill(&finder->buckets, finder->space, kets, &finder->batch,
                      tables->crossed.column))
        return false;
    Connections *connections = &finder->connections;
    Cursor cursor;
    finder->counters.bras += finder->batch.count;
    finder->counters.links += finder->buckets.walked;
    finder->counters.filed_links += finder->buckets.filed;
    const Link *links = strings->links.first[row];
    for (int n = 0, count = strings->links.count[row]; n < count; n++) {
        Link link = links[n];
        if (n + 1 < count) __builtin_prefetch(kets->minor + kets->start[links[n + 1].id]);
        if (kets->start[link.id] == kets->end[link.id]) continue;
        const double *elements = opposite + tables->crossed.row[link.excitation / 2];
        const double *x = kets->value + kets->start[link.id] * states;
        uint32_t phase = link.excitation % 2;
        finder->counters.scanned_kets += kets->end[link.id] - kets->start[link.id];
        for (cursor_start(&cursor, kets, link.id);
             next_connections(connections, &cursor, &finder->buckets);
             finder->counters.opposite_pairs += connections->count)
            if (states == 1)
                add_connections_of_one(connections, elements, x, phase, sums);
            else
                add_connections(connections, elements, x, phase, sums, states);
    }
    buckets_clear(&finder->buckets);
    return true;
}

INLINE bool multiply(Finder *finder, double *y, int states) {
    const Batch *batch = &finder->batch;
    size_t bytes = 2 * batch->count * states * sizeof(double);
    if (!buffer_reserve(&finder->sums, bytes, 0)) return false;
    double *sums = memset(finder->sums.data, 0, bytes);
    if (batch->visit == OPPOSITE ? !add_opposite_spins(finder, sums, states)
                                 : !add_same_spin(finder, sums, states))
        return false;
    for (uint32_t t = 0; t < batch->count; t++, sums += 2 * states)
        for (int k = 0; k < states; k++)
            y[batch->index[t] * states + k] += bra_scale(finder, t) * (sums[k] - sums[states + k]);
    return true;
}

static bool multiply_batch(Finder *finder, void *y) {
    switch (finder->kets->states) { /* a constant lets the compiler unroll */
    case 1: return multiply(finder, y, 1);
    case 2: return multiply(finder, y, 2);
    case 3: return multiply(finder, y, 3);
    case 4: return multiply(finder, y, 4);
    default: return multiply(finder, y, finder->kets->states);
    }
}

cdfci_status cdfci_product(const cdfci_space *space, const cdfci_kets *x, cdfci_visits visits,
                           double *y, cdfci_control *control) {
    return visit_batches(space, x, visits, control, multiply_batch, y);
}
