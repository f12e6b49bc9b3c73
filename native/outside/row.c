#include "outside/row.h"

#include "base/team.h"
#include "hamiltonian/elements.h"
#include "hamiltonian/walk.h"
#include "outside/edges.h"

static void flush(RowBuilder *builder) {
    uint32_t count = builder->count;
    if (builder->depth) {
        uint64_t mask = (1ull << builder->depth) - 1;
        count = 0;
        for (uint32_t i = 0; i < builder->count; i++) {
            Term term = builder->terms[count] = builder->terms[i];
            count += (hash_bits(term.partner) >> 8 & mask) == builder->part;
        }
    }
    builder->count = 0;
    if (count && !stopped(&builder->status, builder->control))
        builder->status = row_table_add(&builder->table, builder->terms, count);
}

/* Collects terms in registers and the builder's array, dropping those of another lead. */
typedef struct {
    RowBuilder *builder;
    Term *next;
    bits_t lead, outside_reference;
    int margin; /* the lead's rank, less the spin of its partners */
} Sink;

INLINE Sink open_sink(RowBuilder *builder) {
    int spin = partner_spin(builder->space, builder->rank & 1);
    return (Sink){builder, builder->terms + builder->count, builder->lead,
                  ~builder->space->tables->reference[spin], builder->rank - spin};
}

INLINE void close_sink(Sink *sink) {
    sink->builder->count = (uint32_t)(sink->next - sink->builder->terms);
}

INLINE void emit(Sink *sink, bits_t partner, double element, const double *c) {
    int rank = 2 * count_bits(partner & sink->outside_reference);
    *sink->next = (Term){partner, element, c};
    sink->next += rank + !bits_before(partner, sink->lead) > sink->margin;
}

/* Leaves room for one whole list. */
INLINE void make_room(Sink *sink) {
    if (sink->next < sink->builder->terms + TERM_ROOM) return;
    close_sink(sink);
    flush(sink->builder);
    sink->next = sink->builder->terms;
}

/* The entries of one row of c, largest first, while |c| times `size` can pass epsilon. */
typedef struct {
    const RowBuilder *builder;
    uint64_t at, end;
    double size;
    int lowest_rank; /* of a partner that can still come to follow the lead */
    const double *c;
    double floor; /* that an element must pass, for this entry */
    bits_t partner;
} Entries;

INLINE Entries entries(const RowBuilder *builder, uint32_t row, double size, int rise) {
    return (Entries){.builder = builder,
                     .at = builder->c->start[row],
                     .end = builder->c->start[row + 1],
                     .size = size,
                     .lowest_rank = builder->rank - 2 * rise};
}

INLINE bool next_entry(Entries *e, int states) {
    const RowBuilder *builder = e->builder;
    const Strings *strings = &builder->space->strings;
    while (e->at < e->end && builder->status == CDFCI_OK) {
        e->c = builder->c->value + e->at * states;
        double weight = largest_magnitude(e->c, states);
        if (!(weight * e->size > builder->epsilon)) break;
        uint32_t id = builder->c->partner[e->at++];
        __builtin_prefetch(strings->bits + builder->c->partner[MIN(e->at + 3, e->end - 1)]);
        if (strings->rank[id] < e->lowest_rank) continue;
        e->floor = builder->epsilon / weight;
        e->partner = strings->bits[id];
        return true;
    }
    return false;
}

/* The lead stays, and the partner moves one or two electrons. */
INLINE void from_own_row(RowBuilder *builder, uint32_t row, int states) {
    const cdfci_tables *tables = builder->space->tables;
    int spin = 1 - (builder->rank & 1);
    Sink sink = open_sink(builder);
    Changes changes;
    bits_t pair, with[CDFCI_WIDTH];
    double value;
    for (Entries e = entries(builder, row, tables->largest[0], 2); next_entry(&e, states);) {
        Term *first = sink.next;
        for (Walk w = walk_singles(tables, spin, e.partner, e.floor); walk_next(&w, &value, &pair);)
            emit(&sink, e.partner ^ pair, 0, e.c);
        if (first < sink.next) find_changes(&changes, tables, spin, e.partner, builder->lead);
        /* With no branch between them, the elements come from memory side by side. */
        for (Term *term = first; term < sink.next; term++) {
            value = single_element(tables, spin, &changes, e.partner, e.partner ^ term->partner);
            *first = (Term){term->partner, value, e.c};
            first += fabs(value) > e.floor;
        }
        sink.next = first;
        make_room(&sink);
        if (!(tables->largest[1] > e.floor)) continue;
        EACH_ORBITAL(p, movable_pairs(tables, spin, e.partner, e.floor, with)) {
            EACH_ORBITAL(q, with[p]) {
                int pq = p * tables->norb + q;
                bits_t holes = bit(p) | bit(q), kept = e.partner ^ holes;
                Walk w = walk_doubles(tables, spin, pq, e.partner, e.floor);
                while (walk_next(&w, &value, &pair))
                    emit(&sink, kept | pair, with_phase(value, double_phase(kept, holes, pair)),
                         e.c);
                make_room(&sink);
            }
        }
    }
    close_sink(&sink);
}

