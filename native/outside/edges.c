#include "outside/edges.h"

#include <omp.h>

#include "base/team.h"
#include "hamiltonian/walk.h"

enum { LEVELS = CDFCI_WIDTH / 2 + 2 };

typedef struct {
    const cdfci_tables *tables;
    const cdfci_survey *survey;
    const uint8_t *chosen;
    Pile *pile;
    uint32_t row;
    int spin;
    bool failed;
    /* Only a partner that is excited at least as far can follow a lead, so the largest |c| with a
       partner from each level on decides which leads a row reaches. */
    double reach[LEVELS];
} Row;

INLINE double reach_from(const Row *row, int level) { return row->reach[MAX(level, 0)]; }

/* `size` bounds the element, and `rise` how far it can excite the partner. */
INLINE void consider(Row *row, bits_t lead, double size, int rise) {
    int rank = string_rank(row->tables, row->spin, lead);
    if (!(size * reach_from(row, rank / 2 - rise) > row->survey->epsilon)) return;
    uint32_t buckets = row->survey->buckets;
    uint32_t block = MIN(rank / 2, CDFCI_LEVELS - 1) * buckets + reduce(hash_bits(lead), buckets);
    if (row->chosen[block] &&
        !pile_push(row->pile, (Record){lead, 2 * block + row->spin, row->row}))
        row->failed = true;
}

static void add_edges(Row *row, const cdfci_space *space, const cdfci_sources *c) {
    const cdfci_tables *tables = row->tables;
    const Strings *strings = &space->strings;
    for (int level = 0; level < LEVELS; level++) row->reach[level] = 0;
    for (uint64_t i = c->start[row->row]; i < c->start[row->row + 1]; i++) {
        double *reach = &row->reach[strings->rank[c->partner[i]] / 2];
        *reach = MAX(*reach, largest_magnitude(c->value + i * c->states, c->states));
    }
    for (int level = LEVELS - 1; level; level--)
        row->reach[level - 1] = MAX(row->reach[level - 1], row->reach[level]);

    bits_t string = strings->bits[row->row], particles;
    const SpinTables *own = &tables->spin[row->spin];
    int norb = tables->norb, level = strings->rank[row->row] / 2;
    double epsilon = row->survey->epsilon, value;
    consider(row, string, tables->largest[0], 2);
    if (!(tables->largest[0] * reach_from(row, level - 2) > epsilon)) return;

    bits_t reference = tables->reference[row->spin], with[CDFCI_WIDTH];
    bits_t empty = ~string & (below(norb - 1) | bit(norb - 1));
    EACH_ORBITAL(p, string) {
        bool may_rise =
            tables->largest[0] * reach_from(row, level - !holds(reference, p)) > epsilon;
        EACH_ORBITAL(q, may_rise ? empty : empty & reference) {
            int pq = p * norb + q;
            consider(row, string ^ bit(p) ^ bit(q),
                     MAX(own->opposite_top[pq], own->single_reach[pq]), 1);
        }
    }
    double lowest_floor = epsilon / reach_from(row, level - 2);
    EACH_ORBITAL(p, movable_pairs(tables, row->spin, string, lowest_floor, with)) {
        EACH_ORBITAL(q, with[p]) {
            bits_t holes = bit(p) | bit(q);
            double reach = reach_from(row, level - count_bits(holes & ~reference));
            if (!reach) continue;
            Walk walk = walk_doubles(tables, row->spin, p * norb + q, string, epsilon / reach);
            while (walk_next(&walk, &value, &particles))
                consider(row, string ^ holes ^ particles, fabs(value), 0);
        }
    }
}

cdfci_status cdfci_edges_find(const cdfci_space *space, const cdfci_sources *c,
                              const cdfci_survey *survey, const uint8_t *chosen,
                              cdfci_edges **edges, const cdfci_control *control) {
    int threads = team_size(control, space->size);
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return CDFCI_NO_MEMORY;
    /* Sorting holds them twice, and a growing pile is copied. */
    uint64_t room = survey->memory / (3 * sizeof(Record)), total = 0;
    cdfci_status status = CDFCI_OK;
#pragma omp parallel for schedule(dynamic, 16) num_threads(threads)
    for (uint32_t id = 0; id < space->strings.count; id++) {
        if (c->start[id] == c->start[id + 1] || stopped(&status, control)) continue;
        Row row = {.tables = space->tables,
                   .survey = survey,
                   .chosen = chosen,
                   .pile = &piles[omp_get_thread_num()],
                   .row = id,
                   .spin = string_spin(&space->strings, id)};
        uint64_t before = row.pile->count;
        add_edges(&row, space, c);
        uint64_t added = row.pile->count - before;
        if (row.failed) fail(&status, CDFCI_NO_MEMORY);
        if (added && __atomic_add_fetch(&total, added, __ATOMIC_RELAXED) > room)
            fail(&status, CDFCI_FULL);
    }
    if (status == CDFCI_OK && !(*edges = allocate(1, sizeof **edges))) status = CDFCI_NO_MEMORY;
    if (status != CDFCI_OK) {
        release_piles(piles, threads);
        return status;
    }
    if (((*edges)->records = sort_piles(piles, threads, &(*edges)->count))) return CDFCI_OK;
    release(*edges);
    return CDFCI_NO_MEMORY;
}

void cdfci_edges_free(cdfci_edges *edges) {
    release(edges->records);
    release(edges);
}
