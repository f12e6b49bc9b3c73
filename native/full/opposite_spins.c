/* What moves one electron of each spin: for a tile and a beta excitation, a small matrix
   product. */
#include <omp.h>
#include <string.h>

#include "full/tile.h"

typedef struct {
    Tile tile;
    uint64_t *at;
    void *block;
    Vector *x, *y, *integrals;
} Scratch;

static void scratch_free(Scratch *own) {
    if (own) release(own->at), release(own->block);
    release(own);
}

static Scratch *scratch_create(const cdfci_tiling *tiling, uint64_t entries, uint64_t sums,
                               uint64_t integrals) {
    Scratch *own = allocate(1, sizeof *own);
    if (!own) return NULL;
    own->at = allocate((uint64_t)tiling->blocks * tiling->blocks, sizeof *own->at);
    own->block = allocate_vectors(entries + sums + integrals);
    if (!own->at || !own->block) return scratch_free(own), NULL;
    own->x = aligned_vectors(own->block), own->y = own->x + entries, own->integrals = own->y + sums;
    return own;
}

/* y[to][t] += factor * the sum over u of v[u][t] x[from][u], for `height` t and `width`
   excitations. */
INLINE void multiply(int height, int width, const Segment *s, const int32_t *excitations,
                     const Vector *v, const Vector *x, Vector *y, const real *factor) {
    Vector sum[TALL][WIDE];
    const Vector *from[WIDE];
    for (int m = 0; m < width; m++) {
        from[m] = x + (int64_t)excitations[3 * m + 1] * s->kets;
        for (int t = 0; t < height; t++) sum[t][m] = v[t] * from[m][0];
    }
    for (int u = 1; u < s->kets; u++) {
        v += s->bras;
        for (int t = 0; t < height; t++)
            for (int m = 0; m < width; m++) sum[t][m] += v[t] * from[m][u];
    }
    for (int m = 0; m < width; m++) {
        Vector *to = y + (int64_t)excitations[3 * m] * s->bras;
        real signed_factor = factor[excitations[3 * m + 2]];
        for (int t = 0; t < height; t++) to[t] += signed_factor * sum[t][m];
    }
}

INLINE void multiply_all(int height, Segment s, const Vector *v, const Vector *x, Vector *y,
                         const real *factor) {
    const int32_t *excitations = s.excitations;
    for (; s.end - excitations >= 3 * WIDE; excitations += 3 * WIDE)
        multiply(height, WIDE, &s, excitations, v, x, y, factor);
    if (s.end - excitations == 6) multiply(height, 2, &s, excitations, v, x, y, factor);
    if (s.end - excitations == 3) multiply(height, 1, &s, excitations, v, x, y, factor);
}

#ifdef __AVX512F__
/* The same for `height` pairs of t. */
INLINE void multiply_pairs(int height, int width, const Segment *s, const int32_t *excitations,
                           const Vector *v, const Vector *x, Vector *y, const real *factor) {
    Pair sum[TALLER][WIDE];
    const Vector *from[WIDE];
    for (int m = 0; m < width; m++) {
        from[m] = x + (int64_t)excitations[3 * m + 1] * s->kets;
        for (int t = 0; t < height; t++) sum[t][m] = ((const Pair *)v)[t] * twice(from[m]);
    }
    const int32_t *next = excitations + 3 * MIN(width, (s->end - excitations) / 3 - width);
    for (int u = 1; u < s->kets; u++) {
        v += s->bras;
        for (int m = 0; height == TALLER && m < width; m++) { /* a line of x or of y in turn */
            const Vector *entry =
                u % 2 ? x + (int64_t)next[3 * m + 1] * s->kets : y + (int64_t)next[3 * m] * s->bras;
            __builtin_prefetch(entry + u);
        }
        for (int t = 0; t < height; t++) {
            Pair integral = ((const Pair *)v)[t];
            __asm__("" : "+v"(integral)); /* or it would be loaded again for each excitation */
            for (int m = 0; m < width; m++) sum[t][m] += integral * twice(from[m] + u);
        }
    }
    for (int m = 0; m < width; m++) {
        Pair *to = (Pair *)(y + (int64_t)excitations[3 * m] * s->bras);
        real signed_factor = factor[excitations[3 * m + 2]];
        for (int t = 0; t < height; t++) to[t] += signed_factor * sum[t][m];
    }
}

