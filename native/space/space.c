#include "space/space.h"

#include "base/team.h"

cdfci_space *cdfci_space_create(const cdfci_tables *tables, int parity) {
    cdfci_space *space = allocate(1, sizeof *space);
    if (space) *space = (cdfci_space){.tables = tables, .parity = parity};
    return space;
}

void cdfci_space_free(cdfci_space *space) {
    if (!space) return;
    free_strings(&space->strings);
    release(space->start);
    release(space->partner);
    release(space->mirror_start);
    release(space->mirror);
    release(space);
}

cdfci_space_counts cdfci_space_count(const cdfci_space *space) {
    const Strings *strings = &space->strings;
    return (cdfci_space_counts){
        .size = space->size,
        .determinants = space->parity ? 2 * space->size - space->unpaired : space->size,
        .strings = strings->count,
        .bytes =
            space->size * (sizeof *space->partner + sizeof *space->mirror) +
            strings->count * (sizeof(bits_t) + sizeof *strings->rank + 2 * sizeof *space->start) +
            strings->slot_count * sizeof *strings->slots,
        .link_bytes = strings->link_bytes,
    };
}

void cdfci_space_keys(const cdfci_space *space, uint64_t begin, uint64_t end, uint64_t *keys) {
    const Strings *strings = &space->strings;
    for (Segment s = segments(space, space->start, begin, end); next_segment(&s);)
        for (uint64_t i = s.begin; i < s.end; i++, keys += KEY_WORDS) {
            bits_t pair[2] = {strings->bits[s.row], strings->bits[space->partner[i]]};
            int spin = string_spin(strings, s.row);
            store_key(keys, pair[spin], pair[1 - spin]);
        }
}

void cdfci_space_locate(const cdfci_space *space, const uint64_t *keys, uint64_t count,
                        int64_t *index, int8_t *sign, const cdfci_control *control) {
#pragma omp parallel for num_threads(team_size(control, count))
    for (uint64_t i = 0; i < count; i++) {
        const uint64_t *key = keys + i * KEY_WORDS;
        uint32_t alpha = find_string(&space->strings, 0, load_bits(key));
        uint32_t beta =
            find_string(&space->strings, partner_spin(space, 0), load_bits(key + WORDS));
        index[i] = find_determinant(space, alpha, beta);
        sign[i] = alpha > beta ? (int8_t)mirror_sign(space) : 1;
    }
}

cdfci_status cdfci_space_link(cdfci_space *space, const cdfci_control *control) {
    return link_strings(&space->strings, space->tables, control);
}

void cdfci_space_unlink(cdfci_space *space) { unlink_strings(&space->strings); }
