/* The tables' rows again, sorted by magnitude, for the searches that stop at a floor. */
#include "base/magnitude.h"
#include "base/memory.h"
#include "base/threads.h"
#include "hamiltonian/tables.h"

/* A list in the making: the values, and their places and pairs to be sorted. */
typedef struct {
    double *value;
    Ranked *order;
    int count;
} Draft;

INLINE void draft_add(Draft *draft, int r, int s, double value) {
    draft->value[draft->count] = value;
    draft->order[draft->count] = ranked(value, (uint32_t)draft->count << 16 | r << 8 | s);
    draft->count += value != 0;
}

/* Writes the list out from `start`, and returns its largest magnitude. */
static double draft_finish(Draft *draft, const Lists *lists, uint64_t start) {
    sort_by_key(draft->order, draft->count);
    for (int i = 0; i < draft->count; i++) {
        uint32_t item = draft->order[i].item;
        lists->value[start + i] = draft->value[item >> 16];
        lists->first[start + i] = (uint8_t)(item >> 8);
        lists->second[start + i] = (uint8_t)item;
    }
    double top = draft->count ? fabs(lists->value[start]) : 0;
    draft->count = 0;
    return top;
}

static void list_opposite(cdfci_tables *tables, int spin, int p, int q, Draft *draft) {
    int norb = tables->norb;
    const Layout *layout = &tables->crossed;
    SpinTables *own = &tables->spin[spin];
    uint64_t row = layout->row[p * norb + q];
    for (int r = 0; r < norb; r++)
        EACH_ORBITAL(s, completing(tables, p, q, r) & ~(layout->packed ? below(r) : NO_BITS)) {
            draft_add(draft, r, s, own->opposite[row + layout->column[r * norb + s]]);
        }
    own->opposite_top[p * norb + q] = draft_finish(draft, &own->opposite_lists, row);
    if (layout->packed) own->opposite_top[q * norb + p] = own->opposite_top[p * norb + q];
}

static void list_same(cdfci_tables *tables, int spin, int p, int q, Draft *draft) {
    int norb = tables->norb;
    SpinTables *own = &tables->spin[spin];
    uint64_t row = tables->paired.row[p * norb + q];
    for (int r = 0; r < norb; r++)
        EACH_ORBITAL(s, completing(tables, p, q, r) & ~below(r)) {
            double value = own->same[row + tables->paired.column[r * norb + s]];
            draft_add(draft, r, s, with_phase(value, order_phase(p, q, r, s)));
        }
    own->same_top[p * norb + q] = draft_finish(draft, &own->same_lists, row);
}

/* The pair's largest excitation whose lowest orbital within the reference is `into`, or that has
   none. */
static double largest_excitation(const cdfci_tables *tables, int spin, int pq, bits_t into) {
    const Lists *lists = &tables->spin[spin].same_lists;
    uint64_t start = tables->paired.row[pq];
    for (uint64_t i = start; i < start + tables->paired.length[pq] && lists->value[i] != 0; i++) {
        bits_t filled = (bit(lists->first[i]) | bit(lists->second[i])) & tables->reference[spin];
        /* The list is sorted in single precision. */
        if (same_bits(only_lowest(filled), into)) return fabs(lists->value[i]) * (1 + 0x1p-21);
    }
    return 0;
}

static void list_movable(cdfci_tables *tables, int spin, int list, Draft *draft) {
    int norb = tables->norb;
    bits_t left = tables->reference[spin];
    for (int n = 0; n < list; n++) left = without_lowest(left);
    bits_t into = only_lowest(left);
    for (int p = 0; p < norb; p++)
        for (int q = p + 1; q < norb; q++)
            if (!any_bit((bit(p) | bit(q)) & into))
                draft_add(draft, p, q, largest_excitation(tables, spin, p * norb + q, into));
    draft_finish(draft, &tables->spin[spin].movable, (uint64_t)list * norb * (norb - 1) / 2);
}

static void list_singles(cdfci_tables *tables, int spin, Draft *draft) {
    int norb = tables->norb;
    SpinTables *own = &tables->spin[spin];
    for (int pq = 0; pq < norb * norb; pq++) {
        if (pq / norb < pq % norb) draft_add(draft, pq / norb, pq % norb, own->single_reach[pq]);
        tables->largest[0] = fmax(tables->largest[0], own->opposite_top[pq]);
        tables->largest[1] = fmax(tables->largest[1], own->same_top[pq]);
    }
    double single = draft_finish(draft, &own->single_list, 0);
    tables->largest[0] = fmax(tables->largest[0], fmax(single, tables->largest[1]));
}

cdfci_status cdfci_tables_sort(cdfci_tables *tables, const cdfci_control *control) {
    int norb = tables->norb, spins = tables->restricted ? 1 : 2;
    cdfci_status status = CDFCI_OK;
#pragma omp parallel num_threads(threads_for(control, norb *norb))
    {
        Draft draft = {allocate(norb * norb, sizeof(double)),
                       allocate(2 * norb * norb, sizeof(Ranked)), 0};
        if (!draft.value || !draft.order) fail(&status, CDFCI_NO_MEMORY);
#pragma omp for collapse(2) schedule(dynamic, CDFCI_WIDTH / 2)
        for (int spin = 0; spin < spins; spin++)
            for (int pq = 0; pq < norb * norb; pq++) {
                int p = pq / norb, q = pq % norb;
                if (stopped(&status, control)) continue;
                if (has_own_place(&tables->crossed, p, q))
                    list_opposite(tables, spin, p, q, &draft);
                if (p < q) list_same(tables, spin, p, q, &draft);
            }
        for (int spin = 0; spin < 2; spin++) {
#pragma omp for schedule(dynamic) nowait
            for (int list = 0; list <= tables->nelec[spin]; list++)
                if (!stopped(&status, control)) list_movable(tables, spin, list, &draft);
        }
#pragma omp single
        for (int spin = 0; spin < 2 && !stopped(&status, control); spin++)
            list_singles(tables, spin, &draft);
        release(draft.value);
        release(draft.order);
    }
    return status;
}
