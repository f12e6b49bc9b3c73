/* The same-spin part of H x for a model whose electrons only hop. A bra has far fewer hops than
   near kets, so it makes each of them and looks the result up among the kets of its row. */
#include "hamiltonian/elements.h"
#include "hamiltonian/walk.h"
#include "internal/pairs.h"

enum { SLOTS_PER_KET = 8 };

INLINE uint64_t home(const RowIndex *index, bits_t string) {
    uint64_t folded = 0;
    for (int n = 0; n < WORDS; n++) folded = (folded + word_of(string, n)) * 0x9e3779b97f4a7c15u;
    return folded >> index->shift;
}

static bool index_row(RowIndex *index, const cdfci_space *space, const cdfci_kets *kets,
                      uint32_t row) {
    if (index->row == row + 1) return true;
    uint64_t count = kets->end[row] - kets->start[row];
    index->row = 0, index->shift = __builtin_clzll(SLOTS_PER_KET * count);
    uint64_t slots = 1ull << (64 - index->shift);
    if (!buffer_reserve(&index->memory, (count + 1) * sizeof(bits_t) + slots * 4, 0)) return false;
    index->bits = index->memory.data;
    index->slots = memset(index->bits + count + 1, 0, slots * 4);
    for (uint32_t ket = 1; ket <= count; ket++) {
        index->bits[ket] = space->strings.bits[kets->minor[kets->start[row] + ket - 1]];
        uint64_t slot = home(index, index->bits[ket]);
        while (index->slots[slot]) slot = (slot + 1) & (slots - 1);
        index->slots[slot] = ket;
    }
    index->row = row + 1;
    return true;
}

/* sum += element times the ket with this string, if there is one. That is no branch, since the
   empty slot's string is made to match. */
INLINE void add_ket(const RowIndex *index, bits_t string, double element, const double *x,
                    int states, double *sum) {
    uint64_t slot = home(index, string);
    index->bits[0] = string;
    while (!same_bits(index->bits[index->slots[slot]], string))
        slot = (slot + 1) & (UINT64_MAX >> index->shift);
    uint32_t ket = index->slots[slot], is_there = ket != 0;
    for (int k = 0; k < states; k++)
        sum[k] += element * is_there * x[(size_t)(ket - is_there) * states + k];
}

INLINE void add_batch(const Finder *finder, double *sums, int states) {
    const cdfci_tables *tables = finder->space->tables;
    const Strings *strings = &finder->space->strings;
    const Batch *batch = &finder->batch;
    const RowIndex index = finder->index;
    const double *x = finder->kets->value + finder->kets->start[batch->row] * states;
    int spin = 1 - string_spin(strings, batch->row);
    RowField field;
    if (batch->visit == SAME_MAJOR) row_field(&field, tables, 1 - spin, strings->bits[batch->row]);
    for (uint32_t t = 0; t < batch->count; t++) {
        bits_t bra = strings->bits[batch->other[t]], pair;
        double sum[states], value;
        for (int k = 0; k < states; k++) sum[k] = 0;
        if (batch->visit == SAME_MAJOR)
            add_ket(&index, bra, row_diagonal(&field, tables, bra), x, states, sum);
        for (Walk w = walk_hops(tables, spin, bra); walk_next(&w, &value, &pair);)
            add_ket(&index, bra ^ pair, with_phase(value, single_phase(bra, pair)), x, states, sum);
        for (int k = 0; k < states; k++) sums[2 * t * states + k] = sum[k];
    }
}

bool add_hops(Finder *finder, double *sums) {
    const cdfci_kets *kets = finder->kets;
    uint32_t row = finder->batch.row;
    if (kets->start[row] == kets->end[row]) return true;
    if (!index_row(&finder->index, finder->space, kets, row)) return false;
    if (kets->states == 1)
        add_batch(finder, sums, 1);
    else
        add_batch(finder, sums, kets->states);
    return true;
}
