#define _DEFAULT_SOURCE
#include "base/memory.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum { HEADER = 64, HUGE_PAGE = 2 << 20 };

static bool is_mapped(size_t bytes) {
#ifdef __SANITIZE_ADDRESS__
    return bytes == SIZE_MAX; /* only the heap has guard zones */
#else
    return bytes >= 1 << 20;
#endif
}

void *allocate(size_t count, size_t size) {
    size_t bytes = count * size + HEADER;
    char *block;
    if (is_mapped(bytes)) {
        block = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (block == MAP_FAILED) return NULL;
#ifdef MADV_HUGEPAGE
        if (bytes >= HUGE_PAGE) madvise(block, bytes, MADV_HUGEPAGE);
#endif
    } else if (!(block = calloc(1, bytes))) {
        return NULL;
    }
    *(size_t *)block = bytes;
    return block + HEADER;
}

void release(void *data) {
    if (!data) return;
    char *block = (char *)data - HEADER;
    size_t bytes = *(size_t *)block;
    if (is_mapped(bytes))
        munmap(block, bytes);
    else
        free(block);
}

void release_front(void *data, size_t begin, size_t end) {
    uintptr_t base = (uintptr_t)data, page = ~(uintptr_t)(HUGE_PAGE - 1);
    uintptr_t first = MAX(base + begin, base + HUGE_PAGE) & page, last = (base + end) & page;
    if (is_mapped(*(size_t *)((char *)data - HEADER)) && first < last)
        madvise((void *)first, last - first, MADV_DONTNEED);
}

bool buffer_grow(Buffer *buffer, size_t bytes, size_t kept) {
    bytes = MAX(bytes, buffer->bytes + buffer->bytes / 2);
    void *data = allocate(bytes, 1);
    if (!data) return false;
    if (kept) memcpy(data, buffer->data, kept);
    release(buffer->data);
    *buffer = (Buffer){data, bytes};
    return true;
}

uint64_t prime_below(uint64_t limit) {
    for (uint64_t n = (limit - 1) | 1; n > 2; n -= 2) {
        uint64_t factor = 3;
        while (factor * factor <= n && n % factor) factor += 2;
        if (factor * factor > n) return n;
    }
    return 2;
}

uint64_t counts_to_starts(uint64_t *count, uint64_t n) {
    uint64_t total = 0;
    for (uint64_t i = 0; i < n; i++) {
        uint64_t part = count[i];
        count[i] = total;
        total += part;
    }
    return count[n] = total;
}

uint64_t counts_to_starts_on(int threads, uint64_t *count, uint64_t n) {
    if (threads == 1 || n < 1 << 15) return counts_to_starts(count, n);
    uint64_t before[threads + 1];
#pragma omp parallel for num_threads(threads)
    for (int t = 0; t < threads; t++) {
        uint64_t sum = 0;
        for (uint64_t i = n * t / threads, end = n * (t + 1) / threads; i < end; i++)
            sum += count[i];
        before[t] = sum;
    }
    count[n] = counts_to_starts(before, threads);
#pragma omp parallel for num_threads(threads)
    for (int t = 0; t < threads; t++) {
        uint64_t total = before[t];
        for (uint64_t i = n * t / threads, end = n * (t + 1) / threads; i < end; i++) {
            uint64_t part = count[i];
            count[i] = total;
            total += part;
        }
    }
    return count[n];
}
