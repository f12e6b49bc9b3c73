/* The values in the tables, from the plain integrals. */
#include "base/magnitude.h"
#include "base/memory.h"
#include "base/team.h"
#include "hamiltonian/tables.h"

static uint64_t pair_index(const cdfci_integrals *integrals, int p, int q) {
    if (!integrals->folded) return p * integrals->norb + q;
    return MAX(p, q) * (MAX(p, q) + 1) / 2 + MIN(p, q);
}

/* (pq|rs), with pq of spin `left` and rs of spin `right`. */
static double repulsion(const cdfci_integrals *integrals, int left, int right, int p, int q, int r,
                        int s) {
    uint64_t norb = integrals->norb;
    uint64_t pairs = integrals->folded ? norb * (norb + 1) / 2 : norb * norb;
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
            value += screening(integrals, spin, p, q, other * tables->norb + (int)k);
        }
    return value;
}

/* A list in the making: values by pair, and the pairs to be sorted. */
typedef struct {
    double *value;
    Ranked *order;
    int count;
} Draft;

static void draft_add(Draft *draft, int rs, double value) {
    if (value == 0) return;
    draft->value[rs] = value;
    draft->order[draft->count++] = ranked(value, rs);
}

/* Writes the list out from `start`, and returns its largest magnitude. */
static double draft_finish(Draft *draft, const Lists *lists, uint64_t start, int norb) {
    sort_by_magnitude(draft->order, draft->count);
    for (int i = 0; i < draft->count; i++) {
        uint32_t rs = draft->order[i].item;
        lists->value[start + i] = draft->value[rs];
        lists->first[start + i] = (uint8_t)(rs / norb);
        lists->second[start + i] = (uint8_t)(rs % norb);
    }
    double top = draft->count ? fabs(lists->value[start]) : 0;
    draft->count = 0;
    return top;
}

static void fill_opposite(cdfci_tables *tables, const cdfci_integrals *integrals, int spin, int p,
                          int q, Draft *draft) {
    int norb = tables->norb, irrep = tables->irrep[p] ^ tables->irrep[q];
    const Layout *layout = &tables->crossed;
    SpinTables *own = &tables->spin[spin];
    uint64_t row = layout->row[p * norb + q];
    bool shared = row == layout->row[q * norb + p];
    if (p == q || (shared && p > q)) return;
    for (int r = 0; r < norb; r++)
        for (int s = 0; s < norb; s++) {
            if (r == s || (tables->irrep[r] ^ tables->irrep[s]) != irrep) continue;
            double value = repulsion(integrals, spin, 1 - spin, p, q, r, s);
            own->opposite[row + layout->column[r * norb + s]] = value;
            draft_add(draft, r * norb + s, value);
        }
    own->opposite_top[p * norb + q] = draft_finish(draft, &own->opposite_lists, row, norb);
    if (shared) own->opposite_top[q * norb + p] = own->opposite_top[p * norb + q];
}

static void fill_same(cdfci_tables *tables, const cdfci_integrals *integrals, int spin, int p,
                      int q, Draft *draft) {
    int norb = tables->norb, irrep = tables->irrep[p] ^ tables->irrep[q];
    SpinTables *own = &tables->spin[spin];
    uint64_t row = tables->paired.row[p * norb + q];
    for (int r = 0; r < norb; r++)
        for (int s = r + 1; s < norb; s++) {
            if ((tables->irrep[r] ^ tables->irrep[s]) != irrep) continue;
            if (r == p || r == q || s == p || s == q) continue;
            double value = repulsion(integrals, spin, spin, p, r, q, s) -
                           repulsion(integrals, spin, spin, p, s, q, r);
            own->same[row + tables->paired.column[r * norb + s]] = value;
            draft_add(draft, r * norb + s, value);
        }
    own->same_top[p * norb + q] = draft_finish(draft, &own->same_lists, row, norb);
}

/* The pair's largest move whose lowest orbital within the reference is `into`, or that has none. */
static double largest_move(const cdfci_tables *tables, int spin, int pq, bits_t into) {
    const Lists *lists = &tables->spin[spin].same_lists;
    uint64_t start = tables->paired.row[pq];
    for (uint64_t i = start; i < start + tables->paired.length[pq] && lists->value[i] != 0; i++) {
        bits_t filled = (bit(lists->first[i]) | bit(lists->second[i])) & tables->reference[spin];
        /* The list is sorted in single precision. */
        if ((filled & -filled) == into) return fabs(lists->value[i]) * (1 + 0x1p-21);
    }
    return 0;
}

