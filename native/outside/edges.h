/* b outside the support is built one leading string at a time, so that its table stays in cache.
   An edge says that a row of c contributes to the determinants that some string leads. */
#ifndef CDFCI_EDGES_H
#define CDFCI_EDGES_H

#include "space/space.h"

/* Sorted. `major` is twice the lead's block plus its spin, `bits` the lead, and `minor` the row. */
struct cdfci_edges {
    Record *records;
    uint64_t count;
};

INLINE uint32_t edge_block(Record edge) { return edge.major / 2; }

INLINE int edge_spin(Record edge) { return edge.major % 2; }

#endif
