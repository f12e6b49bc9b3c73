/* Reads each row of b outside the support once: for determinants worth adding, and for PT2. */
#include "base/score.h"
#include "base/team.h"
#include "hamiltonian/elements.h"
#include "outside/edges.h"
#include "outside/picks.h"
#include "outside/row.h"

enum { SAMPLE = 16 };

/* Rows reach the threads in any order, so their sums are added in fixed point, which is exact. */
typedef __int128 Fixed __attribute__((aligned(8)));
#define FIXED_ONE 0x1p80

typedef struct {
    RowBuilder builder;
    cdfci_survey *survey;
    uint64_t entries, histogram[CDFCI_BINS];
    Fixed gain[2 * CDFCI_MAX_STATES]; /* per column of the table */
    Picks picks;
} Reader;

static void pick(Reader *reader, bits_t partner, int bin) {
    bits_t pair[2] = {reader->builder.lead, partner};
    int spin = reader->builder.rank & 1;
    reader->histogram[bin]++;
    picks_add(&reader->picks, pair[spin], pair[1 - spin], bin);
}

INLINE void read_entries(Reader *reader, int states, int columns) {
    const RowBuilder *builder = &reader->builder;
    const RowTable *table = &builder->table;
    const cdfci_tables *tables = builder->space->tables;
    const cdfci_survey *survey = reader->survey;
    RowField field;
    row_field(&field, tables, builder->rank & 1, builder->lead);
    double gain[columns];
    for (int k = 0; k < columns; k++) gain[k] = 0;
    uint64_t salt = hash_bits(builder->lead);
    for (uint64_t entry = builder->inside + 1; entry <= table->count; entry++) {
        bits_t partner = table->partners[entry];
        const double *b = table->values + entry * columns;
        double weight = builder->space->parity && partner == builder->lead ? 0.5 : 1;
        double stands_for = 1;
        if (survey->sample) { /* the diagonal costs more than all the rest of an entry */
            double square = 0;
            for (int k = 0; k < states; k++) square += b[k] * b[k];
            bool is_small = score_bin(square) < survey->first_bin;
            if (is_small & (reduce(hash_bits(partner ^ (bits_t)salt), SAMPLE) != 0)) continue;
            if (is_small) stands_for = SAMPLE;
        }
        double diagonal = row_diagonal(&field, tables, partner), score = 0;
        for (int k = 0; k < states; k++) {
            double gap = diagonal - survey->energy[k];
            double factor = stands_for * weight / (survey->exact && gap != 0 ? gap : safe_gap(gap));
            gain[k] += factor * b[k] * b[k];
            if (columns > states) gain[states + k] += factor * b[states + k] * b[states + k];
            score += weight * score_of(b[k], gap);
        }
        if (score_bin(score) >= survey->first_bin) pick(reader, partner, score_bin(score));
    }
    for (int k = 0; k < columns; k++)
        reader->gain[k] += (Fixed)(fmax(-1e6, fmin(gain[k], 1e6)) * FIXED_ONE);
    reader->entries += table->count - builder->inside;
}

static cdfci_status survey_row(Reader *reader, const Record *edges, uint64_t count, int depth,
                               uint64_t part) {
    cdfci_status status = build_row(&reader->builder, edges, count, depth, part);
    if (status == CDFCI_FULL) {
        status = survey_row(reader, edges, count, depth + 1, part);
        if (status != CDFCI_OK) return status;
        return survey_row(reader, edges, count, depth + 1, part | 1ull << depth);
    }
    const RowTable *table = &reader->builder.table;
    if (status != CDFCI_OK || table->count == reader->builder.inside) return status;
    if (table->columns == 1)
        read_entries(reader, 1, 1);
    else
        read_entries(reader, table->states, table->columns);
    return CDFCI_OK;
}

static bool same_lead(Record a, Record b) { return a.bits == b.bits && a.major == b.major; }

cdfci_status cdfci_survey_slice(const cdfci_space *space, const cdfci_sources *c,
                                cdfci_survey *survey, const cdfci_control *control) {
    Record *edges;
    uint64_t count;
    cdfci_status status = find_edges(space, c, survey, control, &edges, &count);
    if (status != CDFCI_OK) return status;
    int threads = team_size(control, count), states = c->states, copying = 0;
    uint64_t table_memory = (survey->memory - count * sizeof *edges) / threads;
    Fixed gain[2 * CDFCI_MAX_STATES] = {0};
#pragma omp parallel num_threads(threads)
    {
        Reader *reader = allocate(1, sizeof *reader);
        if (reader) {
            RowBuilder *builder = &reader->builder;
            reader->survey = reader->picks.survey = survey;
            reader->picks.copying = &copying;
            builder->space = space, builder->c = c, builder->control = control;
            builder->epsilon = survey->epsilon;
            row_table_init(&builder->table, states, survey->exact ? 4 * survey->epsilon : -1,
                           MAX(table_memory, 1 << 18));
        } else {
            fail(&status, CDFCI_NO_MEMORY);
        }
        /* A block of edges takes the rows that start in it. The longest rows come first. */
#pragma omp for schedule(dynamic)
        for (uint64_t block = 0; block < count; block += 64)
            for (uint64_t at = block; at < MIN(block + 64, count); at++) {
                if ((at && same_lead(edges[at - 1], edges[at])) || stopped(&status, control))
                    continue;
                uint64_t end = at + 1;
                while (end < count && same_lead(edges[at], edges[end])) end++;
                cdfci_status outcome = survey_row(reader, edges + at, end - at, 0, 0);
                if (outcome != CDFCI_OK) fail(&status, outcome);
            }
        if (reader) {
            picks_hand_over(&reader->picks);
#pragma omp critical
            {
                for (int bin = 0; bin < CDFCI_BINS; bin++)
                    survey->histogram[bin] += reader->histogram[bin];
                for (int k = 0; k < 2 * states; k++) gain[k] += reader->gain[k];
                survey->entries += reader->entries;
            }
            row_table_free(&reader->builder.table);
        }
        release(reader);
    }
    for (int k = 0; k < states; k++) {
        survey->gain[k] += (double)gain[k] / FIXED_ONE;
        survey->coarse[k] += (double)gain[states + k] / FIXED_ONE;
    }
    release(edges);
    return status;
}
