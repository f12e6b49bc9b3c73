/* The values in the tables, from the plain integrals. */
#include "base/memory.h"
#include "base/threads.h"
#include "hamiltonian/tables.h"

INLINE uint64_t pair_index(const cdfci_integrals *integrals, int p, int q) {
    if (!integrals->packed) return p * integrals->norb + q;
    return MAX(p, q) * (MAX(p, q) + 1) / 2 + MIN(p, q);
}

/* (pq|rs), with pq of spin `left` and rs of spin `right`. */
INLINE double repulsion(const cdfci_integrals *integrals, int left, int right, int p, int q, int r,
                        int s) {
    uint64_t norb = integrals->norb;
    uint64_t pairs = integrals->packed ? norb * (norb + 1) / 2 : norb * norb;
    uint64_t pq = pair_index(integrals, p, q), rs = pair_index(integrals, r, s);
    double value = integrals->eri[left + right][left > right ? rs * pairs + pq : pq * pairs + rs];
    return left != right && p == s && q == r ? value - integrals->spin_penalty : value;
}

/* What an electron in spin orbital k adds to the one-electron element (p, q) of `spin`. */
static double screening(const cdfci_integrals *integrals, int spin, int p, int q, int k) {
    int other = k / integrals->norb, r = k % integrals->norb;
    double value = repulsion(integrals, spin, other, p, q, r, r);
    return other == spin ? value - repulsion(integrals, spin, spin, p, r, r, q) : value;
}

static double fock(const cdfci_tables *tables, const cdfci_integrals *integrals, int spin, int p,
                   int q) {
    double value = integrals->h1e[spin][p * tables->norb + q];
    for (int other = 0; other < 2; other++)
        EACH_ORBITAL(k, tables->reference[other]) {
            value += screening(integrals, spin, p, q, other * tables->norb + k);
        }
    return value;
}

static void fill_opposite(cdfci_tables *tables, const cdfci_integrals *integrals, int spin, int p,
                          int q) {
    int norb = tables->norb;
    const Layout *layout = &tables->crossed;
    double *row = tables->spin[spin].opposite + layout->row[p * norb + q];
    for (int s = 0; s < norb; s++)
        EACH_ORBITAL(r, completing(tables, p, q, s) & (layout->packed ? below(s) : ~NO_BITS)) {
            row[layout->column[r * norb + s]] = repulsion(integrals, spin, 1 - spin, p, q, r, s);
        }
}

static void fill_same(cdfci_tables *tables, const cdfci_integrals *integrals, int spin, int p,
                      int q, double *direct) {
    int norb = tables->norb;
    double *row = tables->spin[spin].same + tables->paired.row[p * norb + q];
    for (int r = 0; r < norb; r++)
        EACH_ORBITAL(s, completing(tables, p, q, r)) {
            direct[r * norb + s] = repulsion(integrals, spin, spin, p, r, q, s);
        }
    for (int r = 0; r < norb; r++) {
        if (r == p || r == q) continue;
        EACH_ORBITAL(s, completing(tables, p, q, r) & ~(below(r) | bit(p) | bit(q))) {
            row[tables->paired.column[r * norb + s]] =
                with_phase(direct[r * norb + s] - direct[s * norb + r], order_phase(p, q, r, s));
        }
    }
}

static void fill_single(cdfci_tables *tables, const cdfci_integrals *integrals, int spin, int p,
                        int q) {
    int norb = tables->norb, pq = p * norb + q;
    SpinTables *own = &tables->spin[spin];
    double *spectator = own->spectator + pq * 2 * norb, lowest = 0, highest = 0;
    for (int k = 0; k < 2 * norb; k++) {
        bool excitations = k == spin * norb + p || k == spin * norb + q;
        spectator[k] = excitations ? 0 : screening(integrals, spin, p, q, k);
        lowest = MIN(lowest, spectator[k]);
        highest = MAX(highest, spectator[k]);
    }
    own->fock[pq] = fock(tables, integrals, spin, p, q);
    /* A true bound would let every single excitation through; this one covers most. */
    own->single_reach[pq] = own->single_reach[q * norb + p] =
        fabs(own->fock[pq]) + highest - lowest;
}

/* The rows (p, q) of one p all read the same few rows of the integrals. */
static void fill_orbital(cdfci_tables *tables, const cdfci_integrals *integrals, int spin, int p,
                         double *scratch) {
    int norb = tables->norb, j = spin * norb + p;
    tables->field[j] = fock(tables, integrals, spin, p, p);
    for (int k = 0; k < 2 * norb; k++)
        tables->interaction[j * 2 * norb + k] = screening(integrals, spin, p, p, k);
    for (int q = p + 1; q < norb; q++)
        if (tables->irrep[p] == tables->irrep[q]) fill_single(tables, integrals, spin, p, q);
    if (spin == 1 && tables->restricted) return;
    for (int q = 0; q < norb; q++)
        if (has_own_place(&tables->crossed, p, q)) fill_opposite(tables, integrals, spin, p, q);
    for (int q = p + 1; q < norb; q++) fill_same(tables, integrals, spin, p, q, scratch);
}

static bool is_zero(const double *values, uint64_t count) {
    while (count && values[count - 1] == 0) count--;
    return !count;
}

static void find_zeros(cdfci_tables *tables) {
    int norb = tables->norb;
    Zeros *zeros = tables->zeros;
    *zeros = (Zeros){true, true, true};
    for (int spin = 0; spin < 2; spin++) {
        SpinTables *own = &tables->spin[spin];
        zeros->no_opposite &= is_zero(own->opposite, tables->crossed.size);
        zeros->only_hops &= is_zero(own->same, tables->paired.size) &&
                            is_zero(own->spectator, 2ull * norb * norb * norb);
        for (int p = 0; p < norb; p++)
            zeros->no_same_repulsion &=
                is_zero(tables->interaction + (spin * norb + p) * 2 * norb + spin * norb, norb);
        for (int pq = 0, n = 0; pq < norb * norb; pq++) {
            if (own->fock[pq] == 0) continue;
            own->hops.first[n] = (uint8_t)(pq / norb), own->hops.second[n] = (uint8_t)(pq % norb);
            own->hops.value[n++] = own->fock[pq];
        }
    }
}

cdfci_status cdfci_tables_fill(cdfci_tables *tables, const cdfci_integrals *integrals,
                               const cdfci_control *control) {
    int norb = tables->norb;
    cdfci_status status = CDFCI_OK;
#pragma omp parallel num_threads(threads_for(control, norb *norb))
    {
        double *scratch = allocate(norb * norb, sizeof *scratch);
        if (!scratch) fail(&status, CDFCI_NO_MEMORY);
#pragma omp for schedule(dynamic)
        for (int j = 0; j < 2 * norb; j++)
            if (!stopped(&status, control))
                fill_orbital(tables, integrals, j / norb, j % norb, scratch);
        release(scratch);
    }
    find_zeros(tables);
    return status;
}
