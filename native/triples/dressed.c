/* Applies annihilators that the electrons' repulsion has dressed, with heat-bath screening. */
#include <math.h>
#include <omp.h>

#include "base/sort.h"
#include "base/threads.h"

typedef struct {
    const cdfci_dressing *dressing;
    uint32_t slices, slice;
    Pile *pile;
    bool ok;
} Search;

INLINE void consider(Search *search, bits_t result, uint32_t source) {
    if (reduce(hash_bits(result), search->slices) == search->slice)
        search->ok &= pile_push(search->pile, (Record){result, 0, source});
}

static void list_results(Search *search, bits_t string, double floor, uint32_t source) {
    const cdfci_dressing *own = search->dressing;
    EACH_ORBITAL(k, string) {
        if (own->is_removed[k]) consider(search, string ^ bit(k), source);
        EACH_ORBITAL(j, string & below(k)) {
            uint64_t at = (uint64_t)(j * own->orbitals + k) * own->orbitals;
            for (uint64_t end = at + own->orbitals; at < end && own->sizes[at] > floor; at++)
                if (!holds(string, own->targets[at]))
                    consider(search, string ^ bit(j) ^ bit(k) ^ bit(own->targets[at]), source);
        }
    }
}

static void add_term(const cdfci_dressing *own, bits_t result, bits_t string, double c,
                     double *restrict out) {
    bits_t removed = string & ~result, added = result & ~string;
    uint64_t k = highest_orbital(removed), orbitals = own->orbitals, width = own->width;
    c = with_phase(c, parity_of(odd_below(string) & removed) ^
                          parity_of(odd_below(string ^ removed) & added));
    if (any_bit(added)) {
        uint64_t at = (lowest_orbital(removed) * orbitals + k) * orbitals + lowest_orbital(added);
        for (uint64_t u = 0; u < width; u++) out[u] += c * own->moving[at * width + u];
        return;
    }
    EACH_ORBITAL(m, string) {
        for (uint64_t u = 0; u < width; u++)
            out[u] += c * own->staying[(k * orbitals + m) * width + u];
    }
}

static cdfci_status add_up(const cdfci_dressing *dressing, const uint64_t *strings, const double *c,
                           const Record *records, uint64_t count, cdfci_dressed *out, int threads) {
    uint64_t *row = allocate(count + 1, sizeof *row);
    if (!row) return CDFCI_NO_MEMORY;
#pragma omp parallel for num_threads(threads)
    for (uint64_t i = 0; i < count; i++)
        row[i] = !i || !same_bits(records[i].bits, records[i - 1].bits);
    out->count = counts_to_starts_on(threads, row, count);
    out->strings = allocate(out->count * WORDS, sizeof *out->strings);
    out->values = allocate(out->count * dressing->width, sizeof *out->values);
    bool ready = out->strings && out->values;
#pragma omp parallel for schedule(dynamic, 1024) num_threads(threads)
    for (uint64_t i = 0; i < (ready ? count : 0); i++) {
        if (row[i] == row[i + 1]) continue;
        for (int n = 0; n < WORDS; n++)
            out->strings[row[i] * WORDS + n] = word_of(records[i].bits, n);
        for (const Record *own = records + i;
             own < records + count && same_bits(own->bits, records[i].bits); own++)
            add_term(dressing, own->bits, load_bits(strings + (uint64_t)own->secondary * WORDS),
                     c[own->secondary], out->values + row[i] * dressing->width);
    }
    release(row);
    if (!ready) release(out->strings), release(out->values);
    return ready ? CDFCI_OK : CDFCI_NO_MEMORY;
}

cdfci_status cdfci_dress(const cdfci_dressing *dressing, const uint64_t *strings, const double *c,
                         uint32_t count, double epsilon, uint32_t slices, uint32_t slice,
                         uint64_t most, cdfci_dressed *out, const cdfci_control *control) {
    int threads = threads_for(control, count);
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return CDFCI_NO_MEMORY;
    cdfci_status status = CDFCI_OK;
#pragma omp parallel num_threads(threads)
    {
        Search search = {dressing, slices, slice, &piles[omp_get_thread_num()], true};
#pragma omp for schedule(static, 16)
        for (uint32_t source = 0; source < count; source++) {
            if (stopped(&status, control)) continue;
            list_results(&search, load_bits(strings + (uint64_t)source * WORDS),
                         epsilon / fabs(c[source]), source);
            if (!search.ok) fail(&status, CDFCI_NO_MEMORY);
            if (search.pile->count > most / threads) fail(&status, CDFCI_OVER_BUDGET);
        }
    }
    if (status != CDFCI_OK) {
        release_piles(piles, threads);
        return status;
    }
    uint64_t terms;
    Record *records = sort_piles(piles, threads, &terms);
    status = records ? add_up(dressing, strings, c, records, terms, out, threads) : CDFCI_NO_MEMORY;
    release(records);
    return status;
}
