#include "base/sort.h"

#include <string.h>

static void insertion_sort(Record *records, uint64_t count) {
    for (uint64_t i = 1; i < count; i++) {
        Record moving = records[i];
        uint64_t at = i;
        for (; at && record_before(moving, records[at - 1]); at--) records[at] = records[at - 1];
        records[at] = moving;
    }
}

static Record median(Record a, Record b, Record c) {
    if (record_before(a, b) == record_before(b, c)) return b;
    return record_before(a, b) == record_before(a, c) ? c : a;
}

/* Moves the records before the pivot (or not after it) to the front, without branches. */
INLINE uint64_t partition(Record *records, uint64_t count, Record pivot, bool with_equal) {
    uint64_t front = 0;
    for (uint64_t i = 0; i < count; i++) {
        Record moving = records[i];
        records[i] = records[front];
        records[front] = moving;
        front += with_equal ? !record_before(pivot, moving) : record_before(moving, pivot);
    }
    return front;
}

/* qsort's calls through a pointer would make this a third of a run. */
void sort_records(Record *records, uint64_t count) {
    while (count > 12) {
        Record pivot = median(records[reduce(mix(count), count)], records[count / 2],
                              records[reduce(mix(~count), count)]);
        uint64_t front = partition(records, count, pivot, false);
        if (front == 0) {
            front = partition(records, count, pivot, true);
        } else if (front > count / 2) {
            sort_records(records + front, count - front);
            count = front;
            continue;
        } else {
            sort_records(records, front);
        }
        records += front;
        count -= front;
    }
    insertion_sort(records, count);
}

void release_piles(Pile *piles, int threads) {
    for (int t = 0; piles && t < threads; t++) release(piles[t].buffer.data);
    release(piles);
}

enum { SAMPLES = 16 };

/* `buckets` is a power of two, and bucket i starts at sample[i * SAMPLES]. */
INLINE uint64_t bucket_of(Record record, const Record *sample, uint64_t buckets) {
    uint64_t at = 0;
    for (uint64_t step = buckets / 2; step; step /= 2)
        at += step * !record_before(record, sample[(at + step) * SAMPLES]);
    return at;
}

static void draw_sample(const Pile *piles, uint64_t total, Record *sample, uint64_t count) {
    uint64_t passed = 0;
    for (uint64_t i = 0; i < count; i++) {
        uint64_t at = i * (total / count);
        while (at >= passed + piles->count) passed += piles++->count;
        sample[i] = ((const Record *)piles->buffer.data)[at - passed];
    }
    sort_records(sample, count);
}

/* As the keys of a checkpoint are. Others fail this at once. */
static bool is_in_order(const Pile *piles, int threads) {
    const Record *last = NULL;
    for (int t = 0; t < threads; t++) {
        const Record *records = piles[t].buffer.data;
        if (!piles[t].count) continue;
        if (last && record_before(records[0], *last)) return false;
        last = records + piles[t].count - 1;
    }
    bool ordered = true;
#pragma omp parallel for num_threads(threads) reduction(&& : ordered)
    for (int t = 0; t < threads; t++) {
        const Record *records = piles[t].buffer.data;
        for (uint64_t i = 1; i < piles[t].count && ordered; i++)
            ordered = !record_before(records[i], records[i - 1]);
    }
    return ordered;
}

static void join_piles(const Pile *piles, int threads, Record *joined) {
#pragma omp parallel for num_threads(threads)
    for (int t = 0; t < threads; t++) {
        uint64_t at = 0;
        for (int before = 0; before < t; before++) at += piles[before].count;
        if (piles[t].count)
            memcpy(joined + at, piles[t].buffer.data, piles[t].count * sizeof *joined);
    }
}

Record *sorted_copy(const Pile *piles, int threads, uint64_t *count) {
    uint64_t total = 0, buckets = 1;
    for (int t = 0; t < threads; t++) total += piles[t].count;
    while (buckets < 8u * threads && buckets * 1024 < total) buckets *= 2;
    Record *sorted = allocate(total, sizeof *sorted);
    Record *sample = allocate(buckets * SAMPLES, sizeof *sample);
    uint64_t *start = allocate(buckets * threads + 1, sizeof *start); /* by bucket, then pile */
    if (sorted && buckets > 1 && is_in_order(piles, threads)) {
        join_piles(piles, threads, sorted);
    } else if (sorted && sample && start) {
        if (buckets > 1) draw_sample(piles, total, sample, buckets * SAMPLES);
#pragma omp parallel num_threads(buckets > 1 ? threads : 1)
        {
            uint64_t mine[buckets];
#pragma omp for
            for (int t = 0; t < threads; t++) {
                const Record *records = piles[t].buffer.data;
                for (uint64_t b = 0; b < buckets; b++) mine[b] = 0;
                for (uint64_t i = 0; i < piles[t].count; i++)
                    mine[bucket_of(records[i], sample, buckets)]++;
                for (uint64_t b = 0; b < buckets; b++) start[b * threads + t] = mine[b];
            }
#pragma omp single
            counts_to_starts(start, buckets * threads);
#pragma omp for
            for (int t = 0; t < threads; t++) {
                const Record *records = piles[t].buffer.data;
                for (uint64_t b = 0; b < buckets; b++) mine[b] = start[b * threads + t];
                for (uint64_t i = 0; i < piles[t].count; i++)
                    sorted[mine[bucket_of(records[i], sample, buckets)]++] = records[i];
            }
#pragma omp for schedule(dynamic)
            for (uint64_t b = 0; b < buckets; b++)
                sort_records(sorted + start[b * threads],
                             start[(b + 1) * threads] - start[b * threads]);
        }
    } else {
        release(sorted);
        sorted = NULL;
    }
    release(sample);
    release(start);
    *count = total;
    return sorted;
}

Record *sort_piles(Pile *piles, int threads, uint64_t *count) {
    Record *sorted = sorted_copy(piles, threads, count);
    release_piles(piles, threads);
    return sorted;
}
