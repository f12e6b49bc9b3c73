/* Builds b on the determinants that one string leads, from the edges that end there. */
#ifndef CDFCI_ROW_H
#define CDFCI_ROW_H

#include "outside/row_table.h"
#include "space/space.h"

enum { TERM_ROOM = 1024 };

typedef struct {
    const cdfci_space *space;
    const cdfci_sources *c;
    const cdfci_control *control;
    double epsilon;
    RowTable table;
    uint64_t inside; /* the table's first entries are the support's own */

    /* The row being built. */
    bits_t lead;
    int rank;
    int depth; /* only partners whose hash ends in the `depth` bits of `part` are kept */
    uint64_t part;
    cdfci_status status;
    uint32_t count;
    Term terms[TERM_ROOM + CDFCI_WIDTH * CDFCI_WIDTH];
} RowBuilder;

/* CDFCI_FULL asks for the row in two parts, at one more depth. */
cdfci_status build_row(RowBuilder *builder, const Record *edges, uint64_t count, int depth,
                       uint64_t part);

#endif
