/* Reads each row of b outside the support once: for determinants worth adding, and for PT2. */
#ifndef CDFCI_READER_H
#define CDFCI_READER_H

#include "outside/picks.h"
#include "outside/row.h"

/* What the block in hand has found. It counts only once the whole block is done. */
typedef struct {
    uint64_t entries, histogram[CDFCI_BINS];
    int last_bin;
    double gain[3 * CDFCI_MAX_STATES + 1];
} Findings;

/* One thread's. */
typedef struct {
    RowBuilder builder; /* first, so that it leads to the rest */
    RowMaker *make_row;
    cdfci_survey *survey;
    Findings block;
    uint64_t entries, histogram[CDFCI_BINS];
    Picks picks;
    const uint64_t *mail; /* of a relay */
} Reader;

INLINE int gain_columns(const cdfci_survey *survey, int states) {
    return survey->seed ? 3 * states + 1 : survey->exact ? 2 * states : states;
}

/* `copying` is a counter that the threads share, and `memory` is for this one's table. */
Reader *new_reader(const cdfci_space *space, int states, cdfci_survey *survey, RowMaker *make_row,
                   const cdfci_control *control, int *copying, uint64_t memory);

/* The rows that these sorted records make, or one part of each. */
cdfci_status read_block(Reader *reader, const Record *records, uint64_t count, int depth,
                        uint64_t part, double *gain);

/* Adds its findings to the survey's, and frees it. */
void close_reader(Reader *reader);

#endif
