/* Zeroed memory that goes back to the system when freed, so that a budget can bound the process. */
#ifndef CDFCI_MEMORY_H
#define CDFCI_MEMORY_H

#include "base/bits.h"

/* Large blocks stay untouched, so the thread that first writes a page places it. */
void *allocate(size_t count, size_t size);
void release(void *block);

/* Says that a block's bytes up to `end` will not be used again. It has been said up to `begin`. */
void release_front(void *block, size_t begin, size_t end);

typedef struct {
    void *data;
    size_t bytes;
} Buffer;

/* Makes room for `bytes`, keeping the first `kept`. */
bool buffer_grow(Buffer *buffer, size_t bytes, size_t kept);

INLINE bool buffer_reserve(Buffer *buffer, size_t bytes, size_t kept) {
    return (buffer->data && bytes <= buffer->bytes) || buffer_grow(buffer, bytes, kept);
}

/* The largest prime up to `limit`, which is at least 2. */
uint64_t prime_below(uint64_t limit);

/* Replaces count[0..n) by where each part starts, and count[n] by the total, which it returns. */
uint64_t counts_to_starts(uint64_t *count, uint64_t n);
uint64_t counts_to_starts_on(int threads, uint64_t *count, uint64_t n);

#endif
