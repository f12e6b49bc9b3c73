/* A tile is LANES alpha strings that lack one electron, side by side in the lanes of vectors.

   The rows above each of them are interleaved: entry (column, n) holds the n-th such row in the
   column's block. Every lane has its own integrals, so no lane is wasted whatever the symmetry. */
#ifndef CDFCI_TILE_H
#define CDFCI_TILE_H

#include "full/real.h"

enum { MOST_BLOCKS = 256, MOST_ORBITALS = 256, TILES_EACH = CDFCI_TILE / LANES };

typedef struct {
    uint64_t start[LANES]; /* in the square */
    int orbital[LANES];
    real sign[LANES]; /* 0 in a lane that has no such row */
} RowSet;

typedef struct {
    int size[MOST_BLOCKS], first[MOST_BLOCKS]; /* of each block's row sets */
    uint64_t entry_at[MOST_BLOCKS], entries;
    RowSet rows[MOST_ORBITALS];
} Tile;

void tile_describe(const cdfci_tiling *tiling, uint64_t number, Tile *tile);

/* The integrals from block b to block a lie at at[a * blocks + b], as [slot][ket][bra]. Returns
   their number; `at` may be NULL. */
uint64_t tile_place_integrals(const cdfci_tiling *tiling, const Tile *tile, uint64_t *at);

/* The most entries and integrals that a tile has. */
void tile_largest(const cdfci_tiling *tiling, uint64_t *entries, uint64_t *integrals);

void tile_take_rows(const cdfci_tiling *tiling, const Tile *tile, const real *square,
                    Vector *entries);

/* Adds the `part`-th of `parts` of each block's columns. */
void tile_add_rows(const cdfci_tiling *tiling, const Tile *tile, const Vector *entries, int part,
                   int parts, real *square);

/* Copies from matrix[p * norb + q][slot], or with `is_back` adds to it. */
void tile_excitation_integrals(const cdfci_tiling *tiling, const Tile *tile, const uint64_t *at,
                               real *matrix, Vector *integrals, bool is_back);

/* Under spin flip, of two chunks only one takes the other, and half of all are equally loaded. */
INLINE real chunk_weight(const cdfci_tiling *tiling, uint64_t tile, uint32_t chunk) {
    if (!tiling->chunk_of_tile) return 1;
    uint32_t all = tiling->chunks,
             apart = (tiling->chunk_of_tile[tile / TILES_EACH] + all - chunk) % all;
    return apart == 0 || 2 * apart == all ? 0.5 : 2 * apart < all;
}

typedef struct {
    uint64_t integrals, to, from; /* where they begin */
    int bras, kets;
    const int32_t *excitations, *end;
} Segment;

INLINE Segment segment_of(const cdfci_tiling *tiling, const Tile *tile, const uint64_t *at,
                          uint64_t number) {
    const int64_t *given = tiling->segments + 5 * number;
    int64_t slot = given[0], a = given[1], b = given[2], pair = a * tiling->blocks + b;
    uint64_t each = (uint64_t)tile->size[a] * tile->size[b];
    return (Segment){at[pair] + (slot - tiling->slots[2 * pair]) * each,
                     tile->entry_at[a],
                     tile->entry_at[b],
                     tile->size[a],
                     tile->size[b],
                     tiling->excitations + 3 * given[3],
                     tiling->excitations + 3 * given[each ? 4 : 3]};
}

#endif
