/* c.Hc from nothing. On purpose this shares no table, index or element with the solver: it makes
   every excitation of every determinant, and applies the textbook rules to the plain integrals. */
#include <math.h>

#include "base/memory.h"
#include "base/sum.h"
#include "base/threads.h"

enum { MOST_EXCITATIONS = CDFCI_WIDTH * CDFCI_WIDTH / 4 };

typedef struct {
    const cdfci_integrals *integrals;
    int spin_flip, states;
    const uint64_t *keys;
    const double *c;
    uint64_t *slots, size; /* 1 + the index of a key, by the hash of its two strings */
    uint64_t *strings, *determinants, mark_words; /* Bloom filters of those that occur */
    bits_t of_irrep[256];
} Vector;

static double eri(const cdfci_integrals *in, int block, uint64_t p, uint64_t q, uint64_t r,
                  uint64_t s) {
    uint64_t n = in->norb;
    double penalty = block == 1 && p == s && q == r ? in->spin_penalty : 0;
    if (!in->packed) return in->eri[block][((p * n + q) * n + r) * n + s] - penalty;
    uint64_t pq = p > q ? p * (p + 1) / 2 + q : q * (q + 1) / 2 + p;
    uint64_t rs = r > s ? r * (r + 1) / 2 + s : s * (s + 1) / 2 + r;
    return in->eri[block][pq * (n * (n + 1) / 2) + rs] - penalty;
}

/* Creates or destroys an electron, and returns the sign. */
INLINE int toggle(bits_t *string, int orbital) {
    *string ^= bit(orbital);
    return count_bits(*string & below(orbital)) % 2 ? -1 : 1;
}

/* The same for a determinant and its flipped twin. */
INLINE uint64_t pair_hash(uint64_t alpha_hash, uint64_t beta_hash) {
    return mix(alpha_hash + beta_hash);
}

INLINE uint64_t pattern(uint64_t hash) {
    return 1ull << (hash >> 8 & 63) | 1ull << (hash >> 14 & 63) | 1ull << (hash >> 20 & 63);
}

INLINE bool marked(const Vector *v, const uint64_t *marks, uint64_t hash) {
    return !(pattern(hash) & ~marks[reduce(hash, v->mark_words)]);
}

static void mark(const Vector *v, uint64_t *marks, uint64_t hash) {
    uint64_t *word = marks + reduce(hash, v->mark_words);
    if (pattern(hash) & ~__atomic_load_n(word, __ATOMIC_RELAXED))
        __atomic_fetch_or(word, pattern(hash), __ATOMIC_RELAXED);
}

/* H is symmetric, so a pair is taken from the `row` with the lower hash, and counts twice. */
INLINE bool is_pending(const Vector *v, uint64_t row, uint64_t hash) {
    return (hash >= row) & marked(v, v->determinants, hash);
}

/* sums += element * the coefficients of the plain determinant (alpha, beta). */
static void add_term(const Vector *v, uint64_t row, bits_t alpha, bits_t beta, double element,
                     double *sums) {
    if (element == 0) return;
    uint64_t hash = pair_hash(hash_bits(alpha), hash_bits(beta)), slot = reduce(hash, v->size);
    if (hash > row) element *= 2;
    for (; v->slots[slot]; slot = (slot + 1) % v->size) {
        uint64_t j = v->slots[slot] - 1;
        bits_t a = load_bits(v->keys + j * KEY_WORDS),
               b = load_bits(v->keys + j * KEY_WORDS + WORDS);
        int sign = same_bits(a, alpha) && same_bits(b, beta)   ? 1
                   : same_bits(a, beta) && same_bits(b, alpha) ? v->spin_flip
                                                               : 0;
        if (!sign) continue;
        double factor = v->spin_flip && !same_bits(a, b) ? sign * sqrt(0.5) : 1;
        for (int k = 0; k < v->states; k++) sums[k] += element * factor * v->c[j * v->states + k];
        return;
    }
}

/* <to| F |from> in the field of the electrons of a determinant; `share` halves it for the diagonal.
 */
static double one_body(const cdfci_integrals *in, const bits_t s[2], int spin, int to, int from,
                       double share) {
    double field = 0;
    EACH_ORBITAL(k, s[spin]) {
        field += eri(in, 2 * spin, to, from, k, k) - eri(in, 2 * spin, to, k, k, from);
    }
    EACH_ORBITAL(k, s[1 - spin]) {
        field += spin ? eri(in, 1, k, k, to, from) : eri(in, 1, to, from, k, k);
    }
    return in->h1e[spin][to * in->norb + from] + share * field;
}

