#include "outside/row.h"

#include "base/team.h"
#include "hamiltonian/elements.h"
#include "hamiltonian/walk.h"
#include "outside/edges.h"

static const double ZEROS[CDFCI_MAX_STATES];

void flush_terms(RowBuilder *builder) {
    uint32_t count = builder->count;
    if (builder->depth) {
        count = 0;
        for (uint32_t i = 0; i < builder->count; i++) {
            Term term = builder->terms[count] = builder->terms[i];
            builder->chances[count] = builder->chances[i];
            count += is_in_part(builder, term.partner);
        }
    }
    builder->count = 0;
    if (count && !stopped(&builder->status, builder->control))
        builder->status = builder->pass_on ? builder->pass_on(builder, count)
                                           : row_table_add(&builder->table, builder->terms,
                                                           builder->chances, count);
}

/* Collects terms in registers and the builder's array, dropping those of another lead. */
typedef struct {
    RowBuilder *builder;
    Term *next;
    bits_t lead, outside_reference;
    int margin; /* the lead's rank, less the spin of its partners */
} Sink;

INLINE Sink open_sink(RowBuilder *builder) {
    int spin = partner_spin(builder->lead.space, builder->lead.rank & 1);
    return (Sink){builder, builder->terms + builder->count, builder->lead.string,
                  ~builder->lead.space->tables->reference[spin], builder->lead.rank - spin};
}

INLINE void close_sink(Sink *sink) {
    sink->builder->count = (uint32_t)(sink->next - sink->builder->terms);
}

INLINE bool follows_lead(const Sink *sink, bits_t partner) {
    int rank = 2 * count_bits(partner & sink->outside_reference);
    return rank + !bits_before(partner, sink->lead) > sink->margin;
}

/* Leaves room for one whole list. */
INLINE void make_room(Sink *sink) {
    if (sink->next < sink->builder->terms + TERM_ROOM) return;
    close_sink(sink);
    flush_terms(sink->builder);
    sink->next = sink->builder->terms;
}

/* Ends early if the row has been given up. */
INLINE bool next_source(const RowBuilder *builder, Entries *e, int states) {
    return builder->status == CDFCI_OK && next_entry(e, states);
}

/* `size` is what had to pass the entry's floor. */
INLINE void emit(Sink *sink, const Entries *e, bits_t partner, double element, double size) {
    if (e->is_sampled)
        sink->builder->chances[sink->next - sink->builder->terms] =
            (float)(fabs(size) * e->chance_per_size);
    *sink->next = (Term){partner, element, e->c};
    sink->next += follows_lead(sink, partner);
}

INLINE void partner_singles(Sink *sink, const Entries *e) {
    const Lead *lead = e->lead;
    const cdfci_tables *tables = lead->space->tables;
    int spin = 1 - (lead->rank & 1);
    Changes changes;
    bits_t pair;
    double value;
    Term *kept = sink->next;
    for (Walk w = walk_singles(tables, spin, e->partner, e->floor); walk_next(&w, &value, &pair);)
        emit(sink, e, e->partner ^ pair, 0, value);
    if (kept < sink->next) find_changes(&changes, tables, spin, e->partner, lead->string);
    /* With no branch between them, the elements come from memory side by side. */
    for (Term *term = kept; term < sink->next; term++) {
        value = single_element(tables, spin, &changes, e->partner, e->partner ^ term->partner);
        *kept = (Term){term->partner, value, e->c};
        kept += e->is_sampled | (fabs(value) > e->floor);
    }
    sink->next = kept;
    make_room(sink);
}

INLINE void partner_doubles(Sink *sink, const Entries *e, int p, int q) {
    const cdfci_tables *tables = e->lead->space->tables;
    bits_t holes = bit(p) | bit(q), kept = e->partner ^ holes, pair;
    double value;
    Walk w =
        walk_doubles(tables, 1 - (e->lead->rank & 1), p * tables->norb + q, e->partner, e->floor);
    while (walk_next(&w, &value, &pair))
        emit(sink, e, kept | pair, with_phase(value, double_phase(kept, holes, pair)), value);
    make_room(sink);
}

INLINE bits_t run_string(const RowBuilder *builder, uint32_t run) {
    return builder->lead.space->strings.bits[builder->lead.c->string[run]];
}

