/* Density matrices, from the same pairs as H x. Further threads sum into copies of their own. */
#include <omp.h>

#include "base/threads.h"
#include "internal/pairs.h"

typedef struct {
    const double *bra;
    const cdfci_matrices *out;
    size_t norb, pairs;
    size_t one_size, two_size; /* two_size is 0 when only the one-particle matrices are wanted */
    size_t block_size;         /* 0 where the spins are summed */
    double opposite_weight;
    double rounder; /* adding and subtracting this rounds a term */
    double *copies; /* for each thread but the first: the one-particle, then the two-particle
                       matrices */
    uint16_t pair[CDFCI_WIDTH * CDFCI_WIDTH];
} Density;

typedef struct {
    const Density *form;
    size_t norb;
    double *one, *two;
} Matrices;

INLINE double rounded(const Matrices *m, double term) {
    return term + m->form->rounder - m->form->rounder;
}

/* Adds to <p+ r+ s q>, with p and q of spin `left`, r and s of spin `right`. */
INLINE void add_two(const Matrices *m, int left, int right, size_t p, size_t q, size_t r, size_t s,
                    double value) {
    const uint16_t *pair = m->form->pair;
    size_t pairs = m->form->pairs, pq = pair[p * m->norb + q], rs = pair[r * m->norb + s];
    double *block = m->two + (left + right) * m->form->block_size;
    if (left != right) {
        block[left < right ? pq * pairs + rs : rs * pairs + pq] += m->form->opposite_weight * value;
        return;
    }
    size_t ps = pair[p * m->norb + s], rq = pair[r * m->norb + q];
    block[pq * pairs + rs] += value;
    block[rs * pairs + pq] += value;
    block[ps * pairs + rq] -= value;
    block[rq * pairs + ps] -= value;
}

/* Adds to <p+ q>, beside the electrons that stay: `same` of its spin, `other` of the other. */
INLINE void add_one(const Matrices *m, int spin, size_t p, size_t q, bits_t same, bits_t other,
                    double value) {
    m->one[(spin * m->norb + p) * m->norb + q] += value;
    if (!m->two) return;
    EACH_ORBITAL(k, same) {
        add_two(m, spin, spin, p, q, k, k, value);
    }
    EACH_ORBITAL(k, other) {
        add_two(m, spin, 1 - spin, p, q, k, k, value);
    }
}

static void add_same_spin_pair(const Matrices *m, int spin, bits_t bra, bits_t ket, bits_t other,
                               bool mirrored, double value) {
    bits_t made = bra & ~ket, taken = ket & ~bra;
    if (!any_bit(made)) { /* met under both strings; one of the two takes the opposite-spin part */
        EACH_ORBITAL(p, bra) {
            add_one(m, spin, p, p, bra & below(p), mirrored ? NO_BITS : other, value);
        }
    } else if (!any_bit(without_lowest(made))) {
        add_one(m, spin, lowest_orbital(made), lowest_orbital(taken), bra & ket, other,
                with_phase(value, single_phase(bra, made | taken)));
    } else {
        add_two(m, spin, spin, lowest_orbital(made), lowest_orbital(taken),
                lowest_orbital(without_lowest(made)), lowest_orbital(without_lowest(taken)),
                with_phase(value, double_phase(bra & ket, made, taken)));
    }
}

static bool add_opposite_spin_pairs(Finder *finder, const Density *density, const Matrices *m,
                                    const double *bra) {
    const Strings *strings = &finder->space->strings;
    uint32_t row = finder->batch.row;
    if (!buckets_fill(&finder->buckets, finder->space, finder->kets, &finder->batch, density->pair))
        return false;
    size_t pairs = density->pairs;
    bool is_beta = string_spin(strings, row);
    size_t row_stride = is_beta ? 1 : pairs, other_stride = is_beta ? pairs : 1;
    Connections *connections = &finder->connections;
    Cursor cursor;
    for (int n = 0; n < strings->links.count[row]; n++) {
        Link link = strings->links.first[row][n];
        double *out =
            m->two + density->block_size + density->pair[link.excitation / 2] * row_stride;
        const double *ket = finder->kets->value + finder->kets->start[link.id];
        cursor_start(&cursor, finder->kets, link.id);
        while (next_connections(connections, &cursor, &finder->buckets))
            for (uint32_t i = 0; i < connections->count; i++) {
                uint32_t entry = connections->entry[i];
                double value = density->opposite_weight *
                               rounded(m, bra[(entry & 0xffff) / 2] * ket[connections->ket[i]]);
                out[(entry >> 16) * other_stride] +=
                    with_phase(value, (entry ^ link.excitation) & 1);
            }
    }
    buckets_clear(&finder->buckets);
    return true;
}

