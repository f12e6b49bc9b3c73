/* S^2 - |Ms|(|Ms| + 1) counts the unpaired minority electrons, and swaps the spins of two open
 * shells. */
#include <string.h>

#include "base/team.h"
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
    const double *c;
    int states;
    uint32_t row, count;
    double sums[CDFCI_MAX_STATES];
    Swap swaps[ROOM + CDFCI_WIDTH];
} Swaps;

/* Keeps those whose partner string exists. A pair in two rows is met from the earlier one. */
static void find_partners(Swaps *list) {
    const cdfci_space *space = list->space;
    const Strings *strings = &space->strings;
    int spin = partner_spin(space, string_spin(strings, list->row));
    uint32_t kept = 0;
    for (uint32_t i = 0; i < list->count; i++) {
        Swap swap = list->swaps[i];
        swap.b = find_string(strings, spin, strings->bits[space->partner[swap.from]] ^ swap.pair);
        list->swaps[kept] = swap;
        kept += (swap.b != NO_STRING) & (swap.b >= list->row);
    }
    list->count = kept;
}

/* Binary searches in step with each other. Gives the place of each determinant, if it is there. */
static void search_together(const cdfci_space *space, const Swap *swaps, int n, uint64_t *at) {
    uint64_t left[TOGETHER], longest = 0;
    uint32_t partner[TOGETHER];
    for (int i = 0; i < TOGETHER; i++) {
        const Swap *swap = &swaps[MIN(i, n - 1)];
        uint32_t lead = MIN(swap->a, swap->b);
        partner[i] = MAX(swap->a, swap->b);
        left[i] = space->start[lead + 1] - space->start[lead];
        at[i] = left[i] ? space->start[lead] : 0;
        longest = MAX(longest, left[i]);
    }
    for (; longest > 1; longest -= longest / 2)
        for (int i = 0; i < TOGETHER; i++) {
            uint64_t half = left[i] / 2;
            at[i] += half & -(uint64_t)(space->partner[at[i] + half] <= partner[i]);
            left[i] -= half;
        }
    for (int i = 0; i < TOGETHER; i++)
        at[i] = left[i] && space->partner[at[i]] == partner[i] ? at[i] : UINT64_MAX;
}

static void add_swaps(Swaps *list) {
    const cdfci_space *space = list->space;
    const bits_t *bits = space->strings.bits;
    int states = list->states;
    find_partners(list);
    for (uint32_t first = 0; first < list->count; first += TOGETHER) {
        int n = (int)MIN(TOGETHER, list->count - first);
        uint64_t at[TOGETHER];
        search_together(space, list->swaps + first, n, at);
        for (int i = 0; i < n; i++) {
            if (at[i] == UINT64_MAX) continue;
            Swap swap = list->swaps[first + i];
            int phase =
                single_phase(bits[list->row], swap.pair) ^ single_phase(bits[swap.b], swap.pair);
            double times = swap.b == list->row ? 1 : 2; /* a pair in two rows is met only once */
            double factor = with_phase(-times * (swap.a > swap.b ? mirror_sign(space) : 1), phase);
            for (int k = 0; k < states; k++)
                list->sums[k] +=
                    factor * list->c[swap.from * states + k] * list->c[at[i] * states + k];
        }
    }
    list->count = 0;
}

static void add_row(Swaps *list, const Segment *segment) {
    const cdfci_space *space = list->space;
    const Strings *strings = &space->strings;
    int norb = space->tables->norb, spin = string_spin(strings, segment->row);
    bits_t lead = strings->bits[segment->row];
    list->row = segment->row;
    uint32_t moved[norb * norb]; /* the lead's excitations, as id + 2 once known */
    memset(moved, 0, sizeof moved);
    for (uint64_t i = segment->begin; i < segment->end; i++) {
        bits_t partner = strings->bits[space->partner[i]];
        int unpaired = MIN(count_bits(lead & ~partner), count_bits(partner & ~lead));
        const double *own = list->c + i * list->states;
        if (largest_magnitude(own, list->states) == 0) continue; /* after a growth was cut short */
        for (int k = 0; k < list->states; k++) list->sums[k] += unpaired * own[k] * own[k];
        EACH_ORBITAL(p, lead & ~partner) {
            uint32_t count = list->count;
            EACH_ORBITAL(q, partner & ~lead) {
                bits_t pair = bit(p) | bit(q);
                uint32_t *known = &moved[p * norb + q];
                if (!*known) *known = find_string(strings, spin, lead ^ pair) + 2;
                uint32_t a = *known - 2;
                list->swaps[count] = (Swap){pair, i, a, 0};
                count += (a != NO_STRING) & (a > segment->row);
            }
            if ((list->count = count) >= ROOM) add_swaps(list);
        }
    }
    add_swaps(list);
}

cdfci_status cdfci_spin_excess(const cdfci_space *space, const double *c, int states, uint8_t *due,
                               double *parts, cdfci_share share, cdfci_control *control) {
    uint64_t blocks = parts_of(space->size, BLOCK);
    control->total = count_due(due, blocks) / share.count;
    cdfci_status status = CDFCI_OK;
#pragma omp parallel for schedule(dynamic) num_threads(team_size(control, space->size))
    for (uint64_t block = share.index; block < blocks; block += share.count) {
        if (!due[block] || stopped(&status, control)) continue;
        Swaps list = {.space = space, .c = c, .states = states};
        Segment segment = segments(space, space->start, block * BLOCK, (block + 1) * BLOCK);
        while (next_segment(&segment)) add_row(&list, &segment);
        memcpy(parts + block * states, list.sums, states * sizeof *parts);
        due[block] = 0;
        progress(&status, control, 1);
    }
    return status;
}
