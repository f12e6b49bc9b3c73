/* y += sum of O[p][s] O[q][r] E_pq(alpha) E_rs(beta) x: the part of S^2 that exchanges two spins,
   in unrestricted orbitals with the overlap O. It meets far fewer pairs than a density matrix. */
#include "internal/pairs.h"

typedef struct {
    const double *overlap[2]; /* by the spin of the first index */
    double *y;
    size_t norb;
    uint16_t code[CDFCI_WIDTH * CDFCI_WIDTH]; /* the two orbitals of an excitation, a byte each */
} Exchange;

/* The element of E_pq, summed over the electrons of the other spin. */
INLINE double beside(const double *overlap, size_t norb, size_t p, size_t q, bits_t other) {
    double sum = 0;
    EACH_ORBITAL(k, other) {
        sum += overlap[p * norb + k] * overlap[q * norb + k];
    }
    return sum;
}

static bool add_same_spin(Finder *finder, const Exchange *exchange, double *sums) {
    const Strings *strings = &finder->space->strings;
    const Batch *batch = &finder->batch;
    Scan *scan = &finder->scan;
    if (!scan_row(scan, finder->space, finder->kets, batch)) return false;
    if (!scan->count) return true;
    size_t norb = exchange->norb, states = finder->kets->states;
    const double *x = finder->kets->value + finder->kets->start[batch->row] * states;
    const double *overlap = exchange->overlap[1 - string_spin(strings, batch->row)];
    bits_t shared = strings->bits[batch->row];
    double diagonal[CDFCI_WIDTH] = {0}; /* met under both strings, and counted under the major */
    for (size_t p = 0; p < norb && batch->visit == SAME_MAJOR; p++)
        diagonal[p] = beside(overlap, norb, p, p, shared);
    for (uint32_t t = 0; t < batch->count; t++) {
        bits_t bra = strings->bits[batch->other[t]];
        scan_find(scan, bra, false);
        for (uint32_t i = 0; i < scan->closer_count; i++) {
            bits_t pair = scan->bits[scan->closer[i]] ^ bra;
            double element = 0;
            if (any_bit(pair)) {
                size_t p = lowest_orbital(pair), q = lowest_orbital(without_lowest(pair));
                element = with_phase(beside(overlap, norb, p, q, shared), single_phase(bra, pair));
            } else {
                EACH_ORBITAL(p, bra) {
                    element += diagonal[p];
                }
            }
            for (size_t k = 0; k < states; k++)
                sums[t * states + k] += element * x[scan->closer[i] * states + k];
        }
    }
    return true;
}

static bool add_opposite_spins(Finder *finder, const Exchange *exchange, double *sums) {
    const Strings *strings = &finder->space->strings;
    const cdfci_kets *kets = finder->kets;
    uint32_t row = finder->batch.row;
    if (!buckets_fill(&finder->buckets, finder->space, kets, &finder->batch, exchange->code))
        return false;
    size_t norb = exchange->norb, states = kets->states;
    const double *overlap = exchange->overlap[string_spin(strings, row)];
    Connections *connections = &finder->connections;
    Cursor cursor;
    for (int n = 0; n < strings->links.count[row]; n++) {
        Link link = strings->links.first[row][n];
        uint16_t own = exchange->code[link.excitation / 2];
        const double *first = overlap + own / 256 * norb, *second = overlap + own % 256 * norb;
        const double *x = kets->value + kets->start[link.id] * states;
        cursor_start(&cursor, kets, link.id);
        while (next_connections(connections, &cursor, &finder->buckets))
            for (uint32_t i = 0; i < connections->count; i++) {
                uint32_t entry = connections->entry[i];
                double element = with_phase(first[entry >> 16 & 255] * second[entry >> 24],
                                            (entry ^ link.excitation) & 1);
                for (size_t k = 0; k < states; k++)
                    sums[(entry & 0xffff) / 2 * states + k] +=
                        element * x[connections->ket[i] * states + k];
            }
    }
    buckets_clear(&finder->buckets);
    return true;
}

static bool exchange_batch(Finder *finder, void *context) {
    const Exchange *exchange = context;
    const Batch *batch = &finder->batch;
    size_t states = finder->kets->states, bytes = batch->count * states * sizeof(double);
    if (!buffer_reserve(&finder->sums, bytes, 0)) return false;
    double *sums = memset(finder->sums.data, 0, bytes);
    if (!(batch->visit == OPPOSITE ? add_opposite_spins : add_same_spin)(finder, exchange, sums))
        return false;
    for (uint32_t t = 0; t < batch->count; t++)
        for (size_t k = 0; k < states; k++)
            exchange->y[batch->index[t] * states + k] += sums[t * states + k];
    return true;
}

cdfci_status cdfci_spin_exchange(const cdfci_space *space, const cdfci_kets *x,
                                 const double *overlaps, cdfci_visits visits, double *y,
                                 cdfci_control *control) {
    size_t norb = space->tables->norb;
    Exchange exchange = {.overlap = {overlaps, overlaps + norb * norb}, .y = y, .norb = norb};
    for (size_t p = 0; p < norb; p++)
        for (size_t q = 0; q < norb; q++) exchange.code[p * norb + q] = (uint16_t)(256 * p + q);
    return visit_batches(space, x, visits, control, exchange_batch, &exchange);
}
