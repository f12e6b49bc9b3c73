/* The reduced density matrix of every pair of orbitals, from plain determinants. */
#include "base/memory.h"
#include "base/threads.h"

typedef struct {
    cdfci_plain_vector vector;
    uint64_t *slots, size; /* one more than a row, or 0 */
} Index;

INLINE uint64_t first_slot(const Index *index, const bits_t strings[2]) {
    return reduce(mix(hash_bits(strings[0]) + 3 * hash_bits(strings[1])), index->size);
}

INLINE void load_strings(const Index *index, uint64_t row, bits_t strings[2]) {
    for (int spin = 0; spin < 2; spin++)
        strings[spin] = load_bits(index->vector.keys + row * KEY_WORDS + spin * WORDS);
}

static void enter(Index *index, uint64_t row) {
    bits_t strings[2];
    load_strings(index, row, strings);
    for (uint64_t at = first_slot(index, strings), empty = 0;;
         at = (at + 1) % index->size, empty = 0)
        if (__atomic_compare_exchange_n(index->slots + at, &empty, row + 1, false, __ATOMIC_RELAXED,
                                        __ATOMIC_RELAXED))
            return;
}

static double coefficient(const Index *index, const bits_t strings[2]) {
    for (uint64_t at = first_slot(index, strings); index->slots[at]; at = (at + 1) % index->size) {
        bits_t found[2];
        load_strings(index, index->slots[at] - 1, found);
        if (same_bits(found[0], strings[0]) && same_bits(found[1], strings[1]))
            return index->vector.c[index->slots[at] - 1];
    }
    return 0;
}

INLINE int state_of(const bits_t strings[2], int p) {
    return holds(strings[0], p) + 2 * holds(strings[1], p);
}

static void add_determinant(const Index *index, uint64_t row, int norb, double *out) {
    bits_t strings[2];
    load_strings(index, row, strings);
    double c = index->vector.c[row];
    EACH_ORBITAL(p, strings[0] | strings[1])
        EACH_ORBITAL(q, strings[0] | strings[1])
            out[(p * norb + q) * CDFCI_PAIR_SUMS + 4 * state_of(strings, p) +
                state_of(strings, q)] += c * c;
    for (int spin = 0; spin < 2; spin++)
        EACH_ORBITAL(p, strings[spin])
            for (int q = p + 1; q < norb; q++) {
                if (holds(strings[spin], q)) continue;
                bits_t pair = bit(p) | bit(q), excited[2] = {strings[0], strings[1]},
                       other = strings[!spin];
                double *sums = out + (p * norb + q) * CDFCI_PAIR_SUMS;
                double term = with_phase(c, single_phase(strings[spin], pair));
                excited[spin] ^= pair;
                sums[16 + 4 * spin + holds(other, p) + 2 * holds(other, q)] +=
                    term * coefficient(index, excited);
                if (spin || holds(other, p) == holds(other, q)) continue;
                excited[1] ^= pair;
                sums[24 + holds(other, q)] +=
                    with_phase(term, single_phase(other, pair)) * coefficient(index, excited);
            }
}

cdfci_status cdfci_orbital_pairs(cdfci_plain_vector vector, int norb, double *out,
                                 const cdfci_control *control) {
    cdfci_status status = CDFCI_OK;
    uint64_t elements = (uint64_t)norb * norb * CDFCI_PAIR_SUMS;
    Index index = {vector, allocate(2 * vector.count + 1, sizeof(uint64_t)), 2 * vector.count + 1};
    if (!index.slots) return CDFCI_NO_MEMORY;
#pragma omp parallel num_threads(threads_for(control, vector.count))
    {
        double *own = allocate(elements, sizeof *own);
        if (!own) fail(&status, CDFCI_NO_MEMORY);
#pragma omp for
        for (uint64_t row = 0; row < vector.count; row++) enter(&index, row);
#pragma omp for schedule(dynamic, 256)
        for (uint64_t row = 0; row < vector.count; row++)
            if (!stopped(&status, control)) add_determinant(&index, row, norb, own);
#pragma omp critical
        for (uint64_t at = 0; own && at < elements; at++) out[at] += own[at];
        release(own);
    }
    release(index.slots);
    return status;
}