INLINE void multiply_all_pairs(int height, Segment s, const Vector *v, const Vector *x, Vector *y,
                               const real *factor) {
    const int32_t *excitations = s.excitations;
    for (; s.end - excitations >= 3 * WIDE; excitations += 3 * WIDE)
        multiply_pairs(height, WIDE, &s, excitations, v, x, y, factor);
    for (; excitations < s.end; excitations += 3)
        multiply_pairs(height, 1, &s, excitations, v, x, y, factor);
}
#endif

static void multiply_segment(Segment s, const Scratch *own, const real *factor) {
    const Vector *v = own->integrals + s.integrals, *x = own->x + s.from;
    Vector *y = own->y + s.to;
    int t = 0;
#ifdef __AVX512F__
    for (; s.bras - t >= 2 * TALLER; t += 2 * TALLER)
        multiply_all_pairs(TALLER, s, v + t, x, y + t, factor);
    for (int height; s.bras - t >= 2; t += 2 * height) {
        height = next_height((s.bras - t) / 2);
        FOR_HEIGHT(height, multiply_all_pairs, s, v + t, x, y + t, factor)
    }
#endif
    for (int height; t < s.bras; t += height) {
        height = next_height(s.bras - t);
        FOR_HEIGHT(height, multiply_all, s, v + t, x, y + t, factor)
    }
}

static void multiply_tile(const cdfci_tiling *tiling, uint64_t number, const real *matrix,
                          const uint8_t *is_live, const real *square, Scratch *own) {
    tile_describe(tiling, number, &own->tile);
    tile_place_integrals(tiling, &own->tile, own->at);
    tile_take_rows(tiling, &own->tile, square, own->x);
    tile_excitation_integrals(tiling, &own->tile, own->at, (real *)matrix, own->integrals, false);
    memset(own->y, 0, own->tile.entries * sizeof *own->y);
    for (uint32_t chunk = 0; chunk < tiling->chunks; chunk++) {
        real weight = chunk_weight(tiling, number, chunk), factor[3] = {-weight, 0, weight};
        for (int64_t n = tiling->first_segment[chunk];
             weight && n < tiling->first_segment[chunk + 1]; n++) {
            Segment s = segment_of(tiling, &own->tile, own->at, n);
            if (is_live[tiling->segments[5 * n]] && s.excitations != s.end)
                multiply_segment(s, own, factor + 1);
        }
    }
}

/* In rounds: each thread takes a tile, and then adds its share of the columns of all of them. So
   every sum has one order, on any number of threads. */
cdfci_status cdfci_opposite_product(const cdfci_tiling *tiling, const void *matrix,
                                    const uint8_t *is_live, const void *x, void *y,
                                    uint8_t *pending, cdfci_control *control) {
    cdfci_status status = CDFCI_OK;
    uint64_t entries, integrals, count = 0;
    tile_largest(tiling, &entries, &integrals);
    uint32_t *wanted = allocate(tiling->tiles, sizeof *wanted);
    if (!wanted) return CDFCI_NO_MEMORY;
    for (uint32_t n = 0; n < tiling->tiles; n++) wanted[count] = n, count += pending[n] != 0;
    int threads = (int)MAX(1, MIN((uint64_t)control->threads, count * TILES_EACH));
    Scratch *all[threads];
    for (int t = 0; t < threads; t++)
        if (!(all[t] = scratch_create(tiling, entries, entries, integrals)))
            status = CDFCI_NO_MEMORY;
    control->total = count * TILES_EACH;
    for (uint64_t first = 0; first < control->total; first += threads) {
        if (first % TILES_EACH == 0 && stopped(&status, control)) break;
        int round = (int)MIN((uint64_t)threads, control->total - first);
#pragma omp parallel num_threads(threads)
        {
#pragma omp for schedule(static, 1)
            for (int t = 0; t < round; t++) {
                uint64_t n = first + t,
                         number = wanted[n / TILES_EACH] * TILES_EACH + n % TILES_EACH;
                multiply_tile(tiling, number, matrix, is_live, x, all[t]);
            }
#pragma omp for schedule(static, 1) nowait
            for (int part = 0; part < threads; part++)
                for (int t = 0; t < round; t++)
                    tile_add_rows(tiling, &all[t]->tile, all[t]->y, part, threads, y);
        }
        for (uint64_t n = first; n < first + round; n++) pending[wanted[n / TILES_EACH]] = 0;
        progress(&status, control, round);
    }
    for (int t = 0; t < threads; t++) scratch_free(all[t]);
    release(wanted);
    return status;
}