/* The lead stays, and the partner moves one or two electrons. */
INLINE void from_own_row(RowBuilder *builder, uint32_t run, int states) {
    const cdfci_tables *tables = builder->lead.space->tables;
    int spin = 1 - (builder->lead.rank & 1);
    Sink sink = open_sink(builder);
    bits_t with[CDFCI_WIDTH];
    for (Entries e = entries(&builder->lead, run, tables->largest[0], 2, false);
         next_source(builder, &e, states);) {
        partner_singles(&sink, &e);
        if (!(tables->largest[1] > e.floor)) continue;
        EACH_ORBITAL(p, movable_pairs(tables, spin, e.partner, e.floor, with)) {
            EACH_ORBITAL(q, with[p]) partner_doubles(&sink, &e, p, q);
        }
    }
    close_sink(&sink);
}

INLINE void draw_floor(Entries *e, double sure_floor) {
    uint64_t bits = draw_bits(&e->draws);
    e->floor = sure_floor * uniform_from(bits);
    e->chance_per_size = with_phase(e->chance_per_size, bits & 1);
}

/* Each pair of electrons has a draw of its own. The terms of one draw err in the same direction,
   and one draw for all of an entry's would be most of the variance. */
static void sample_own_row(RowBuilder *builder, uint32_t run, int states) {
    const cdfci_tables *tables = builder->lead.space->tables;
    const double *top = tables->spin[1 - (builder->lead.rank & 1)].same_top;
    Sink sink = open_sink(builder);
    Entries e = entries(&builder->lead, run, 1, 2, true);
    while (builder->status == CDFCI_OK && next_above(&e, 0, 0, states)) {
        double sure_floor = 1 / e.chance_per_size;
        draw_floor(&e, sure_floor);
        partner_singles(&sink, &e);
        EACH_ORBITAL(q, e.partner) {
            EACH_ORBITAL(p, e.partner & below(q)) {
                draw_floor(&e, sure_floor);
                if (top[p * tables->norb + q] > e.floor) partner_doubles(&sink, &e, p, q);
            }
        }
    }
    close_sink(&sink);
}

/* One electron moves to make the lead, alone or with one of the partner's. */
INLINE void from_single(RowBuilder *builder, uint32_t run, int states, bool is_sampled) {
    const cdfci_tables *tables = builder->lead.space->tables;
    bits_t string = run_string(builder, run);
    bits_t moved = string ^ builder->lead.string, pair;
    int spin = builder->lead.rank & 1, phase = single_phase(string, moved);
    int pq = pair_code(tables, moved & string, moved & ~string);
    const SpinTables *own = &tables->spin[spin];
    Sink sink = open_sink(builder);
    Changes changes;
    changes.count = 0;
    add_changes(&changes, tables, spin, string);
    int shared_changes = changes.count;
    double value;
    for (Entries e = entries(&builder->lead, run, single_size(own, pq), 1, is_sampled);
         next_source(builder, &e, states);) {
        Walk w = walk_opposite(tables, spin, pq, e.partner, e.floor);
        while (walk_next(&w, &value, &pair))
            emit(&sink, &e, e.partner ^ pair,
                 with_phase(value, phase ^ single_phase(e.partner, pair)), value);
        if (own->single_reach[pq] > e.floor && follows_lead(&sink, e.partner)) {
            changes.count = shared_changes;
            add_changes(&changes, tables, 1 - spin, e.partner);
            value = single_element(tables, spin, &changes, string, moved);
            if (is_sampled || fabs(value) > e.floor)
                emit(&sink, &e, e.partner, value, own->single_reach[pq]);
        }
        make_room(&sink);
    }
    close_sink(&sink);
}

/* A sample has this edge with the chance of its largest term, so the draw lies below that. */
INLINE double drawn_threshold(Entries e, uint64_t bits, int states) {
    const Lead *lead = e.lead;
    while (lead->space->strings.rank[lead->c->partner[e.at]] / 2 < lead->rank / 2) e.at++;
    return MIN(lead->epsilon, weight_at(&e, states) * e.size) * uniform_from(bits);
}

/* Two electrons move to make the lead, and the partner stays. The terms all go to different
   determinants, and so may share one draw. */
