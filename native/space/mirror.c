/* Lists the columns under their minor strings. */
#include "base/threads.h"
#include "space/space.h"

typedef struct {
    const uint32_t *minor;
    const uint64_t *end; /* per string: after the last column whose major string it is */
    uint32_t *majors, major_count;
} Columns;

void free_mirror(cdfci_space *space) {
    release(space->mirror_start);
    release(space->mirror);
    if (space->column_start != space->start) release(space->column_start);
    space->mirror_start = space->column_start = NULL;
    space->mirror = NULL;
}

static void find_columns(const uint32_t *majors, uint64_t count, uint64_t *start, uint64_t *end,
                         int threads) {
#pragma omp parallel for num_threads(threads)
    for (uint64_t i = 0; i < count; i++) {
        if (i == 0 || majors[i] != majors[i - 1]) start[majors[i]] = i;
        if (i + 1 == count || majors[i] != majors[i + 1]) end[majors[i]] = i + 1;
    }
}

/* The entries of minor strings in [low, high), which no other thread touches. `next` is per minor
   string. */
static void fill_range(cdfci_space *space, const Columns *columns, uint32_t low, uint32_t high,
                       uint64_t *next) {
    for (uint32_t n = 0; n < columns->major_count && columns->majors[n] < high; n++) {
        uint32_t major = columns->majors[n];
        uint64_t start = space->column_start[major], end = columns->end[major];
        if (columns->minor[start] >= high) continue;
        for (uint64_t i = first_among(columns->minor, start, end, low);
             i < end && columns->minor[i] < high; i++)
            space->mirror[next[columns->minor[i]]++] = (Mirror){major, (uint32_t)(i - start)};
    }
}

static void fill(cdfci_space *space, Columns *columns, uint64_t count, uint64_t *next,
                 const cdfci_control *control) {
    uint32_t rows = space->strings.count;
    int threads = threads_for(control, count);
#pragma omp parallel for num_threads(threads)
    for (uint32_t row = 0; row < rows; row++)
        next[row] = space->column_start[row] < columns->end[row];
    columns->major_count = (uint32_t)counts_to_starts_on(threads, next, rows);
    cdfci_tally(columns->minor, count, 1, 1, space->mirror_start, control);
    counts_to_starts_on(threads, space->mirror_start, rows);
    /* Each range searches every major string's columns, so they are few, and of equal weight. */
    uint64_t ranges = threads == 1 ? 8 : 3 * threads;
#pragma omp parallel num_threads(threads)
    {
#pragma omp for
        for (uint32_t row = 0; row < rows; row++) {
            if (space->column_start[row] < columns->end[row]) columns->majors[next[row]] = row;
            next[row] = space->mirror_start[row];
        }
#pragma omp for schedule(dynamic)
        for (uint64_t r = ranges; r > 0; r--) {
            uint32_t low = row_holding(space->mirror_start, rows + 1, count * (r - 1) / ranges);
            uint32_t high = row_holding(space->mirror_start, rows + 1, count * r / ranges);
            if (low < high) fill_range(space, columns, low, high, next);
        }
    }
}

cdfci_status cdfci_space_mirror(cdfci_space *space, const uint32_t *majors, const uint32_t *minors,
                                uint64_t count, const cdfci_control *control) {
    if (space->mirror) return CDFCI_OK;
    uint32_t rows = space->strings.count;
    count = majors ? count : space->size;
    uint64_t *end = allocate(majors ? rows : 0, sizeof *end),
             *next = allocate(rows + 1, sizeof *next);
    Columns columns = {majors ? minors : space->minor, majors ? end : space->start + 1,
                       allocate(rows, sizeof *columns.majors), 0};
    space->column_start = majors ? allocate(rows, sizeof *space->column_start) : space->start;
    space->mirror_start = allocate(rows + 1, sizeof *space->mirror_start);
    space->mirror = allocate(count, sizeof *space->mirror);
    bool ready = end && next && columns.majors && space->column_start && space->mirror_start &&
                 space->mirror;
    if (ready && majors)
        find_columns(majors, count, space->column_start, end, threads_for(control, count));
    if (ready)
        fill(space, &columns, count, next, control);
    else
        free_mirror(space);
    release(end);
    release(next);
    release(columns.majors);
    return ready ? CDFCI_OK : CDFCI_NO_MEMORY;
}
