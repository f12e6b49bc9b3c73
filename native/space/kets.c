/* Copies a vector into kets. The work is cut by entries, since one string can have many. */
#include <omp.h>

#include "base/magnitude.h"
#include "base/threads.h"
#include "space/space.h"

enum { BLOCK = 4096, LONG_ROW = 1 << 14 };

typedef struct {
    const cdfci_space *space;
    const double *rows, *columns;
    int states;
    double floor;
} Vector;

/* Entry n of all that a string takes part in, by rising minor string: mirrored ones, then its
   own. */
typedef struct {
    uint32_t minor;
    const double *values;
    double scale; /* 0 for the mirrored copy of a determinant with two equal strings */
} Entry;

/* Among the entries of all strings. */
INLINE uint64_t first_entry(const cdfci_space *space, uint32_t row) {
    return space->mirror_start[row] + space->start[row];
}

INLINE uint64_t row_length(const cdfci_space *space, uint32_t row) {
    return first_entry(space, row + 1) - first_entry(space, row);
}

static uint32_t row_with_entry(const cdfci_space *space, uint64_t at) {
    uint32_t low = 0;
    for (uint32_t rows = space->strings.count; rows > 1; rows -= rows / 2)
        low += first_entry(space, low + rows / 2) <= at ? rows / 2 : 0;
    return low;
}

INLINE Entry row_entry(const Vector *vector, uint32_t row, uint64_t n) {
    const cdfci_space *space = vector->space;
    uint64_t mirrored = space->mirror_start[row + 1] - space->mirror_start[row];
    if (n < mirrored) {
        Mirror mirror = space->mirror[space->mirror_start[row] + n];
        return (Entry){mirror.major, vector->columns + column_of(space, mirror) * vector->states,
                       mirror.major == row ? 0 : mirror_sign(space)};
    }
    uint64_t at = space->start[row] + n - mirrored;
    uint32_t minor = space->minor[at];
    return (Entry){minor, vector->rows + at * vector->states, minor == row ? ROOT_TWO : 1};
}

INLINE double weight(const Vector *vector, Entry entry) {
    return fabs(entry.scale) * largest_magnitude(entry.values, vector->states);
}

INLINE void put(cdfci_kets *kets, uint64_t at, Entry entry) {
    kets->minor[at] = entry.minor;
    for (int k = 0; k < kets->states; k++)
        kets->value[at * kets->states + k] = entry.scale * entry.values[k];
}

/* Adds the entries of [at, end) that count to their rows' lengths, and returns their number. */
static uint64_t count_block(const Vector *vector, uint64_t at, uint64_t end, uint64_t *length) {
    uint64_t total = 0;
    for (uint32_t row = row_with_entry(vector->space, at); at < end; row++) {
        uint64_t first = first_entry(vector->space, row),
                 next = first_entry(vector->space, row + 1);
        bool is_whole = at == first && next <= end;
        uint64_t count = 0;
        for (; at < MIN(next, end); at++)
            count += weight(vector, row_entry(vector, row, at - first)) > vector->floor;
        if (is_whole)
            length[row] = count;
        else
            __atomic_add_fetch(length + row, count, __ATOMIC_RELAXED);
        total += count;
    }
    return total;
}

/* An entry that does not count is written too, and then overwritten: that saves a branch. */
static void fill_block(cdfci_kets *kets, const Vector *vector, uint64_t at, uint64_t to,
                       uint64_t end) {
    for (uint32_t row = row_with_entry(vector->space, at); to < end; row++) {
        uint64_t first = first_entry(vector->space, row),
                 next = first_entry(vector->space, row + 1);
        for (; (at < next) & (to < end); at++) {
            Entry entry = row_entry(vector, row, at - first);
            put(kets, to, entry);
            to += weight(vector, entry) > vector->floor;
        }
    }
}

static bool sort_row(cdfci_kets *kets, const Vector *vector, uint32_t row, Buffer *scratch) {
    uint64_t at = kets->start[row], count = kets->end[row] - at;
    if (!buffer_reserve(scratch, (2 * count + 1) * sizeof(Ranked), 0)) return false;
    Ranked *order = scratch->data;
    for (uint64_t n = 0, kept = 0; kept < count; n++) {
        double size = weight(vector, row_entry(vector, row, n));
        order[kept] = ranked(size, (uint32_t)n);
        kept += size > vector->floor;
    }
    sort_by_key(order, count);
    for (uint64_t i = 0; i < count; i++) put(kets, at + i, row_entry(vector, row, order[i].item));
    return true;
}