static Matrices own_matrices(const Density *density) {
    int thread = omp_get_thread_num();
    if (!thread) return (Matrices){density, density->norb, density->out->one, density->out->two};
    double *own = density->copies + (thread - 1) * (density->one_size + density->two_size);
    return (Matrices){density, density->norb, own,
                      density->two_size ? own + density->one_size : NULL};
}

static bool add_batch(Finder *finder, void *context) {
    const Density *density = context;
    const Strings *strings = &finder->space->strings;
    const Batch *batch = &finder->batch;
    Matrices m = own_matrices(density);
    if (!buffer_reserve(&finder->sums, batch->count * sizeof(double), 0)) return false;
    double *bra = finder->sums.data;
    for (uint32_t t = 0; t < batch->count; t++)
        bra[t] = bra_scale(finder, t) * density->bra[batch->index[t]];
    if (batch->visit == OPPOSITE) return add_opposite_spin_pairs(finder, density, &m, bra);
    const double *ket = finder->kets->value + finder->kets->start[batch->row];
    bool mirrored = batch->visit == SAME_MINOR;
    /* Under spin-flip symmetry the major string stands for alpha, as it does for opposite-spin
       pairs. */
    int spin = finder->space->spin_flip ? !mirrored : 1 - string_spin(strings, batch->row);
    Scan *scan = &finder->scan;
    if (!scan_row(scan, finder->space, finder->kets, batch)) return false;
    for (uint32_t t = 0; t < batch->count; t++) {
        if (bra[t] == 0) continue;
        bits_t bra_index = strings->bits[batch->other[t]];
        scan_find(scan, bra_index, m.two != NULL);
        uint32_t doubles = m.two ? scan->double_count : 0;
        for (uint32_t i = 0; i < doubles + scan->closer_count; i++) {
            uint32_t ket_index = i < doubles ? scan->doubles[i] : scan->closer[i - doubles];
            add_same_spin_pair(&m, spin, bra_index, scan->bits[ket_index],
                               strings->bits[batch->row], mirrored,
                               rounded(&m, bra[t] * ket[ket_index]));
        }
    }
    return true;
}

cdfci_status cdfci_density(const cdfci_space *space, const double *bra, const cdfci_kets *ket,
                           const cdfci_matrices *out, cdfci_visits visits, cdfci_control *control) {
    size_t norb = space->tables->norb, pairs = out->packed ? norb * (norb + 1) / 2 : norb * norb;
    Density density = {
        .bra = bra,
        .out = out,
        .norb = norb,
        .pairs = pairs,
        .one_size = 2 * norb * norb,
        .two_size = out->two ? (out->spin_summed ? 1 : 3) * pairs * pairs : 0,
        .block_size = out->spin_summed ? 0 : pairs * pairs,
        .opposite_weight = out->spin_summed ? 2 : 1,
        .rounder = out->exact ? 0x1.8p6 : 0,
    };
    size_t size = density.one_size + density.two_size;
    int threads = threads_for(control, space->size);
    if (!(density.copies = allocate((threads - 1) * size, sizeof(double)))) return CDFCI_NO_MEMORY;
    for (size_t p = 0; p < norb; p++)
        for (size_t q = 0; q < norb; q++)
            density.pair[p * norb + q] =
                (uint16_t)(out->packed ? MAX(p, q) * (MAX(p, q) + 1) / 2 + MIN(p, q)
                                       : p * norb + q);
    cdfci_status status = visit_batches(space, ket, visits, control, add_batch, &density);
#pragma omp parallel for num_threads(threads) if (out->two)
    for (size_t i = 0; i < (threads > 1) * size; i++) {
        double *sum = i < density.one_size ? out->one + i : out->two + (i - density.one_size);
        for (int t = 0; t < threads - 1; t++) *sum += density.copies[t * size + i];
    }
    release(density.copies);
    return status;
}
