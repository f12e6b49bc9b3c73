/* Builds b on the determinants that one string leads, from the edges that end there. */
#ifndef CDFCI_ROW_H
#define CDFCI_ROW_H

#include "outside/entries.h"
#include "outside/row_table.h"

enum { TERM_ROOM = 1024 };

typedef struct {
    const cdfci_survey *survey;
    const cdfci_control *control;
    RowTable table;
    uint64_t inside; /* the table's first entries are the support's own */

    /* The row being built. */
    Lead lead;
    int depth; /* only partners whose hash ends in the `depth` bits of `part` are kept */
    uint64_t part;
    cdfci_status status;
    uint32_t count;
    Term terms[TERM_ROOM + CDFCI_WIDTH * CDFCI_WIDTH];
    float chances[TERM_ROOM + CDFCI_WIDTH * CDFCI_WIDTH]; /* of sampled terms */
} RowBuilder;

/* CDFCI_FULL asks for the row in two parts, at one more depth. */
cdfci_status build_row(RowBuilder *builder, const Record *edges, uint64_t count, int depth,
                       uint64_t part);

#endif
