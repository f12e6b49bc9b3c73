/* b outside the support is built one leading string at a time, so that its table stays in cache.
   An edge says that a row of c contributes to the determinants that some string leads. */
#ifndef CDFCI_EDGES_H
#define CDFCI_EDGES_H

#include "space/space.h"

/* The edges of the survey's slice, sorted: the leading string's rank and bits, then the row. */
cdfci_status find_edges(const cdfci_space *space, const cdfci_sources *c,
                        const cdfci_survey *survey, const cdfci_control *control, Record **edges,
                        uint64_t *count);

#endif
