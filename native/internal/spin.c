/* S^2 - |Ms|(|Ms| + 1) counts the unpaired minority electrons, and swaps the spins of two open
   shells. */
#include <string.h>

#include "base/threads.h"
#include "space/space.h"

enum { BLOCK = CDFCI_BLOCK, ROOM = 256, TOGETHER = 8 };

/* Two open shells of a determinant, and the strings that swapping their spins leads to. */
typedef struct {
    bits_t pair;
    uint64_t from;
    uint32_t a, b;
} Swap;

/* Swaps are followed up many at a time, so that their look-ups overlap. */
typedef struct {
    const cdfci_space *space;
    const cdfci_kets *ket;
    const double *c;
    int states;
    uint32_t row, count;
    double sums[CDFCI_MAX_STATES];
    Swap swaps[ROOM + CDFCI_WIDTH];
} Swaps;

/* Whether the later of two strings is among the ket's minor strings, without looking the second
   up. */
INLINE bool is_in_range(const Swaps *list, uint32_t a, int spin, bits_t b) {
    const Strings *strings = &list->space->strings;
    uint32_t first = list->ket->first_minor, end = list->ket->end_minor;
    Record other = {b, string_rank(list->space->tables, spin, b), 0};
    return (end == strings->count || record_before(other, string_record(strings, end))) &&
           (a >= first || !record_before(other, string_record(strings, first)));
}

/* Keeps those whose minor string exists. A pair in two rows is met from the earlier one. */
static void find_minors(Swaps *list) {
    const cdfci_space *space = list->space;
    const Strings *strings = &space->strings;
    int spin = minor_spin(space, string_spin(strings, list->row));
    uint32_t kept = 0;
    for (uint32_t i = 0; i < list->count; i++) {
        Swap swap = list->swaps[i];
        bits_t b = strings->bits[space->minor[swap.from]] ^ swap.pair;
        if (list->ket->kind == PANEL && !is_in_range(list, swap.a, spin, b)) continue;
        swap.b = find_string(strings, spin, b);
        list->swaps[kept] = swap;
        kept += (swap.b != NO_STRING) & (swap.b >= list->row);
    }
    list->count = kept;
}

/* Binary searches in step with each other. Gives the place of each determinant, if it is there. */
static void search_together(const cdfci_kets *ket, const Swap *swaps, int n, uint64_t *at) {
    uint64_t left[TOGETHER], longest = 0;
    uint32_t minor[TOGETHER];
    for (int i = 0; i < TOGETHER; i++) {
        const Swap *swap = &swaps[MIN(i, n - 1)];
        uint32_t major = MIN(swap->a, swap->b);
        minor[i] = MAX(swap->a, swap->b);
        left[i] = ket->end[major] - ket->start[major];
        at[i] = left[i] ? ket->start[major] : 0;
        longest = MAX(longest, left[i]);
    }
    for (; longest > 1; longest -= longest / 2)
        for (int i = 0; i < TOGETHER; i++) {
            uint64_t half = left[i] / 2;
            at[i] += half & -(uint64_t)(ket->minor[at[i] + half] <= minor[i]);
            left[i] -= half;
        }
    for (int i = 0; i < TOGETHER; i++)
        at[i] = left[i] && ket->minor[at[i]] == minor[i] ? at[i] : UINT64_MAX;
}

static void add_swaps(Swaps *list) {
    const cdfci_space *space = list->space;
    const bits_t *bits = space->strings.bits;
    int states = list->states;
    find_minors(list);
    for (uint32_t first = 0; first < list->count; first += TOGETHER) {
        int n = (int)MIN(TOGETHER, list->count - first);
        uint64_t at[TOGETHER];
        search_together(list->ket, list->swaps + first, n, at);
        for (int i = 0; i < n; i++) {
            if (at[i] == UINT64_MAX) continue;
            Swap swap = list->swaps[first + i];
            int phase =
                single_phase(bits[list->row], swap.pair) ^ single_phase(bits[swap.b], swap.pair);
            double times = swap.b == list->row ? 1 : 2; /* a pair in two rows is met only once */
            double factor = with_phase(-times * (swap.a > swap.b ? mirror_sign(space) : 1), phase);
            for (int k = 0; k < states; k++)
                list->sums[k] +=
                    factor * list->c[swap.from * states + k] * list->ket->value[at[i] * states + k];
        }
    }
    list->count = 0;
}

static void add_row(Swaps *list, const Segment *segment, cdfci_visits visits) {
    const cdfci_space *space = list->space;
    const Strings *strings = &space->strings;
    int norb = space->tables->norb, spin = string_spin(strings, segment->row);
    bits_t major = strings->bits[segment->row];
    uint32_t end = list->ket->end_minor;
    list->row = segment->row;
    uint32_t excited[norb * norb]; /* the major string's excitations, as id + 2 once known */
    memset(excited, 0, sizeof excited);
    for (uint64_t i = segment->begin; i < segment->end; i++) {
        if (!(visits.pending[i] & visits.opposite)) continue;
        visits.pending[i] &= ~visits.opposite;
        bits_t minor = strings->bits[space->minor[i]];
        int unpaired = MIN(count_bits(major & ~minor), count_bits(minor & ~major));
        const double *own = list->c + i * list->states;
        if (largest_magnitude(own, list->states) == 0) continue; /* after a growth was cut short */
        if (space->minor[i] < list->ket->first_minor || space->minor[i] >= end) unpaired = 0;
        for (int k = 0; k < list->states; k++) list->sums[k] += unpaired * own[k] * own[k];
        EACH_ORBITAL(p, major & ~minor) {
            uint32_t count = list->count;
            EACH_ORBITAL(q, minor & ~major) {
                bits_t pair = bit(p) | bit(q);
                uint32_t *known = &excited[p * norb + q];
                if (!*known) *known = find_string(strings, spin, major ^ pair) + 2;
                uint32_t a = *known - 2;
                list->swaps[count] = (Swap){pair, i, a, 0};
                count += (a < end) & (a > segment->row);
            }
            if ((list->count = count) >= ROOM) add_swaps(list);
        }
    }
    add_swaps(list);
}

static bool is_pending(cdfci_visits visits, uint64_t begin, uint64_t end) {
    while (begin < end && !(visits.pending[begin] & visits.opposite)) begin++;
    return begin < end;
}

cdfci_status cdfci_spin_excess(const cdfci_space *space, const double *c, const cdfci_kets *ket,
                               cdfci_visits visits, double *parts, cdfci_control *control) {
    uint64_t blocks = parts_of(space->size, BLOCK), total = 0;
    cdfci_status status = CDFCI_OK;
#pragma omp parallel for num_threads(threads_for(control, space->size / 32)) reduction(+ : total)
    for (uint64_t at = 0; at < space->size; at += BLOCK)
        total += is_pending(visits, at, MIN(at + BLOCK, space->size));
    control->total = total;
#pragma omp parallel for schedule(dynamic) num_threads(threads_for(control, space->size))
    for (uint64_t block = 0; block < blocks; block++) {
        Segment segment = segments(space, space->start, block * BLOCK, (block + 1) * BLOCK);
        if (stopped(&status, control) || !is_pending(visits, segment.begin, segment.limit))
            continue;
        Swaps list = {.space = space, .ket = ket, .c = c, .states = ket->states};
        while (next_segment(&segment)) add_row(&list, &segment, visits);
        for (int k = 0; k < list.states; k++) parts[block * list.states + k] += list.sums[k];
        progress(&status, control, 1);
    }
    return status;
}
