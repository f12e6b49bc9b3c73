#include "space/space.h"

#include "base/threads.h"

cdfci_space *cdfci_space_create(const cdfci_tables *tables, int spin_flip) {
    cdfci_space *space = allocate(1, sizeof *space);
    if (!space) return NULL;
    *space = (cdfci_space){.tables = tables, .spin_flip = spin_flip};
    if ((space->start = allocate(1, sizeof *space->start))) return space;
    release(space);
    return NULL;
}

void cdfci_space_free(cdfci_space *space) {
    if (!space) return;
    free_mirror(space);
    free_strings(&space->strings);
    release(space->start);
    release(space->minor);
    release(space);
}

void replace_rows(cdfci_space *space, const Strings *strings, uint64_t *start, uint32_t *minor,
                  int threads) {
    free_mirror(space);
    unlink_strings(&space->strings);
    if (strings) {
        free_strings(&space->strings);
        space->strings = *strings;
    }
    release(space->start);
    if (minor != space->minor) release(space->minor);
    space->start = start, space->minor = minor, space->size = start[space->strings.count];
    uint64_t unpaired = 0;
#pragma omp parallel for num_threads(threads) reduction(+ : unpaired)
    for (uint32_t row = 0; row < space->strings.count; row++)
        unpaired += start[row] < start[row + 1] && minor[start[row]] == row;
    space->unpaired = unpaired;
}

cdfci_space_counts cdfci_space_count(const cdfci_space *space) {
    const Strings *strings = &space->strings;
    uint64_t columns = space->mirror ? space->mirror_start[strings->count] : 0;
    int starts =
        1 + (space->mirror != NULL) + (space->mirror && space->column_start != space->start);
    uint64_t per_string =
        sizeof(bits_t) + sizeof *strings->order_key + starts * sizeof *space->start;
    return (cdfci_space_counts){
        .size = space->size,
        .determinants = space->spin_flip ? 2 * space->size - space->unpaired : space->size,
        .strings = strings->count,
        .bytes = space->size * sizeof *space->minor + columns * sizeof *space->mirror +
                 strings->count * per_string + strings->slot_count * sizeof *strings->slots,
        .link_bytes = strings->link_bytes,
    };
}

void cdfci_space_keys(const cdfci_space *space, uint64_t begin, uint64_t end, uint64_t *keys,
                      const cdfci_control *control) {
    enum { BLOCK = 512 };
    const Strings *strings = &space->strings;
#pragma omp parallel for num_threads(threads_for(control, (end - begin) / 32))
    for (uint64_t at = begin; at < end; at += BLOCK)
        for (Segment s = segments(space, space->start, at, MIN(at + BLOCK, end)); next_segment(&s);)
            for (uint64_t i = s.begin; i < s.end; i++) {
                bits_t pair[2] = {strings->bits[s.row], strings->bits[space->minor[i]]};
                int spin = string_spin(strings, s.row);
                store_key(keys + (i - begin) * KEY_WORDS, pair[spin], pair[1 - spin]);
            }
}

void cdfci_space_number(const cdfci_space *space, const uint64_t *keys, uint64_t count,
                        uint32_t *pairs, const cdfci_control *control) {
#pragma omp parallel for num_threads(threads_for(control, count))
    for (uint64_t i = 0; i < count; i++) {
        const uint64_t *key = keys + i * KEY_WORDS;
        uint32_t a = find_string(&space->strings, 0, load_bits(key));
        uint32_t b = find_string(&space->strings, minor_spin(space, 0), load_bits(key + WORDS));
        pairs[2 * i] = MIN(a, b), pairs[2 * i + 1] = MAX(a, b);
    }
}

void cdfci_space_locate(const cdfci_space *space, const uint64_t *keys, uint64_t count,
                        int64_t *index, int8_t *sign, const cdfci_control *control) {
#pragma omp parallel for num_threads(threads_for(control, count))
    for (uint64_t i = 0; i < count; i++) {
        const uint64_t *key = keys + i * KEY_WORDS;
        uint32_t alpha = find_string(&space->strings, 0, load_bits(key));
        uint32_t beta = find_string(&space->strings, minor_spin(space, 0), load_bits(key + WORDS));
        index[i] = find_determinant(space, alpha, beta);
        sign[i] = alpha > beta ? (int8_t)mirror_sign(space) : 1;
    }
}

cdfci_status cdfci_space_link(cdfci_space *space, const uint8_t *owned,
                              const cdfci_control *control) {
    return link_strings(&space->strings, space->tables, owned, control);
}

void cdfci_space_unlink(cdfci_space *space) { unlink_strings(&space->strings); }

const uint16_t *cdfci_space_link_counts(const cdfci_space *space) {
    return space->strings.links.count;
}
