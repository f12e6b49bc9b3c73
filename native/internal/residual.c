/* The residual g = b - E c in the variational space, and the corrections that it gives. */
#include <string.h>

#include "base/contribution.h"
#include "base/sum.h"
#include "base/threads.h"
#include "hamiltonian/elements.h"
#include "space/space.h"

enum { BLOCK = 2048 };

typedef struct {
    const cdfci_space *space;
    const double *c, *b, *energy;
    int states;
} State;

/* H_jj - E for each state. */
INLINE void find_gaps(const State *state, const RowField *field, uint64_t i, double *gap) {
    const cdfci_space *space = state->space;
    double diagonal = row_diagonal(field, space->tables, space->strings.bits[space->minor[i]]);
    for (int k = 0; k < state->states; k++) gap[k] = diagonal - state->energy[k];
}

/* Fills g and the gaps, and returns the determinant's bin. */
INLINE int measure(const State *state, const RowField *field, uint64_t i, double *residual,
                   double *gap) {
    find_gaps(state, field, i, gap);
    double contribution = 0;
    for (int k = 0; k < state->states; k++) {
        uint64_t at = i * state->states + k;
        residual[k] = state->b[at] - state->energy[k] * state->c[at];
        contribution += contribution_of(residual[k], gap[k]);
    }
    return contribution_bin(contribution);
}

INLINE int removal_bin(const double *c, const double *gap, int states) {
    double removal_cost = 0;
    for (int k = 0; k < states; k++) removal_cost += c[k] * c[k] * safe_gap(gap[k]);
    return contribution_bin(removal_cost);
}

static void major_field(RowField *field, const cdfci_space *space, uint32_t row) {
    row_field(field, space->tables, string_spin(&space->strings, row), space->strings.bits[row]);
}

cdfci_status cdfci_residual_scan(const cdfci_space *space, const double *c, const double *b,
                                 const double *energy, int states, uint64_t *histogram, double *pt2,
                                 const cdfci_control *control) {
    State state = {space, c, b, energy, states};
    uint64_t blocks = parts_of(space->size, BLOCK);
    double *parts = allocate(blocks * states, sizeof *parts);
    if (!parts) return CDFCI_NO_MEMORY;
#pragma omp parallel for schedule(dynamic) num_threads(threads_for(control, space->size))          \
    reduction(+ : histogram[ : 2 * CDFCI_BINS])
    for (uint64_t block = 0; block < blocks; block++) {
        double residual[states], gap[states], sums[CDFCI_MAX_STATES] = {0};
        RowField field;
        for (Segment s = segments(space, space->start, block * BLOCK, (block + 1) * BLOCK);
             next_segment(&s);) {
            major_field(&field, space, s.row);
            for (uint64_t i = s.begin; i < s.end; i++) {
                histogram[measure(&state, &field, i, residual, gap)]++;
                histogram[CDFCI_BINS + removal_bin(c + i * states, gap, states)]++;
                for (int k = 0; k < states; k++)
                    sums[k] += residual[k] * residual[k] / safe_gap(gap[k]);
            }
        }
        memcpy(parts + block * states, sums, states * sizeof *sums);
    }
    sum_parts(parts, blocks, states, pt2);
    release(parts);
    return CDFCI_OK;
}

void cdfci_mark_retained(const cdfci_space *space, const double *c, const double *energy,
                         int states, int first_bin, uint8_t *marks, double *dropped,
                         const cdfci_control *control) {
    State state = {space, c, NULL, energy, states};
#pragma omp parallel for schedule(dynamic) num_threads(threads_for(control, space->size))
    for (uint64_t at = 0; at < space->size; at += BLOCK) {
        double gap[states];
        RowField field;
        for (Segment s = segments(space, space->start, at, at + BLOCK); next_segment(&s);) {
            major_field(&field, space, s.row);
            for (uint64_t i = s.begin; i < s.end; i++) {
                find_gaps(&state, &field, i, gap);
                marks[i] = removal_bin(c + i * states, gap, states) >= first_bin;
                for (int k = 0; k < states; k++)
                    dropped[i * states + k] = marks[i] ? 0 : c[i * states + k];
            }
        }
    }
}

uint64_t cdfci_precondition(const cdfci_space *space, const double *c, const double *b,
                            const double *energy, int states, int first_bin, double *d,
                            const cdfci_control *control) {
    State state = {space, c, b, energy, states};
    uint64_t steps = 0;
#pragma omp parallel for schedule(dynamic) num_threads(threads_for(control, space->size))          \
    reduction(+ : steps)
    for (uint64_t at = 0; at < space->size; at += BLOCK) {
        double residual[states], gap[states];
        RowField field;
        for (Segment s = segments(space, space->start, at, at + BLOCK); next_segment(&s);) {
            major_field(&field, space, s.row);
            for (uint64_t i = s.begin; i < s.end; i++) {
                if (measure(&state, &field, i, residual, gap) < first_bin &&
                    largest_magnitude(c + i * states, states) != 0)
                    continue;
                for (int k = 0; k < states; k++)
                    d[i * states + k] = -residual[k] / safe_gap(gap[k]);
                steps++;
            }
        }
    }
    return steps;
}