/* v[u][t] += the sum over excitations of factor * x[to][t] x[from][u], for `height` t and WIDE
   u. */
INLINE void correlate(int height, Segment s, int u, const Vector *bra, const Vector *ket, Vector *v,
                      const real *factor) {
    Vector sum[TALL][WIDE];
    int ket_row[WIDE];
    for (int m = 0; m < WIDE; m++) {
        ket_row[m] = MIN(u + m, s.kets - 1);
        for (int t = 0; t < height; t++) sum[t][m] = (Vector){0};
    }
    for (const int32_t *excitation = s.excitations; excitation < s.end; excitation += 3) {
        const Vector *to = bra + (int64_t)excitation[0] * s.bras;
        const Vector *from = ket + (int64_t)excitation[1] * s.kets;
        for (int m = 0; m < WIDE; m++) {
            Vector value = factor[excitation[2]] * from[ket_row[m]];
            for (int t = 0; t < height; t++) sum[t][m] += to[t] * value;
        }
    }
    for (int m = 0; m < WIDE; m++)
        for (int t = 0; t < height && u + m < s.kets; t++) v[(u + m) * s.bras + t] += sum[t][m];
}

static void correlate_tile(const cdfci_tiling *tiling, uint64_t number, const real *square,
                           real *out, Scratch *own) {
    tile_describe(tiling, number, &own->tile);
    uint64_t integrals = tile_place_integrals(tiling, &own->tile, own->at);
    tile_take_rows(tiling, &own->tile, square, own->x);
    memset(own->integrals, 0, integrals * sizeof *own->integrals);
    for (uint32_t chunk = 0; chunk < tiling->chunks; chunk++) {
        real weight = chunk_weight(tiling, number, chunk), factor[3] = {-weight, 0, weight};
        for (int64_t n = tiling->first_segment[chunk];
             weight && n < tiling->first_segment[chunk + 1]; n++) {
            Segment s = segment_of(tiling, &own->tile, own->at, n);
            for (int t = 0, height; t < s.bras; t += height) {
                height = next_height(s.bras - t);
                for (int u = 0; u < s.kets; u += WIDE)
                    FOR_HEIGHT(height, correlate, s, u, own->x + s.to + t, own->x + s.from,
                               own->integrals + s.integrals + t, factor + 1)
            }
        }
    }
    tile_excitation_integrals(tiling, &own->tile, own->at, out, own->integrals, true);
}

cdfci_status cdfci_opposite_density(const cdfci_tiling *tiling, const void *x, double *out,
                                    uint8_t *pending, cdfci_control *control) {
    cdfci_status status = CDFCI_OK;
    uint64_t entries, integrals;
    uint64_t elements = (uint64_t)tiling->norb * tiling->norb * tiling->slot_count;
    tile_largest(tiling, &entries, &integrals);
    control->total = tiling->tiles;
#pragma omp parallel num_threads(control->threads)
    {
        Scratch *own = scratch_create(tiling, entries, 0, integrals);
        real *sums = allocate(elements, sizeof *sums);
        if (!own || !sums) fail(&status, CDFCI_NO_MEMORY);
#pragma omp for schedule(dynamic) nowait
        for (uint64_t n = 0; n < tiling->tiles; n++) {
            if (!pending[n] || !own || !sums || stopped(&status, control)) continue;
            for (int part = 0; part < TILES_EACH; part++)
                correlate_tile(tiling, n * TILES_EACH + part, x, sums, own);
            pending[n] = 0;
            progress(&status, control, 1);
        }
#pragma omp critical
        for (uint64_t at = 0; sums && at < elements; at++) out[at] += sums[at];
        scratch_free(own), release(sums);
    }
    return status;
}
