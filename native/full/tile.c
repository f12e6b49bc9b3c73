#include "full/tile.h"

#include <string.h>

enum { STRETCH = 64 }; /* columns of all rows that are interleaved at once, to stay in cache */

void tile_describe(const cdfci_tiling *tiling, uint64_t number, Tile *tile) {
    int blocks = tiling->blocks, sets = 0, taken[MOST_BLOCKS];
    const int32_t *above = tiling->rows + 4 * number * LANES * tiling->rows_each;
    memset(tile->size, 0, blocks * sizeof *tile->size);
    for (int lane = 0; lane < LANES; lane++) {
        memset(taken, 0, blocks * sizeof *taken);
        for (int n = 0; n < tiling->rows_each; n++) {
            const int32_t *row = above + 4 * (lane * tiling->rows_each + n);
            if (row[3] && ++taken[row[0]] > tile->size[row[0]]) tile->size[row[0]]++;
        }
    }
    tile->entries = 0;
    for (int b = 0; b < blocks; b++) {
        tile->first[b] = sets, tile->entry_at[b] = tile->entries;
        tile->entries += (uint64_t)tile->size[b] * tiling->columns[b];
        for (int n = 0; n < tile->size[b]; n++) {
            RowSet *set = memset(tile->rows + sets++, 0, sizeof *set);
            for (int lane = 0; lane < LANES; lane++) set->start[lane] = tiling->start[b];
        }
    }
    for (int lane = 0; lane < LANES; lane++) {
        memset(taken, 0, blocks * sizeof *taken);
        for (int n = 0; n < tiling->rows_each; n++) {
            const int32_t *row = above + 4 * (lane * tiling->rows_each + n);
            if (!row[3]) continue;
            RowSet *set = tile->rows + tile->first[row[0]] + taken[row[0]]++;
            set->start[lane] += (uint64_t)row[1] * tiling->columns[row[0]];
            set->orbital[lane] = row[2], set->sign[lane] = row[3];
        }
    }
}

uint64_t tile_place_integrals(const cdfci_tiling *tiling, const Tile *tile, uint64_t *at) {
    uint64_t count = 0;
    for (int a = 0, pair = 0; a < tiling->blocks; a++)
        for (int b = 0; b < tiling->blocks; b++, pair++) {
            if (at) at[pair] = count;
            uint64_t slots = tiling->slots[2 * pair + 1] - tiling->slots[2 * pair];
            count += slots * tile->size[a] * tile->size[b];
        }
    return count;
}

void tile_largest(const cdfci_tiling *tiling, uint64_t *entries, uint64_t *integrals) {
    *entries = *integrals = 0;
    /* With one block the first tile is the largest. */
    uint64_t tiles = tiling->blocks == 1 ? 1 : (uint64_t)tiling->tiles * TILES_EACH;
    for (uint64_t number = 0; number < tiles; number++) {
        Tile tile;
        tile_describe(tiling, number, &tile);
        uint64_t own = tile_place_integrals(tiling, &tile, NULL);
        *entries = MAX(*entries, tile.entries), *integrals = MAX(*integrals, own);
    }
}

/* out[j * stride][lane] = sign[lane] * values[start[lane] + j] */
INLINE void interleave(const real *values, const RowSet *set, uint64_t first, uint64_t end,
                       Vector *out, uint64_t stride) {
    Vector sign = *(const Vector *)set->sign, rows[LANES], columns[LANES];
    uint64_t j = first;
    for (; j + LANES <= end; j += LANES) {
        for (int lane = 0; lane < LANES; lane++)
            rows[lane] = *(const Vector *)(values + set->start[lane] + j);
        transpose(rows, columns);
        for (int n = 0; n < LANES; n++) out[(j + n) * stride] = sign * columns[n];
    }
    for (; j < end; j++)
        for (int lane = 0; lane < LANES; lane++)
            out[j * stride][lane] = set->sign[lane] * values[set->start[lane] + j];
}

/* The reverse, which adds. Two lanes may have the same row. */
INLINE void add_back(real *values, const RowSet *set, uint64_t first, uint64_t end,
                     const Vector *in, uint64_t stride) {
    Vector sign = *(const Vector *)set->sign, rows[LANES], columns[LANES];
    uint64_t j = first;
    for (; j + LANES <= end; j += LANES) {
        for (int n = 0; n < LANES; n++) columns[n] = sign * in[(j + n) * stride];
        transpose(columns, rows);
        for (int lane = 0; lane < LANES; lane++)
            *(Vector *)(values + set->start[lane] + j) += rows[lane];
    }
    for (; j < end; j++)
        for (int lane = 0; lane < LANES; lane++)
            values[set->start[lane] + j] += set->sign[lane] * in[j * stride][lane];
}

void tile_take_rows(const cdfci_tiling *tiling, const Tile *tile, const real *square,
                    Vector *entries) {
    for (int b = 0; b < tiling->blocks; b++)
        for (uint64_t j = 0, end = tiling->columns[b]; j < end; j += STRETCH)
            for (int n = 0; n < tile->size[b]; n++)
                interleave(square, tile->rows + tile->first[b] + n, j, MIN(j + STRETCH, end),
                           entries + tile->entry_at[b] + n, tile->size[b]);
}

void tile_add_rows(const cdfci_tiling *tiling, const Tile *tile, const Vector *entries, int part,
                   int parts, real *square) {
    for (int b = 0; b < tiling->blocks; b++) {
        uint64_t each = parts_of(tiling->columns[b], (uint64_t)parts * LANES) * LANES;
        uint64_t end = MIN((part + 1) * each, (uint64_t)tiling->columns[b]);
        for (uint64_t j = part * each; j < end; j += STRETCH)
            for (int n = 0; n < tile->size[b]; n++)
                add_back(square, tile->rows + tile->first[b] + n, j, MIN(j + STRETCH, end),
                         entries + tile->entry_at[b] + n, tile->size[b]);
    }
}

void tile_excitation_integrals(const cdfci_tiling *tiling, const Tile *tile, const uint64_t *at,
                               real *matrix, Vector *integrals, bool is_back) {
    for (int pair = 0; pair < tiling->blocks * tiling->blocks; pair++) {
        int a = pair / tiling->blocks, b = pair % tiling->blocks;
        int each = tile->size[a] * tile->size[b];
        uint64_t first = tiling->slots[2 * pair], slots = tiling->slots[2 * pair + 1] - first;
        for (int n = 0; n < each; n++) {
            const RowSet *to = tile->rows + tile->first[a] + n % tile->size[a];
            const RowSet *from = tile->rows + tile->first[b] + n / tile->size[a];
            RowSet set;
            for (int lane = 0; lane < LANES; lane++) {
                uint64_t row = to->orbital[lane] * tiling->norb + from->orbital[lane];
                set.start[lane] = row * tiling->slot_count + first, set.sign[lane] = 1;
            }
            if (is_back)
                add_back(matrix, &set, 0, slots, integrals + at[pair] + n, each);
            else
                interleave(matrix, &set, 0, slots, integrals + at[pair] + n, each);
        }
    }
}