/* The same order, by all threads together. */
static bool sort_long_row(cdfci_kets *kets, const Vector *vector, uint32_t row, int threads) {
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return false;
    bool ok = true;
#pragma omp parallel for num_threads(threads) reduction(&& : ok)
    for (uint64_t n = 0; n < row_length(vector->space, row); n++) {
        double size = weight(vector, row_entry(vector, row, n));
        if (size > vector->floor)
            ok = ok && pile_push(&piles[omp_get_thread_num()],
                                 (Record){NO_BITS, ranked(size, 0).key, (uint32_t)n});
    }
    uint64_t count;
    Record *order = sort_piles(piles, threads, &count);
#pragma omp parallel for num_threads(threads)
    for (uint64_t i = 0; i < (order ? count : 0); i++)
        put(kets, kets->start[row] + i, row_entry(vector, row, order[i].secondary));
    release(order);
    return ok && order;
}

static void fill_largest_first(cdfci_kets *kets, const Vector *vector, int threads,
                               cdfci_status *status, const cdfci_control *control) {
    const cdfci_space *space = vector->space;
    uint64_t total = first_entry(space, space->strings.count),
             longest = MAX(total / threads, LONG_ROW);
#pragma omp parallel num_threads(threads)
    {
        Buffer scratch = {0};
#pragma omp for schedule(dynamic)
        for (uint64_t at = 0; at < total; at += BLOCK)
            for (uint32_t row = row_with_entry(space, at);
                 first_entry(space, row) < MIN(at + BLOCK, total) && !stopped(status, control);
                 row++)
                if (first_entry(space, row) >= at && row_length(space, row) <= longest &&
                    kets->start[row] < kets->end[row] && !sort_row(kets, vector, row, &scratch))
                    fail(status, CDFCI_NO_MEMORY);
        release(scratch.data);
    }
    for (uint64_t at = 0; at < total && !stopped(status, control); at += longest) {
        uint32_t row = row_with_entry(space, at);
        bool is_new = at - first_entry(space, row) < longest;
        if (is_new && row_length(space, row) > longest &&
            !sort_long_row(kets, vector, row, threads))
            fail(status, CDFCI_NO_MEMORY);
    }
}

cdfci_kets *cdfci_kets_create(const cdfci_space *space, const double *rows, const double *columns,
                              int states, double floor, int largest_first,
                              const cdfci_control *control) {
    uint32_t strings = space->strings.count;
    uint64_t total = first_entry(space, strings), blocks = parts_of(total, BLOCK);
    int threads = threads_for(control, total);
    Vector vector = {space, rows, columns, states, floor};
    cdfci_kets *kets = cdfci_kets_view(space, NULL, states);
    if (!kets) return NULL;
    kets->kind = COPY_OF_VECTOR, kets->minor = NULL;
    uint64_t *block_start = allocate(blocks + 1, sizeof *block_start);
    if ((kets->start = allocate(strings + 1, sizeof *kets->start)) && block_start) {
        kets->end = kets->start + 1;
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (uint64_t n = 0; n < blocks; n++)
            block_start[n] =
                count_block(&vector, n * BLOCK, MIN((n + 1) * BLOCK, total), kets->start);
        counts_to_starts_on(threads, kets->start, strings);
        uint64_t count = counts_to_starts(block_start, blocks);
        kets->minor = allocate(count, sizeof *kets->minor);
        kets->value = allocate(count * states, sizeof *kets->value);
    }
    cdfci_status status = kets->minor && kets->value ? CDFCI_OK : CDFCI_NO_MEMORY;
    if (largest_first) {
        fill_largest_first(kets, &vector, threads, &status, control);
    } else {
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (uint64_t n = 0; n < blocks; n++)
            if (!stopped(&status, control))
                fill_block(kets, &vector, n * BLOCK, block_start[n], block_start[n + 1]);
    }
    release(block_start);
    if (status == CDFCI_OK) return kets;
    cdfci_kets_free(kets);
    return NULL;
}

cdfci_kets *cdfci_kets_view(const cdfci_space *space, const double *rows, int states) {
    cdfci_kets *kets = allocate(1, sizeof *kets);
    if (kets)
        *kets = (cdfci_kets){.states = states,
                             .start = space->start,
                             .end = space->start + 1,
                             .minor = space->minor,
                             .value = (double *)rows,
                             .kind = VIEW_OF_VECTOR,
                             .end_minor = space->strings.count};
    return kets;
}

void cdfci_kets_free(cdfci_kets *kets) {
    if (!kets) return;
    if (kets->kind != VIEW_OF_VECTOR) release(kets->start);
    if (kets->kind == COPY_OF_VECTOR) release(kets->minor), release(kets->value);
    if (kets->kind == PANEL) release(kets->end);
    release(kets->links.first);
    release(kets->links.count);
    release(kets);
}