INLINE void from_double(RowBuilder *builder, uint32_t run, int states, bool is_sampled) {
    double value = double_element(builder->lead.space->tables, builder->lead.rank & 1,
                                  run_string(builder, run), builder->lead.string);
    Sink sink = open_sink(builder);
    Entries e = entries(&builder->lead, run, fabs(value), 0, is_sampled);
    uint64_t bits = is_sampled ? draw_bits(&e.draws) : 0;
    double threshold = is_sampled ? drawn_threshold(e, bits, states) : builder->lead.epsilon;
    while (next_above(&e, threshold, bits & 1, states)) {
        emit(&sink, &e, e.partner, value, value);
        make_room(&sink);
    }
    close_sink(&sink);
}

INLINE void follow_edges(RowBuilder *builder, const Record *edges, uint64_t count, int states,
                         bool is_sampled) {
    const cdfci_runs *c = builder->lead.c;
    const bits_t *bits = builder->lead.space->strings.bits;
    for (uint64_t i = 0; i < count; i++) {
        /* Most runs give a few terms, and would wait longer than that for memory. */
        uint32_t far = edges[MIN(i + 6, count - 1)].minor, run = edges[i].minor;
        uint32_t near = edges[MIN(i + 3, count - 1)].minor;
        uint64_t soon = c->start[near];
        __builtin_prefetch(c->start + far);
        __builtin_prefetch(c->string + far);
        __builtin_prefetch(bits + c->string[near]);
        __builtin_prefetch(c->value + soon * states);
        __builtin_prefetch(c->partner + soon);
        int differing = count_bits(run_string(builder, run) ^ builder->lead.string);
        if (differing == 0 && is_sampled)
            sample_own_row(builder, run, states);
        else if (differing == 0)
            from_own_row(builder, run, states);
        else if (differing == 2)
            from_single(builder, run, states, is_sampled);
        else
            from_double(builder, run, states, is_sampled);
    }
}

void add_edge_terms(RowBuilder *builder, const Record *edges, uint64_t count) {
    if (builder->lead.c->states > 1)
        follow_edges(builder, edges, count, builder->lead.c->states, builder->lead.seed);
    else if (builder->lead.seed)
        follow_edges(builder, edges, count, 1, true);
    else
        follow_edges(builder, edges, count, 1, false);
    flush_terms(builder);
}

/* Terms of zero, for the determinants that must not be reported. */
void add_support_terms(RowBuilder *builder) {
    const cdfci_space *space = builder->lead.space;
    uint32_t row = find_string(&space->strings, builder->lead.rank & 1, builder->lead.string);
    Entries nothing = {.c = ZEROS, .is_sampled = true, .chance_per_size = 1};
    Sink sink = open_sink(builder);
    if (row != NO_STRING)
        for (uint64_t i = space->start[row]; i < space->start[row + 1]; i++) {
            emit(&sink, &nothing, space->strings.bits[space->partner[i]], 0, 1);
            make_room(&sink);
        }
    close_sink(&sink);
    flush_terms(builder);
}

void begin_row(RowBuilder *builder, Record lead, int depth, uint64_t part) {
    builder->lead.string = lead.bits;
    builder->lead.rank = string_rank(builder->lead.space->tables, edge_spin(lead), lead.bits);
    const cdfci_survey *survey = builder->survey;
    builder->lead.epsilon =
        survey->seed ? survey->sampled_below[lead_level(builder->lead.rank)] : survey->epsilon;
    builder->depth = depth;
    builder->part = part;
    builder->status = CDFCI_OK;
    row_table_clear(&builder->table);
    /* An odd parity has no determinant with two equal strings, so that counts as inside. */
    builder->count = builder->lead.space->parity < 0 && !builder->pass_on;
    builder->terms[0] = (Term){lead.bits, 0, ZEROS};
    builder->chances[0] = 1;
}

cdfci_status build_row(RowBuilder *builder, const Record *edges, uint64_t count, int depth,
                       uint64_t part) {
    begin_row(builder, *edges, depth, part);
    add_support_terms(builder);
    builder->inside = builder->table.count;
    add_edge_terms(builder, edges, count);
    return builder->status;
}