static void fill_movable(cdfci_tables *tables, int spin, int list, Draft *draft) {
    int norb = tables->norb;
    bits_t left = tables->reference[spin];
    for (int n = 0; n < list; n++) left = without_lowest(left);
    bits_t into = left & -left;
    for (int p = 0; p < norb; p++)
        for (int q = p + 1; q < norb; q++)
            if (!((bit(p) | bit(q)) & into))
                draft_add(draft, p * norb + q, largest_move(tables, spin, p * norb + q, into));
    draft_finish(draft, &tables->spin[spin].movable, (uint64_t)list * norb * (norb - 1) / 2, norb);
}

static void fill_single(cdfci_tables *tables, const cdfci_integrals *integrals, int spin, int p,
                        int q) {
    int norb = tables->norb, pq = p * norb + q;
    SpinTables *own = &tables->spin[spin];
    double *spectator = own->spectator + pq * 2 * norb, lowest = 0, highest = 0;
    for (int k = 0; k < 2 * norb; k++) {
        bool moves = k == spin * norb + p || k == spin * norb + q;
        spectator[k] = moves ? 0 : screening(integrals, spin, p, q, k);
        lowest = fmin(lowest, spectator[k]);
        highest = fmax(highest, spectator[k]);
    }
    own->fock[pq] = fock(tables, integrals, spin, p, q);
    /* A true bound would let every single excitation through; this one covers most. */
    own->single_reach[pq] = fabs(own->fock[pq]) + highest - lowest;
}

static void fill_summaries(cdfci_tables *tables, const cdfci_integrals *integrals, Draft *draft) {
    int norb = tables->norb;
    for (int j = 0; j < 2 * norb; j++) {
        tables->field[j] = fock(tables, integrals, j / norb, j % norb, j % norb);
        for (int k = 0; k < 2 * norb; k++)
            tables->interaction[j * 2 * norb + k] =
                screening(integrals, j / norb, j % norb, j % norb, k);
    }
    for (int spin = 0; spin < 2; spin++) {
        SpinTables *own = &tables->spin[spin];
        for (int pq = 0; pq < norb * norb; pq++) {
            draft_add(draft, pq, own->single_reach[pq]);
            tables->largest[0] = fmax(tables->largest[0], own->opposite_top[pq]);
            tables->largest[1] = fmax(tables->largest[1], own->same_top[pq]);
        }
        double single = draft_finish(draft, &own->single_list, 0, norb);
        tables->largest[0] = fmax(tables->largest[0], fmax(single, tables->largest[1]));
    }
}

cdfci_status cdfci_tables_fill(cdfci_tables *tables, const cdfci_integrals *integrals,
                               const cdfci_control *control) {
    int norb = tables->norb;
    cdfci_status status = CDFCI_OK;
#pragma omp parallel num_threads(team_size(control, norb *norb))
    {
        Draft draft = {allocate(norb * norb, sizeof(double)),
                       allocate(2 * norb * norb, sizeof(Ranked)), 0};
        if (!draft.value || !draft.order) fail(&status, CDFCI_NO_MEMORY);
#pragma omp for collapse(2) schedule(dynamic, 8)
        for (int spin = 0; spin < 2; spin++)
            for (int pq = 0; pq < norb * norb; pq++) {
                int p = pq / norb, q = pq % norb;
                if (stopped(&status, control)) continue;
                if (p != q && tables->irrep[p] == tables->irrep[q])
                    fill_single(tables, integrals, spin, p, q);
                if (spin == 1 && tables->restricted) continue;
                fill_opposite(tables, integrals, spin, p, q, &draft);
                if (p < q) fill_same(tables, integrals, spin, p, q, &draft);
            }
        for (int spin = 0; spin < 2; spin++) {
#pragma omp for schedule(dynamic) nowait
            for (int list = 0; list <= tables->nelec[spin]; list++)
                if (!stopped(&status, control)) fill_movable(tables, spin, list, &draft);
        }
#pragma omp single
        if (status == CDFCI_OK) fill_summaries(tables, integrals, &draft);
        release(draft.value);
        release(draft.order);
    }
    return status;
}