typedef struct {
    bits_t string;
    uint64_t hash;
    int from, to, sign, irrep, previous;
} Excitation;

static void add_doubles(const Vector *v, uint64_t row, const bits_t s[2], int spin,
                        Excitation first, double *sums) {
    const cdfci_integrals *in = v->integrals;
    uint64_t other_hash = hash_bits(s[1 - spin]);
    EACH_ORBITAL(from, s[spin] & below(first.from)) {
        bits_t allowed = v->of_irrep[first.irrep ^ in->irrep[from]];
        EACH_ORBITAL(to, allowed & ~s[spin] & below(first.to)) {
            uint64_t hash = hash_bits(first.string ^ bit(from) ^ bit(to));
            if (!is_pending(v, row, pair_hash(hash, other_hash))) continue;
            bits_t t[2] = {s[0], s[1]};
            t[spin] = first.string;
            int sign = first.sign * toggle(&t[spin], from);
            sign *= toggle(&t[spin], to);
            double element = eri(in, 2 * spin, first.to, first.from, to, from) -
                             eri(in, 2 * spin, first.to, from, to, first.from);
            add_term(v, row, t[0], t[1], sign * element, sums);
        }
    }
}

/* sums = what one plain determinant's coefficient multiplies in c.Hc. */
static void apply_row(const Vector *v, const bits_t s[2], int kind, Excitation *excitations,
                      double *sums) {
    const cdfci_integrals *in = v->integrals;
    int count[2] = {0, 0},
        last_of_irrep[256] = {0}; /* beta excitations are chained by irrep, from 1 */
    Sum diagonal = {in->spin_penalty * MIN(count_bits(s[0]), count_bits(s[1])), 0};
    uint64_t row = kind == CDFCI_IN_KET ? pair_hash(hash_bits(s[0]), hash_bits(s[1])) : 0;
    for (int spin = 0; spin < 2; spin++) {
        EACH_ORBITAL(from, s[spin]) {
            sum_add(&diagonal, one_body(in, s, spin, from, from, 0.5));
            for (int to = 0; to < in->norb; to++) {
                if (holds(s[spin], to)) continue;
                Excitation excitation = {s[spin], 0, from, to, 1, in->irrep[from] ^ in->irrep[to],
                                         0};
                excitation.sign = toggle(&excitation.string, excitation.from);
                excitation.sign *= toggle(&excitation.string, to);
                excitation.hash = hash_bits(excitation.string);
                add_doubles(v, row, s, spin, excitation, sums);
                if (!marked(v, v->strings, excitation.hash)) continue;
                excitation.previous = last_of_irrep[excitation.irrep];
                excitations[spin * MOST_EXCITATIONS + count[spin]++] = excitation;
                if (spin) last_of_irrep[excitation.irrep] = count[spin];
                if (is_pending(v, row, pair_hash(excitation.hash, hash_bits(s[1 - spin]))))
                    add_term(v, row, spin ? s[0] : excitation.string,
                             spin ? excitation.string : s[1],
                             excitation.sign * one_body(in, s, spin, to, excitation.from, 1), sums);
            }
        }
    }

    for (const Excitation *a = excitations; a < excitations + count[0]; a++)
        for (int n = last_of_irrep[a->irrep]; n;
             n = excitations[MOST_EXCITATIONS + n - 1].previous) {
            const Excitation *b = &excitations[MOST_EXCITATIONS + n - 1];
            if (is_pending(v, row, pair_hash(a->hash, b->hash)))
                add_term(v, row, a->string, b->string,
                         a->sign * b->sign * eri(in, 1, a->to, a->from, b->to, b->from), sums);
        }
    /* Last, since it is large enough to round the others away. */
    if (kind != CDFCI_BEYOND_KET) add_term(v, row, s[0], s[1], sum_value(diagonal), sums);
}

static int key_irrep(const cdfci_integrals *in, const uint64_t *key) {
    int irrep = 0;
    EACH_ORBITAL(p, load_bits(key) ^ load_bits(key + WORDS)) {
        irrep ^= in->irrep[p];
    }
    return irrep;
}

/* Irreps only spare look-ups that must fail, which holds if all keys have the same one. */
static bool have_irrep(const cdfci_integrals *in, cdfci_plain_vector v, int irrep, int threads) {
    bool have = true;
#pragma omp parallel for num_threads(threads) reduction(&& : have)
    for (uint64_t i = 0; i < v.count; i++)
        have = have && key_irrep(in, v.keys + i * KEY_WORDS) == irrep;
    return have;
}

