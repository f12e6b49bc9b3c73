/* Where each table lies in the caller's buffer. */
#include "hamiltonian/tables.h"

#include <string.h>

#include "base/memory.h"

static int pair_irrep(const cdfci_tables *tables, int pq) {
    return tables->irrep[pq / tables->norb] ^ tables->irrep[pq % tables->norb];
}

/* Only pairs p != q take part; if `packed`, only those with p < q have places of their own. */
static bool lay_out(Layout *layout, const cdfci_tables *tables, bool packed) {
    int norb = tables->norb, pairs = norb * norb, members[256] = {0};
    layout->packed = packed;
    layout->row = allocate(pairs, sizeof *layout->row);
    layout->column = allocate(pairs, sizeof *layout->column);
    layout->length = allocate(pairs, sizeof *layout->length);
    if (!layout->row || !layout->column || !layout->length) return false;
    for (int pq = 0; pq < pairs; pq++)
        if (has_own_place(layout, pq / norb, pq % norb))
            layout->column[pq] = (uint16_t)members[pair_irrep(tables, pq)]++;
    for (int pq = 0; pq < pairs; pq++) {
        int p = pq / norb, q = pq % norb;
        layout->length[pq] = members[pair_irrep(tables, pq)];
        if (has_own_place(layout, p, q)) {
            layout->row[pq] = layout->size;
            layout->size += layout->length[pq];
        } else {
            layout->row[pq] = layout->row[q * norb + p];
            layout->column[pq] = layout->column[q * norb + p];
        }
    }
    return true;
}

typedef struct {
    char *base; /* NULL when only measuring */
    uint64_t used;
} Carver;

static void *carve(Carver *carver, uint64_t count, size_t size) {
    void *part = carver->base ? carver->base + carver->used : NULL;
    carver->used += (count * size + LANES + 63) / 64 * 64; /* vector loads may overshoot a list */
    return part;
}

static Lists carve_lists(Carver *carver, uint64_t count) {
    Lists lists;
    lists.value = carve(carver, count, sizeof(double));
    lists.first = carve(carver, count, 1);
    lists.second = carve(carver, count, 1);
    return lists;
}

static void carve_tables(cdfci_tables *tables, Carver *carver) {
    uint64_t norb = tables->norb, pairs = norb * norb;
    for (int spin = 0; spin < 2; spin++) {
        SpinTables *own = &tables->spin[spin];
        if (spin == 1 && tables->restricted) {
            *own = tables->spin[0];
        } else {
            own->opposite = carve(carver, tables->crossed.size, sizeof(double));
            own->same = carve(carver, tables->paired.size, sizeof(double));
            own->opposite_lists = carve_lists(carver, tables->crossed.size);
            own->same_lists = carve_lists(carver, tables->paired.size);
            own->opposite_top = carve(carver, pairs, sizeof(double));
            own->same_top = carve(carver, pairs, sizeof(double));
        }
        own->movable = carve_lists(carver, (tables->nelec[spin] + 1) * (pairs - norb) / 2);
        own->fock = carve(carver, pairs, sizeof(double));
        own->spectator = carve(carver, pairs * 2 * norb, sizeof(double));
        own->single_reach = carve(carver, pairs, sizeof(double));
        own->single_list = carve_lists(carver, (pairs - norb) / 2);
        own->hops = carve_lists(carver, (pairs - norb) / 2);
    }
    tables->field = carve(carver, 2 * norb, sizeof(double));
    tables->interaction = carve(carver, 4 * pairs, sizeof(double));
    tables->largest = carve(carver, 2, sizeof(double));
    tables->zeros = carve(carver, 1, sizeof(Zeros));
}

static cdfci_tables *open_tables(const cdfci_integrals *integrals, Carver *carver) {
    cdfci_tables *tables = allocate(1, sizeof *tables);
    if (!tables) return NULL;
    tables->norb = integrals->norb;
    memcpy(tables->irrep, integrals->irrep, integrals->norb);
    for (int p = 0; p < tables->norb; p++) tables->of_irrep[tables->irrep[p]] |= bit(p);
    for (int spin = 0; spin < 2; spin++) {
        tables->nelec[spin] = integrals->nelec[spin];
        tables->reference[spin] = load_bits(integrals->reference[spin]);
    }
    tables->restricted =
        integrals->eri[0] == integrals->eri[1] && integrals->eri[1] == integrals->eri[2];
    int closed_shells = count_bits(tables->reference[0] & tables->reference[1]);
    tables->penalty =
        integrals->spin_penalty * (MIN(tables->nelec[0], tables->nelec[1]) - closed_shells);
    /* The spin penalty is an exchange integral that tells (pq) from (qp). */
    bool packed = integrals->packed && integrals->spin_penalty == 0;
    if (!lay_out(&tables->crossed, tables, packed) || !lay_out(&tables->paired, tables, true)) {
        cdfci_tables_free(tables);
        return NULL;
    }
    carve_tables(tables, carver);
    return tables;
}

uint64_t cdfci_tables_bytes(const cdfci_integrals *integrals) {
    Carver carver = {NULL, 0};
    cdfci_tables_free(open_tables(integrals, &carver));
    return carver.used;
}

cdfci_tables *cdfci_tables_open(const cdfci_integrals *integrals, void *buffer) {
    return open_tables(integrals, &(Carver){buffer, 0});
}

void cdfci_tables_free(cdfci_tables *tables) {
    if (!tables) return;
    const Layout *layouts[] = {&tables->crossed, &tables->paired};
    for (int i = 0; i < 2; i++) {
        release(layouts[i]->row);
        release(layouts[i]->column);
        release(layouts[i]->length);
    }
    release(tables);
}

double cdfci_tables_largest(const cdfci_tables *tables) { return tables->largest[0]; }

int cdfci_tables_move_both_spins(const cdfci_tables *tables) { return !tables->zeros->no_opposite; }

uint64_t longest_column(const cdfci_tables *tables) {
    uint64_t singles[2], total = 1;
    for (int spin = 0; spin < 2; spin++) {
        int64_t full = tables->nelec[spin], empty = tables->norb - full;
        singles[spin] = full * empty;
        total += singles[spin] + full * (full - 1) / 2 * (empty * (empty - 1) / 2);
    }
    return total + singles[0] * singles[1];
}
