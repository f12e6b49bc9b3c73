/* The determinants that one thread has selected, on their way into the survey's arrays. */
#ifndef CDFCI_PICKS_H
#define CDFCI_PICKS_H

#include "base/bits.h"
#include "cdfci.h"

enum { PICK_ROOM = 512 };

typedef struct {
    cdfci_survey *survey;
    int *copying;       /* shared: how many threads are writing to the survey's arrays */
    int first_kept_bin; /* the survey's, when this thread last saw it */
    uint32_t count;
    uint64_t keys[PICK_ROOM * KEY_WORDS];
    uint16_t bins[PICK_ROOM];
} Picks;

void picks_hand_over(Picks *picks);

INLINE void picks_add(Picks *picks, bits_t alpha, bits_t beta, int bin) {
    store_key(picks->keys + picks->count * KEY_WORDS, alpha, beta);
    picks->bins[picks->count] = (uint16_t)bin;
    picks->count += bin >= picks->first_kept_bin;
    if (picks->count == PICK_ROOM) picks_hand_over(picks);
}

#endif
