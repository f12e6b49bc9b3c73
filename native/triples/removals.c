/* Three-particle density matrices, as sums over the determinants K with three electrons fewer:
   <bra| r+ q+ p+ |K> <K| s t u |ket>. A thread has a row of the output to itself. */
#include <omp.h>

#include "base/sort.h"
#include "base/threads.h"

enum { BATCH = 256 };

typedef struct {
    double value;
    uint32_t column, rank;
} Bra;

/* Sorted by a hash of K, then K, then rank. `first` is by that hash. */
struct cdfci_removals {
    Record *records;
    Bra *bras;
    uint32_t *first;
    uint64_t count;
};

INLINE bits_t string_at(const uint64_t *strings, uint64_t n) {
    return load_bits(strings + n * WORDS);
}

/* Of annihilating these electrons, the highest first. */
INLINE int removal_phase(bits_t string, bits_t removed) {
    return parity_of(odd_below(string) & removed);
}

/* Lists up to BATCH of the strings from *at on that hold all of `mask`. */
INLINE uint32_t next_holders(const uint64_t *strings, uint64_t *at, uint64_t end, bits_t mask,
                             uint64_t *out) {
    uint32_t count = 0;
    uint64_t i = *at;
    for (; (i < end) & (count < BATCH); i++) {
        out[count] = i;
        count += !any_bit(mask & ~string_at(strings, i));
    }
    *at = i;
    return count;
}

static Record *sorted_removals(const cdfci_grouped *bras, const cdfci_tuples *triples,
                               uint32_t slice, uint64_t *count, int threads) {
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return NULL;
    bool ok = true;
#pragma omp parallel for schedule(dynamic, 8) num_threads(threads) reduction(&& : ok)
    for (uint32_t t = 0; t < triples->count; t++) {
        const uint64_t *group = bras->start + (slice ^ triples->group[t]);
        bits_t mask = string_at(triples->masks, t);
        for (uint64_t at = group[0], found[BATCH]; at < group[1];)
            for (uint32_t n = 0, hits = next_holders(bras->strings, &at, group[1], mask, found);
                 n < hits; n++) {
                bits_t rest = string_at(bras->strings, found[n]) ^ mask;
                Record record = {rest, (uint32_t)(hash_bits(rest) >> 32), bras->rank[found[n]]};
                ok = ok && pile_push(&piles[omp_get_thread_num()], record);
            }
    }
    Record *records = sort_piles(piles, threads, count);
    if (!ok) release(records);
    return ok ? records : NULL;
}

INLINE uint64_t place_of(const cdfci_removals *table, uint32_t hash) {
    return (uint64_t)hash * table->count >> 32;
}

cdfci_removals *cdfci_removals_create(const cdfci_grouped *bras, const uint64_t *by_rank,
                                      const double *c, const cdfci_tuples *triples,
                                      const uint32_t *columns, int width, uint32_t slice,
                                      const cdfci_control *control) {
    cdfci_removals *table = allocate(1, sizeof *table);
    if (!table) return NULL;
    table->records = sorted_removals(bras, triples, slice, &table->count, control->threads);
    if (table->records && table->count < UINT32_MAX) {
        table->bras = allocate(table->count, sizeof *table->bras);
        table->first = allocate(table->count + 2, sizeof *table->first);
    }
    if (!table->bras || !table->first) {
        cdfci_removals_free(table);
        return NULL;
    }
    const Record *records = table->records;
#pragma omp parallel for num_threads(threads_for(control, table->count))
    for (uint64_t i = 0; i <= table->count; i++) {
        uint64_t last = i < table->count ? place_of(table, records[i].primary) : table->count + 1;
        for (uint64_t place = i ? place_of(table, records[i - 1].primary) + 1 : 0; place <= last;
             place++)
            table->first[place] = (uint32_t)i;
        if (i == table->count) continue;
        uint32_t rank = records[i].secondary, code = 0;
        bits_t string = string_at(by_rank, rank), removed = string ^ records[i].bits;
        EACH_ORBITAL(p, removed) code = code * width + p;
        table->bras[i] =
            (Bra){removal_phase(string, removed) ? -c[rank] : c[rank], columns[code], rank};
    }
    return table;
}

void cdfci_removals_free(cdfci_removals *table) {
    release(table->records);
    release(table->bras);
    release(table->first);
    release(table);
}

INLINE void add_batch(const cdfci_removals *table, const cdfci_grouped *kets, const double *values,
                      int width, bits_t mask, const uint64_t *found, uint32_t hits,
                      double *restrict row) {
    const uint32_t *first[BATCH];
    for (uint32_t n = 0; n < hits; n++) {
        bits_t rest = string_at(kets->strings, found[n]) ^ mask;
        __builtin_prefetch(first[n] =
                               table->first + place_of(table, (uint32_t)(hash_bits(rest) >> 32)));
    }
    for (uint32_t n = 0; n < hits; n++) {
        __builtin_prefetch(table->records + *first[n]);
        __builtin_prefetch(table->bras + *first[n]);
    }
    for (uint32_t n = 0; n < hits; n++) {
        bits_t string = string_at(kets->strings, found[n]), rest = string ^ mask;
        uint32_t i = first[n][0], end = first[n][1], limit = kets->rank[found[n]];
        while (i < end && !same_bits(table->records[i].bits, rest)) i++;
        const double *restrict ket = values + found[n] * width;
        int phase = removal_phase(string, mask);
        for (; i < end && same_bits(table->records[i].bits, rest) && table->bras[i].rank < limit;
             i++) {
            double factor = with_phase(table->bras[i].value, phase);
            double *restrict out = row + (size_t)table->bras[i].column * width;
            for (int k = 0; k < width; k++) out[k] += factor * ket[k];
        }
    }
}

void cdfci_removals_contract(const cdfci_removals *table, const cdfci_grouped *kets,
                             const double *values, int width, const cdfci_tuples *tuples,
                             uint32_t slice, double *out, const cdfci_control *control) {
#pragma omp parallel for schedule(dynamic) num_threads(threads_for(control, table->count))
    for (uint32_t t = 0; t < tuples->count; t++) {
        const uint64_t *group = kets->start + (slice ^ tuples->group[t]);
        bits_t mask = string_at(tuples->masks, t);
        for (uint64_t at = group[0], found[BATCH]; at < group[1];) {
            uint32_t hits = next_holders(kets->strings, &at, group[1], mask, found);
            if (width == 1)
                add_batch(table, kets, values, 1, mask, found, hits, out + tuples->offset[t]);
            else
                add_batch(table, kets, values, width, mask, found, hits, out + tuples->offset[t]);
        }
    }
}
