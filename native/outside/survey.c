/* Reads each row of b outside the support once: for determinants worth adding, and for PT2. */
#include "base/score.h"
#include "base/team.h"
#include "hamiltonian/elements.h"
#include "outside/edges.h"
#include "outside/estimator.h"
#include "outside/picks.h"
#include "outside/row.h"

enum { SAMPLE = 16 };

/* What the block in hand has found. It counts only once the whole block is done. */
typedef struct {
    uint64_t entries, histogram[CDFCI_BINS];
    int last_bin;
    double gain[3 * CDFCI_MAX_STATES + 1];
} Findings;

typedef struct {
    RowBuilder builder;
    cdfci_survey *survey;
    Findings block;
    double row_sums[3 * CDFCI_MAX_STATES]; /* of the sampled row in hand */
    uint64_t entries, histogram[CDFCI_BINS];
    Picks picks;
} Reader;

static void pick(Reader *reader, bits_t partner, int bin) {
    bits_t pair[2] = {reader->builder.lead.string, partner};
    int spin = reader->builder.lead.rank & 1;
    reader->block.histogram[bin]++;
    reader->block.last_bin = MAX(reader->block.last_bin, bin);
    picks_add(&reader->picks, pair[spin], pair[1 - spin], bin);
}

INLINE void read_entries(Reader *reader, int states, int columns) {
    const RowBuilder *builder = &reader->builder;
    const RowTable *table = &builder->table;
    const cdfci_tables *tables = builder->lead.space->tables;
    const cdfci_survey *survey = reader->survey;
    RowField field;
    row_field(&field, tables, builder->lead.rank & 1, builder->lead.string);
    double gain[columns];
    for (int k = 0; k < columns; k++) gain[k] = 0;
    bits_t salt = load_bits((uint64_t[WORDS]){hash_bits(builder->lead.string)});
    for (uint64_t entry = builder->inside + 1; entry <= table->count; entry++) {
        bits_t partner = table->partners[entry];
        const double *b = table->values + entry * columns;
        double weight =
            builder->lead.space->parity && same_bits(partner, builder->lead.string) ? 0.5 : 1;
        double stands_for = 1;
        if (survey->sample) { /* the diagonal costs more than all the rest of an entry */
            double square = 0;
            for (int k = 0; k < states; k++) square += b[k] * b[k];
            bool is_small = score_bin(square) < survey->first_bin;
            if (is_small & (reduce(hash_bits(partner ^ salt), SAMPLE) != 0)) continue;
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
    for (int k = 0; k < columns; k++) reader->block.gain[k] += fmax(-1e6, fmin(gain[k], 1e6));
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
    reader->block.entries += table->count - reader->builder.inside;
    if (reader->survey->seed)
        add_sampled_entries(&reader->builder, reader->survey->energy, reader->row_sums);
    else if (table->columns == 1)
        read_entries(reader, 1, 1);
    else
        read_entries(reader, table->states, table->columns);
    return CDFCI_OK;
}

/* Rows are drawn independently, so their variances add. */
static void close_sampled_row(Reader *reader) {
    for (int k = 0, states = reader->builder.table.states; k < 3 * states; k++) {
        double sum = fmax(-1e6, fmin(reader->row_sums[k], 1e6));
        reader->block.gain[k] += k < states ? sum : sum * sum;
        reader->row_sums[k] = 0;
    }
}

static bool same_lead(Record a, Record b) {
    return same_bits(a.bits, b.bits) && a.major == b.major;
}

static cdfci_status survey_block(Reader *reader, const Record *edges, uint64_t count) {
    for (uint64_t at = 0, end = 0; at < count; at = end) {
        while (end < count && same_lead(edges[at], edges[end])) end++;
        cdfci_status status = survey_row(reader, edges + at, end - at, 0, 0);
        if (status != CDFCI_OK) return status;
        if (reader->survey->seed) close_sampled_row(reader);
    }
    Findings *found = &reader->block;
    cdfci_survey *survey = reader->survey;
    const RowTable *table = &reader->builder.table;
    uint64_t block = edge_block(*edges);
    uint64_t columns = survey->seed ? 3 * table->states + 1 : table->columns;
    if (survey->seed) found->gain[columns - 1] = (double)(found->entries + count);
    for (int bin = survey->first_bin; bin <= found->last_bin; bin++) {
        reader->histogram[bin] += found->histogram[bin];
        found->histogram[bin] = 0;
    }
    for (uint64_t k = 0; k < columns; k++) {
        survey->gain[block * columns + k] = found->gain[k];
        found->gain[k] = 0;
    }
    reader->entries += found->entries;
    found->entries = found->last_bin = survey->due[block] = 0;
    return CDFCI_OK;
}

static uint64_t first_edge_from(const cdfci_edges *edges, uint32_t block) {
    uint64_t low = 0, high = edges->count;
    while (low < high) {
        uint64_t middle = low + (high - low) / 2;
        if (edge_block(edges->records[middle]) < block)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static Reader *new_reader(const cdfci_space *space, const cdfci_sources *c, cdfci_survey *survey,
                          const cdfci_control *control, int *copying, uint64_t memory) {
    Reader *reader = allocate(1, sizeof *reader);
    if (!reader) return NULL;
    RowBuilder *builder = &reader->builder;
    reader->survey = reader->picks.survey = survey;
    reader->picks.copying = copying;
    builder->lead.space = space, builder->lead.c = c, builder->control = control;
    builder->survey = survey, builder->lead.seed = survey->seed;
    int columns = c->states * (survey->seed ? MOMENTS : survey->exact ? 2 : 1);
    row_table_init(&builder->table, c->states, columns, 4 * survey->epsilon, MAX(memory, 1 << 18));
    return reader;
}

static void close_reader(Reader *reader) {
    if (!reader) return;
    picks_hand_over(&reader->picks);
#pragma omp critical
    {
        for (int bin = 0; bin < CDFCI_BINS; bin++)
            reader->survey->histogram[bin] += reader->histogram[bin];
        reader->survey->entries += reader->entries;
    }
    row_table_free(&reader->builder.table);
    release(reader);
}

cdfci_status cdfci_survey_blocks(const cdfci_space *space, const cdfci_sources *c,
                                 const cdfci_edges *edges, cdfci_survey *survey,
                                 cdfci_control *control) {
    int threads = team_size(control, edges->count), copying = 0;
    uint64_t held = edges->count * sizeof(Record);
    uint64_t table_memory = (MAX(survey->memory, held) - held) / threads;
    cdfci_status status = CDFCI_OK;
    control->total = edges->count;
#pragma omp parallel num_threads(threads)
    {
        Reader *reader = new_reader(space, c, survey, control, &copying, table_memory);
        if (!reader) fail(&status, CDFCI_NO_MEMORY);
        /* The least excited leads have the longest rows, and come first. */
#pragma omp for schedule(dynamic)
        for (uint32_t block = 0; block < CDFCI_LEVELS * survey->buckets; block++) {
            if (stopped(&status, control)) continue;
            uint64_t first = first_edge_from(edges, block);
            if (first == edges->count || edge_block(edges->records[first]) != block) continue;
            uint64_t count = first_edge_from(edges, block + 1) - first;
            if (!survey->due[block]) {
                __atomic_add_fetch(&control->done, count, __ATOMIC_RELAXED);
                continue;
            }
            cdfci_status outcome = survey_block(reader, edges->records + first, count);
            if (outcome == CDFCI_OK)
                progress(&status, control, count);
            else
                fail(&status, outcome);
        }
        close_reader(reader);
    }
    return status;
}