/* One electron moves to make the lead, alone or with one of the partner's. */
INLINE void from_single(RowBuilder *builder, uint32_t row, int states) {
    const cdfci_tables *tables = builder->space->tables;
    bits_t string = builder->space->strings.bits[row], moved = string ^ builder->lead, pair;
    int spin = builder->rank & 1, phase = single_phase(string, moved);
    int pq = pair_code(tables, moved & string, moved & ~string);
    Sink sink = open_sink(builder);
    double value;
    for (Entries e = entries(builder, row, tables->spin[spin].opposite_top[pq], 1);
         next_entry(&e, states);) {
        Walk w = walk_opposite(tables, spin, pq, e.partner, e.floor);
        while (walk_next(&w, &value, &pair))
            emit(&sink, e.partner ^ pair, with_phase(value, phase ^ single_phase(e.partner, pair)),
                 e.c);
        make_room(&sink);
    }
    Changes changes;
    changes.count = 0;
    add_changes(&changes, tables, spin, string);
    int shared_changes = changes.count;
    for (Entries e = entries(builder, row, tables->spin[spin].single_reach[pq], 0);
         next_entry(&e, states);) {
        changes.count = shared_changes;
        add_changes(&changes, tables, 1 - spin, e.partner);
        value = single_element(tables, spin, &changes, string, moved);
        if (fabs(value) > e.floor) emit(&sink, e.partner, value, e.c);
        make_room(&sink);
    }
    close_sink(&sink);
}

/* Two electrons move to make the lead, and the partner stays. */
INLINE void from_double(RowBuilder *builder, uint32_t row, int states) {
    double value = double_element(builder->space->tables, builder->rank & 1,
                                  builder->space->strings.bits[row], builder->lead);
    Sink sink = open_sink(builder);
    for (Entries e = entries(builder, row, fabs(value), 0); next_entry(&e, states);) {
        emit(&sink, e.partner, value, e.c);
        make_room(&sink);
    }
    close_sink(&sink);
}

INLINE void follow_edges(RowBuilder *builder, const Record *edges, uint64_t count, int states) {
    const cdfci_sources *c = builder->c;
    const bits_t *bits = builder->space->strings.bits;
    for (uint64_t i = 0; i < count; i++) {
        /* Most rows give a few terms, and would wait longer than that for memory. */
        uint32_t far = edges[MIN(i + 6, count - 1)].minor, row = edges[i].minor;
        uint64_t soon = c->start[edges[MIN(i + 3, count - 1)].minor];
        __builtin_prefetch(c->start + far);
        __builtin_prefetch(bits + far);
        __builtin_prefetch(c->value + soon * states);
        __builtin_prefetch(c->partner + soon);
        int differing = count_bits(bits[row] ^ builder->lead);
        if (differing == 0)
            from_own_row(builder, row, states);
        else if (differing == 2)
            from_single(builder, row, states);
        else
            from_double(builder, row, states);
    }
}

/* Enters the determinants that must not be reported, so that they come first in the table. */
static void enter_support(RowBuilder *builder) {
    static const double zeros[CDFCI_MAX_STATES];
    const cdfci_space *space = builder->space;
    uint32_t row = find_string(&space->strings, builder->rank & 1, builder->lead);
    Sink sink = open_sink(builder);
    if (space->parity < 0) emit(&sink, builder->lead, 0, zeros);
    if (row != NO_STRING)
        for (uint64_t i = space->start[row]; i < space->start[row + 1]; i++) {
            emit(&sink, space->strings.bits[space->partner[i]], 0, zeros);
            make_room(&sink);
        }
    close_sink(&sink);
    flush(builder);
    builder->inside = builder->table.count;
}

cdfci_status build_row(RowBuilder *builder, const Record *edges, uint64_t count, int depth,
                       uint64_t part) {
    builder->lead = edges->bits;
    builder->rank = string_rank(builder->space->tables, edge_spin(*edges), edges->bits);
    builder->depth = depth;
    builder->part = part;
    builder->status = CDFCI_OK;
    row_table_clear(&builder->table);
    enter_support(builder);
    if (builder->c->states == 1)
        follow_edges(builder, edges, count, 1);
    else
        follow_edges(builder, edges, count, builder->c->states);
    flush(builder);
    return builder->status;
}
