/* Creating, reporting, saving and restoring the state of greedy.h. */
#include "greedy/greedy.h"

uint64_t cdfci_greedy_column_bytes(const cdfci_tables *tables) {
    return column_parts(tables) * longest_part(tables) * (sizeof(Neighbour) + sizeof(Slot *));
}

cdfci_greedy *cdfci_greedy_create(const cdfci_tables *tables, double offset, uint64_t memory) {
    cdfci_greedy *greedy = allocate(1, sizeof *greedy);
    if (!greedy) return NULL;
    int parts = column_parts(tables);
    greedy->tables = tables;
    greedy->offset = offset;
    table_init(&greedy->table, memory);
    greedy->parts = allocate(parts, sizeof(Part));
    greedy->neighbours = allocate(parts * longest_part(tables), sizeof(Neighbour));
    greedy->slots = allocate(parts * longest_part(tables), sizeof(Slot *));
    if (!greedy->parts || !greedy->neighbours || !greedy->slots) {
        cdfci_greedy_free(greedy);
        return NULL;
    }
    for (int n = 0; n < parts; n++) {
        greedy->parts[n].neighbours = greedy->neighbours + n * longest_part(tables);
        greedy->parts[n].slots = greedy->slots + n * longest_part(tables);
    }
    return greedy;
}

void cdfci_greedy_free(cdfci_greedy *greedy) {
    if (!greedy) return;
    table_free(&greedy->table);
    release(greedy->parts);
    release(greedy->neighbours);
    release(greedy->slots);
    release(greedy);
}

cdfci_greedy_state cdfci_greedy_report(const cdfci_greedy *greedy) {
    cdfci_greedy_state state = {
        .energy = greedy_energy(greedy),
        .norm_square = sum_value(greedy->norm_square),
        .steps = greedy->steps,
        .internal = greedy->internal,
        .entries = greedy->table.count,
        .slots = greedy->table.size,
        .most_entries = greedy->table.limit / 5 * 4,
    };
    store_key(state.next, greedy->next[0], greedy->next[1]);
    return state;
}

void cdfci_greedy_prune(cdfci_greedy *greedy, double floor) { table_prune(&greedy->table, floor); }

uint64_t cdfci_greedy_members(const cdfci_greedy *greedy) { return greedy->table.member_count; }

uint64_t cdfci_greedy_internal(const cdfci_greedy *greedy, uint64_t begin, uint64_t end,
                               uint64_t *keys, double *c, double *b) {
    const Member *members = greedy->table.members.data;
    uint64_t count = 0;
    for (uint64_t i = begin; i < MIN(end, greedy->table.member_count); i++) {
        store_key(keys + count * KEY_WORDS, members[i].alpha, members[i].beta);
        c[count] = members[i].c;
        b[count] = members[i].b;
        count += members[i].c != 0;
    }
    return count;
}

uint64_t cdfci_greedy_external(const cdfci_greedy *greedy, uint64_t begin, uint64_t end,
                               uint64_t *keys, double *b) {
    uint64_t count = 0;
    for (uint64_t i = begin; i < MIN(end, greedy->table.size); i++) {
        const Slot *slot = &greedy->table.slots[i];
        const Member *member = is_member(slot) ? member_of(&greedy->table, slot) : NULL;
        store_key(keys + count * KEY_WORDS, slot->alpha, slot->beta);
        b[count] = member ? member->b : slot->b;
        count += member ? member->c == 0 : !is_empty(slot);
    }
    return count;
}

cdfci_status cdfci_greedy_reserve(cdfci_greedy *greedy, uint64_t entries) {
    return table_reserve(&greedy->table, entries);
}

cdfci_status cdfci_greedy_import(cdfci_greedy *greedy, const uint64_t *keys, const double *c,
                                 const double *b, uint64_t count) {
    cdfci_status status = table_reserve(&greedy->table, count);
    for (uint64_t i = 0; status == CDFCI_OK && i < count; i++, keys += KEY_WORDS) {
        Slot *slot = table_enter(&greedy->table, load_bits(keys), load_bits(keys + WORDS));
        if (c[i] == 0 && !is_member(slot) && !isnan(b[i])) {
            slot->b = b[i];
            continue;
        }
        Member *member = table_admit(&greedy->table, slot);
        if (!member) return CDFCI_NO_MEMORY;
        greedy->internal += (c[i] != 0) - (member->c != 0);
        member->c = c[i];
        member->b = b[i];
    }
    return status;
}

void cdfci_greedy_resume(cdfci_greedy *greedy, const cdfci_greedy_state *state) {
    greedy->norm_square = (Sum){state->norm_square, 0};
    greedy->product = (Sum){(state->energy + greedy->offset) * state->norm_square, 0};
    greedy->steps = state->steps;
    greedy->next[0] = load_bits(state->next);
    greedy->next[1] = load_bits(state->next + WORDS);
}