static void index_keys(Vector *v, uint64_t count, int threads) {
#pragma omp parallel for num_threads(threads)
    for (uint64_t i = 0; i < count; i++) {
        uint64_t alpha = hash_bits(load_bits(v->keys + i * KEY_WORDS));
        uint64_t beta = hash_bits(load_bits(v->keys + i * KEY_WORDS + WORDS));
        uint64_t slot = reduce(pair_hash(alpha, beta), v->size);
        while (!__sync_bool_compare_and_swap(v->slots + slot, 0, i + 1))
            slot = (slot + 1) % v->size;
        mark(v, v->strings, alpha);
        mark(v, v->strings, beta);
        mark(v, v->determinants, pair_hash(alpha, beta));
    }
}

/* out += c.Hc for each state, then c.c for each state, over the bra's keys [begin, end). */
static void sum_block(const Vector *v, cdfci_plain_vector bra, uint64_t begin, uint64_t end,
                      int kind, Excitation *excitations, double *out) {
    Sum totals[2 * CDFCI_MAX_STATES] = {{0, 0}};
    for (uint64_t i = begin; i < end; i++) {
        bits_t s[2] = {load_bits(bra.keys + i * KEY_WORDS),
                       load_bits(bra.keys + i * KEY_WORDS + WORDS)};
        const double *c = bra.c + i * v->states;
        double sums[v->states];
        bool is_zero = true; /* saved between an addition and its first iteration */
        for (int k = 0; k < v->states; k++) sums[k] = 0, is_zero &= c[k] == 0;
        if (!is_zero) apply_row(v, s, kind, excitations, sums);
        for (int k = 0; k < v->states; k++) {
            sum_add(&totals[k],
                    (v->spin_flip && !same_bits(s[0], s[1]) ? sqrt(2) : 1) * c[k] * sums[k]);
            sum_add(&totals[v->states + k], (kind == CDFCI_IN_KET) * c[k] * c[k]);
        }
    }
    for (int k = 0; k < 2 * v->states; k++) out[k] += sum_value(totals[k]);
}

cdfci_status cdfci_verify(const cdfci_integrals *integrals, int spin_flip, cdfci_plain_vector bra,
                          cdfci_plain_vector ket, int states, uint64_t block, uint8_t *pending,
                          double *parts, cdfci_control *control) {
    cdfci_integrals plain = *integrals;
    const uint8_t no_symmetry[CDFCI_WIDTH] = {0};
    int threads = threads_for(control, MAX(bra.count, ket.count)),
        irrep = ket.count ? key_irrep(integrals, ket.keys) : 0;
    if (!have_irrep(integrals, bra, irrep, threads) || !have_irrep(integrals, ket, irrep, threads))
        plain.irrep = no_symmetry;
    uint64_t size = 2 * ket.count + 64, words = ket.count / 3 + 1,
             blocks = parts_of(bra.count, block);
    control->total = 0;
    for (uint64_t n = 0; n < blocks; n++) control->total += pending[n] != 0;
    Vector v = {&plain,
                spin_flip,
                states,
                ket.keys,
                ket.c,
                allocate(size, sizeof(uint64_t)),
                size,
                allocate(words, 8),
                allocate(words, 8),
                words,
                {NO_BITS}};
    for (int p = 0; p < integrals->norb; p++) v.of_irrep[plain.irrep[p]] |= bit(p);
    cdfci_status status = v.slots && v.strings && v.determinants ? CDFCI_OK : CDFCI_NO_MEMORY;
    if (status == CDFCI_OK) index_keys(&v, ket.count, threads);
#pragma omp parallel num_threads(threads)
    {
        Excitation *excitations = allocate(2 * MOST_EXCITATIONS, sizeof *excitations);
        if (!excitations) fail(&status, CDFCI_NO_MEMORY);
#pragma omp for schedule(dynamic)
        for (uint64_t n = 0; n < blocks; n++) {
            if (!pending[n] || stopped(&status, control)) continue;
            sum_block(&v, bra, n * block, MIN((n + 1) * block, bra.count), pending[n], excitations,
                      parts + n * 2 * states);
            pending[n] = 0;
            progress(&status, control, 1);
        }
        release(excitations);
    }
    release(v.slots);
    release(v.strings);
    release(v.determinants);
    return status;
}
