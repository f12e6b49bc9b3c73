#include "base/magnitude.h"
#include "base/team.h"
#include "space/space.h"

typedef struct {
    const cdfci_space *space;
    const double *x;
    int states;
    double floor;
} Vector;

/* Entry n of all that a string takes part in, by rising partner: mirrored ones, then its own. */
typedef struct {
    uint32_t partner;
    const double *values;
    double scale; /* 0 for the mirrored copy of a determinant with two equal strings */
} Entry;

INLINE uint64_t row_length(const cdfci_space *space, uint32_t row) {
    return space->mirror_start[row + 1] - space->mirror_start[row] + space->start[row + 1] -
           space->start[row];
}

INLINE Entry row_entry(const Vector *vector, uint32_t row, uint64_t n) {
    const cdfci_space *space = vector->space;
    uint64_t mirrored = space->mirror_start[row + 1] - space->mirror_start[row];
    if (n < mirrored) {
        Mirror mirror = space->mirror[space->mirror_start[row] + n];
        uint64_t at = space->start[mirror.lead] + mirror.offset;
        return (Entry){mirror.lead, vector->x + at * vector->states,
                       mirror.lead == row ? 0 : mirror_sign(space)};
    }
    uint64_t at = space->start[row] + n - mirrored;
    uint32_t partner = space->partner[at];
    return (Entry){partner, vector->x + at * vector->states, partner == row ? ROOT_TWO : 1};
}

INLINE double weight(const Vector *vector, Entry entry) {
    return fabs(entry.scale) * largest_magnitude(entry.values, vector->states);
}

INLINE void put(cdfci_sources *sources, uint64_t at, Entry entry) {
    sources->partner[at] = entry.partner;
    for (int k = 0; k < sources->states; k++)
        sources->value[at * sources->states + k] = entry.scale * entry.values[k];
}

/* An entry that does not count is written too, and then overwritten: that saves a branch. */
static void fill_row(cdfci_sources *sources, const Vector *vector, uint32_t row) {
    for (uint64_t n = 0, at = sources->start[row], end = sources->start[row + 1]; at < end; n++) {
        Entry entry = row_entry(vector, row, n);
        put(sources, at, entry);
        at += weight(vector, entry) > vector->floor;
    }
}

static bool fill_row_largest_first(cdfci_sources *sources, const Vector *vector, uint32_t row,
                                   Buffer *scratch) {
    uint64_t at = sources->start[row], count = sources->start[row + 1] - at;
    if (!buffer_reserve(scratch, (2 * count + 1) * sizeof(Ranked), 0)) return false;
    Ranked *order = scratch->data;
    for (uint64_t n = 0, kept = 0; kept < count; n++) {
        double size = weight(vector, row_entry(vector, row, n));
        order[kept] = ranked(size, (uint32_t)n);
        kept += size > vector->floor;
    }
    sort_by_magnitude(order, count);
    for (uint64_t i = 0; i < count; i++)
        put(sources, at + i, row_entry(vector, row, order[i].item));
    return true;
}

cdfci_sources *cdfci_sources_create(const cdfci_space *space, const double *x, int states,
                                    double floor, int largest_first, const cdfci_control *control) {
    uint32_t rows = space->strings.count;
    Vector vector = {space, x, states, floor};
    cdfci_sources *sources = allocate(1, sizeof *sources);
    if (!sources) return NULL;
    sources->states = states;
    sources->start = allocate(rows + 1, sizeof *sources->start);
    cdfci_status status = sources->start ? CDFCI_OK : CDFCI_NO_MEMORY;
#pragma omp parallel num_threads(team_size(control, space->size))
    {
        Buffer scratch = {0};
#pragma omp for schedule(dynamic, 16)
        for (uint32_t row = 0; row < rows; row++) {
            if (stopped(&status, control)) continue;
            uint64_t count = 0, length = row_length(space, row);
            for (uint64_t n = 0; n < length; n++)
                count += weight(&vector, row_entry(&vector, row, n)) > floor;
            sources->start[row] = count;
        }
#pragma omp single
        if (status == CDFCI_OK) {
            uint64_t total = counts_to_starts(sources->start, rows);
            sources->partner = allocate(total, sizeof *sources->partner);
            sources->value = allocate(total * states, sizeof *sources->value);
            if (!sources->partner || !sources->value) status = CDFCI_NO_MEMORY;
        }
#pragma omp for schedule(dynamic, 16)
        for (uint32_t row = 0; row < rows; row++) {
            if (stopped(&status, control)) continue;
            if (!largest_first)
                fill_row(sources, &vector, row);
            else if (!fill_row_largest_first(sources, &vector, row, &scratch))
                fail(&status, CDFCI_NO_MEMORY);
        }
        release(scratch.data);
    }
    if (status == CDFCI_OK) return sources;
    cdfci_sources_free(sources);
    return NULL;
}

void cdfci_sources_free(cdfci_sources *sources) {
    if (!sources) return;
    release(sources->start);
    release(sources->partner);
    release(sources->value);
    release(sources);
}
