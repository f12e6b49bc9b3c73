/* b outside the support is built one leading string at a time, so that its table stays in cache.
   An edge says that a run of c contributes to the determinants that some string leads. */
#ifndef CDFCI_EDGES_H
#define CDFCI_EDGES_H

#include "space/space.h"

/* Sorted. `major` is twice the lead's block plus its spin, `bits` the lead, and `minor` the run. */
struct cdfci_edges {
    Record *records;
    uint64_t count;
};

/* In the place of a run: the lead's own determinants, which a relay has to pass on too. */
#define SUPPORT UINT32_MAX

INLINE uint64_t first_of_block(const Record *records, uint64_t count, uint32_t block) {
    return records_before(records, count, (Record){NO_BITS, 2 * block, 0});
}

INLINE bool same_lead(Record a, Record b) {
    return same_bits(a.bits, b.bits) && a.major == b.major;
}

INLINE uint32_t edge_block(Record edge) { return edge.major / 2; }

INLINE int edge_spin(Record edge) { return edge.major % 2; }

#endif
