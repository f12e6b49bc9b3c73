/* The words in which a relay passes terms on.

   Mail is a row of bags, one from each thread of each sender: a word with the bag's length, and
   then letters. A letter is a heading and the terms of one lead. A term is its partner, its value
   for each state and, in a sample, its chance. */
#ifndef CDFCI_MAIL_H
#define CDFCI_MAIL_H

#include "base/bits.h"
#include "cdfci.h"

typedef struct __attribute__((may_alias)) {
    uint64_t lead[WORDS];
    uint32_t block_and_spin; /* as in an edge */
    uint32_t order;          /* 0 for the support, else 1 + the first run that gave these terms */
    uint64_t terms;
} Heading;

enum { HEADING_WORDS = sizeof(Heading) / sizeof(uint64_t) };

INLINE uint64_t term_words(const cdfci_survey *survey, int states) {
    return WORDS + states + (survey->seed != 0);
}

#endif
