/* The entries of one run of c that give terms to one lead. */
#ifndef CDFCI_ENTRIES_H
#define CDFCI_ENTRIES_H

#include "outside/draws.h"
#include "space/space.h"

/* The determinants that one string leads, and which of their terms count. */
typedef struct {
    const cdfci_space *space;
    const cdfci_runs *c;
    bits_t string;
    int rank;
    double epsilon;
    uint64_t seed; /* not 0: the terms below epsilon are sampled */
} Lead;

INLINE int lead_level(int rank) { return MIN(rank / 2, CDFCI_LEVELS - 1); }

/* The same for a run wherever it is, and whatever its number there. */
INLINE uint64_t run_name(const cdfci_runs *c, uint32_t run) {
    return (uint64_t)c->string[run] << 32 | c->partner[c->start[run]];
}

INLINE Draws lead_draws(const Lead *lead, uint64_t name) {
    return draws_for(lead->seed, hash_bits(lead->string) + (lead->rank & 1), name);
}

/* Bounds the elements that move one electron of a row's string, with or without another. */
INLINE double single_size(const SpinTables *own, int pq) {
    return MAX(own->opposite_top[pq], own->single_reach[pq]);
}

/* Largest first, while |c| times `size` can pass epsilon. In a sample, each entry must instead
   pass epsilon times a uniform draw of its own. */
typedef struct {
    const Lead *lead;
    uint64_t at, end;
    double size;
    int lowest_rank; /* of a partner that can still come to follow the lead */
    bool is_sampled;
    Draws draws;
    const double *c;
    double floor;           /* that an element must pass, for this entry */
    double chance_per_size; /* of its terms, with the sign of its draw */
    bits_t partner;
} Entries;

/* `rise` is how far the elements can excite a partner. */
INLINE Entries entries(const Lead *lead, uint32_t run, double size, int rise, bool is_sampled) {
    return (Entries){.lead = lead,
                     .at = lead->c->start[run],
                     .end = lead->c->start[run + 1],
                     .size = size,
                     .lowest_rank = lead->rank - 2 * rise,
                     .is_sampled = is_sampled,
                     .draws = is_sampled ? lead_draws(lead, run_name(lead->c, run)) : (Draws){0}};
}

INLINE double weight_at(const Entries *e, int states) {
    return largest_magnitude(e->lead->c->value + e->at * states, states);
}

/* Takes the entry in hand, unless its partner cannot follow the lead. */
INLINE bool take_entry(Entries *e, double threshold, int sign, int states) {
    const Strings *strings = &e->lead->space->strings;
    double weight = weight_at(e, states);
    e->c = e->lead->c->value + e->at * states;
    uint32_t id = e->lead->c->partner[e->at++];
    e->partner = strings->bits[id];
    if (strings->rank[id] < e->lowest_rank) return false;
    e->floor = threshold / weight;
    if (e->is_sampled) e->chance_per_size = with_phase(weight / e->lead->epsilon, sign);
    return true;
}

INLINE bool next_above(Entries *e, double threshold, int sign, int states) {
    while (e->at < e->end && weight_at(e, states) * e->size > threshold) {
        uint32_t soon = e->lead->c->partner[MIN(e->at + 4, e->end - 1)];
        __builtin_prefetch(e->lead->space->strings.bits + soon);
        if (take_entry(e, threshold, sign, states)) return true;
    }
    return false;
}

INLINE bool next_drawn(Entries *e, int states) {
    double epsilon = e->lead->epsilon, per_weight = e->size / epsilon;
    while (e->at < e->end) {
        double chance = skip_chance(weight_at(e, states) * per_weight);
        if ((e->at += skipped(&e->draws, chance, e->end - e->at)) == e->end) break;
        uint64_t bits = draw_bits(&e->draws);
        double draw = chance * uniform_from(bits);
        if (!(weight_at(e, states) * per_weight > draw))
            e->at++;
        else if (take_entry(e, epsilon * draw, bits & 1, states))
            return true;
    }
    return false;
}

INLINE bool next_entry(Entries *e, int states) {
    return e->is_sampled ? next_drawn(e, states) : next_above(e, e->lead->epsilon, 0, states);
}

#endif
