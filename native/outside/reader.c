#include "outside/reader.h"

#include "base/score.h"
#include "hamiltonian/elements.h"
#include "outside/edges.h"
#include "outside/estimator.h"

enum { SAMPLE = 16 };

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

static cdfci_status survey_row(Reader *reader, const Record *records, uint64_t count, int depth,
                               uint64_t part) {
    cdfci_status status = reader->make_row(&reader->builder, records, count, depth, part);
    if (status == CDFCI_FULL) {
        status = survey_row(reader, records, count, depth + 1, part);
        if (status != CDFCI_OK) return status;
        return survey_row(reader, records, count, depth + 1, part | 1ull << depth);
    }
    const RowTable *table = &reader->builder.table;
    if (status != CDFCI_OK || table->count == reader->builder.inside) return status;
    reader->block.entries += table->count - reader->builder.inside;
    if (reader->survey->seed)
        add_sampled_entries(&reader->builder, reader->survey->energy, reader->block.gain);
    else if (table->columns == 1)
        read_entries(reader, 1, 1);
    else
        read_entries(reader, table->states, table->columns);
    return CDFCI_OK;
}

cdfci_status read_block(Reader *reader, const Record *records, uint64_t count, int depth,
                        uint64_t part, double *gain) {
    for (uint64_t at = 0, end = 0; at < count; at = end) {
        while (end < count && same_lead(records[at], records[end])) end++;
        cdfci_status status = survey_row(reader, records + at, end - at, depth, part);
        if (status != CDFCI_OK) return status;
    }
    Findings *found = &reader->block;
    const cdfci_survey *survey = reader->survey;
    int columns = gain_columns(survey, reader->builder.table.states);
    for (int bin = survey->first_bin; bin <= found->last_bin; bin++) {
        reader->histogram[bin] += found->histogram[bin];
        found->histogram[bin] = 0;
    }
    for (int k = 0; k < columns; k++) {
        gain[k] = fmax(-1e6, fmin(found->gain[k], 1e6));
        found->gain[k] = 0;
    }
    if (survey->seed) gain[columns - 1] = (double)found->entries;
    reader->entries += found->entries;
    found->entries = found->last_bin = 0;
    return CDFCI_OK;
}

Reader *new_reader(const cdfci_space *space, int states, cdfci_survey *survey, RowMaker *make_row,
                   const cdfci_control *control, int *copying, uint64_t memory) {
    Reader *reader = allocate(1, sizeof *reader);
    if (!reader) return NULL;
    RowBuilder *builder = &reader->builder;
    reader->survey = reader->picks.survey = survey;
    reader->picks.copying = copying;
    reader->make_row = make_row;
    builder->lead.space = space, builder->control = control;
    builder->survey = survey, builder->lead.seed = survey->seed;
    int columns = states * (survey->seed ? MOMENTS : survey->exact ? 2 : 1);
    row_table_init(&builder->table, states, columns, 4 * survey->epsilon, MAX(memory, 1 << 18));
    return reader;
}

void close_reader(Reader *reader) {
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
