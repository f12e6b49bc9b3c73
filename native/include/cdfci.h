/* The kernel's whole interface. The cffi declarations are made from this file.

   A determinant key is 2 * words uint64: the alpha string, then the beta string, low word first,
   with words = 1 up to 64 orbitals, 2 up to 128 and 4 beyond. Vectors are row-major (determinant,
   state). Energies are relative to the diagonal element of the reference determinant. Except for
   density matrices, no result depends on the number of threads.

   A long pass is a sum over blocks of determinants that share their leading strings. The caller
   keeps flags for the work that is `due`. A call clears them as it adds that work to its outputs,
   so it can end early and be made again: with other threads, by other callers, or after a restart.
 */
#ifndef CDFCI_H
#define CDFCI_H

#include <stdint.h>

#pragma GCC visibility push(default)

typedef enum {
    CDFCI_OK,
    CDFCI_NO_MEMORY, /* the system refused an allocation */
    CDFCI_CANCELLED,
    CDFCI_FULL, /* the caller's memory limit was reached */
    CDFCI_PAUSED
} cdfci_status;

typedef struct {
    int threads;
    int cancel;           /* set it from another thread to end a long call at once */
    int pause;            /* the same for a pass, which first finishes the blocks in hand */
    uint64_t done, total; /* how far the call of a pass has come */
} cdfci_control;

/* The part of some work that this caller does: number `index` of `count`. */
typedef struct {
    uint32_t index, count;
    uint32_t threads; /* of all callers together; each must give the same number */
} cdfci_share;

/* The best that this CPU has: 0 for neither, 1 for AVX2, 2 for AVX-512. */
int cdfci_cpu_instructions(void);

/* The smaller of the threads that a call really gets, and the cores that they may run on. */
int cdfci_team_cores(const cdfci_control *control);

/* Ends the calling thread's idle team. The next call starts a new one. */
void cdfci_end_threads(void);

/* ---- Hamiltonian ---- */

typedef struct {
    int norb;
    int nelec[2];
    int folded;               /* 1: pair (p, q) is p(p+1)/2 + q with p >= q; 0: p * norb + q */
    const double *h1e[2];     /* alpha, beta */
    const double *eri[3];     /* aa, ab, bb as (pair, pair); equal blocks share a pointer */
    const uint8_t *irrep;     /* per orbital; a product of irreps is their XOR */
    uint64_t reference[2][4]; /* the reference determinant, by spin and word */
    double spin_penalty;      /* adds spin_penalty * (S^2 - |Ms|(|Ms| + 1)) */
} cdfci_integrals;

typedef struct cdfci_tables cdfci_tables;

/* The tables live in the caller's zeroed `buffer`, so that processes can share it: one fills it. */
uint64_t cdfci_tables_bytes(const cdfci_integrals *integrals);
cdfci_tables *cdfci_tables_open(const cdfci_integrals *integrals, void *buffer);
cdfci_status cdfci_tables_fill(cdfci_tables *tables, const cdfci_integrals *integrals,
                               const cdfci_control *control);
/* After the fill. Surveys and the paper's algorithm need this; products do not. */
cdfci_status cdfci_tables_sort(cdfci_tables *tables, const cdfci_control *control);
void cdfci_tables_free(cdfci_tables *tables);

/* The largest off-diagonal element that screening reckons with. */
double cdfci_tables_largest(const cdfci_tables *tables);

/* ---- The support of c ---- */

typedef struct cdfci_space cdfci_space;

typedef struct {
    uint64_t size;         /* stored coefficients */
    uint64_t determinants; /* the same with both members of each spin-flipped pair */
    uint64_t strings, bytes, link_bytes;
} cdfci_space_counts;

/* With parity +1 or -1, a coefficient belongs to (|A B> + parity |B A>) / sqrt 2, or to |A A>. */
cdfci_space *cdfci_space_create(const cdfci_tables *tables, int parity);
void cdfci_space_free(cdfci_space *space);
cdfci_space_counts cdfci_space_count(const cdfci_space *space);

/* Adds determinants; those already there keep their order. `fresh` has room for size + count
   flags, and marks the added ones in the new order. */
cdfci_status cdfci_space_extend(cdfci_space *space, const uint64_t *keys, uint64_t count,
                                uint8_t *fresh, const cdfci_control *control);
/* Keeps the determinants whose flag is 1, in their order. */
cdfci_status cdfci_space_keep(cdfci_space *space, const uint8_t *kept,
                              const cdfci_control *control);
void cdfci_space_keys(const cdfci_space *space, uint64_t begin, uint64_t end, uint64_t *keys);

/* A space is whole in its strings and its partners. A string is its words, and one more that is
   twice the number of determinants that it leads, plus its spin. A partner is a string's number. */
void cdfci_space_strings(const cdfci_space *space, uint64_t begin, uint64_t end, uint64_t *out);
const uint32_t *cdfci_space_partners(const cdfci_space *space);
cdfci_status cdfci_space_restore(cdfci_space *space, const uint64_t *strings, uint64_t count,
                                 const uint32_t *partners, uint64_t size,
                                 const cdfci_control *control);

/* index is -1 for an absent key; sign is the parity where the key is the stored one, flipped. */
void cdfci_space_locate(const cdfci_space *space, const uint64_t *keys, uint64_t count,
                        int64_t *index, int8_t *sign, const cdfci_control *control);

/* Links join strings that differ in one orbital. Products and density matrices need them. */
cdfci_status cdfci_space_link(cdfci_space *space, const cdfci_control *control);
void cdfci_space_unlink(cdfci_space *space);

/* The rows of x with an entry above `floor` in magnitude, copied and listed under both strings. */
typedef struct cdfci_sources cdfci_sources;
cdfci_sources *cdfci_sources_create(const cdfci_space *space, const double *x, int states,
                                    double floor, int largest_first, const cdfci_control *control);
void cdfci_sources_free(cdfci_sources *sources);

/* ---- Inside the support ---- */

/* A determinant is visited under each of its two strings, and has a bit of `due` for each. */
#define CDFCI_BOTH_VISITS 3

/* y += H x on the determinants that are due. Shares sum to the whole. */
cdfci_status cdfci_product(const cdfci_space *space, const cdfci_sources *x, uint8_t *due,
                           double *y, cdfci_share share, cdfci_control *control);

typedef struct {
    double *one;     /* [spin][p][q]: <bra| p+ q |ket> */
    double *two;     /* NULL, or [aa, ab, bb][pq][rs]: <bra| p+ r+ s q |ket> */
    int folded;      /* 1: pq and qp are summed into one pair, as in the integrals */
    int spin_summed; /* 1: `two` has one block, aa + 2 ab + bb */
    int one_irrep;   /* 1: bra and ket have the same one, which saves time */
    int exact;       /* 1: terms are rounded to 2^-46, so that any order gives the same sums */
} cdfci_matrices;

/* Adds to the matrices. With a parity, the caller averages over the exchange of spins. */
cdfci_status cdfci_density(const cdfci_space *space, const double *bra, const cdfci_sources *ket,
                           const cdfci_matrices *out, uint8_t *due, cdfci_share share,
                           cdfci_control *control);

/* parts[block][state] is what each run of CDFCI_BLOCK determinants adds to
   <c| S^2 - |Ms|(|Ms| + 1) |c>. */
#define CDFCI_BLOCK 2048
cdfci_status cdfci_spin_excess(const cdfci_space *space, const double *c, int states, uint8_t *due,
                               double *parts, cdfci_share share, cdfci_control *control);

/* A determinant's score is the sum over states of g^2 / max(H_jj - E, 1), with g = b - E c.
   Its bin is the top 12 bits of that as a positive float: 16 bins to a factor of two. */
#define CDFCI_BINS 4096

/* Counts the bins, and sums g^2 / (H_jj - E) for each state. The second half of `histogram` counts
   the determinants' worths: the sum over states of c^2 (H_jj - E), which their loss would cost. */
cdfci_status cdfci_gradient_scan(const cdfci_space *space, const double *c, const double *b,
                                 const double *energy, int states, uint64_t *histogram,
                                 double *gain, const cdfci_control *control);

/* Marks the determinants whose worth has a bin from `first_bin` on. */
void cdfci_mark_worthy(const cdfci_space *space, const double *c, const double *energy, int states,
                       int first_bin, uint8_t *marks, const cdfci_control *control);

/* d = -g / (H_jj - E) where the bin is at least `first_bin` or c is zero; d is zeroed by the
   caller. Returns the number of such determinants. */
uint64_t cdfci_gradient_step(const cdfci_space *space, const double *c, const double *b,
                             const double *energy, int states, int first_bin, double *d,
                             const cdfci_control *control);

/* out = x^T y, states by states, summed in double-double over short blocks. */
cdfci_status cdfci_gram(const double *x, const double *y, uint64_t size, int states, double *out,
                        const cdfci_control *control);

/* x = x mx + y my */
void cdfci_combine(double *x, const double *mx, const double *y, const double *my, uint64_t size,
                   int states, const cdfci_control *control);

/* Copies the rows of `old` in order to the rows of `out` that are not fresh. */
void cdfci_spread(const double *old, const uint8_t *fresh, uint64_t size, int states, double *out,
                  const cdfci_control *control);

#define CDFCI_MAX_STATES 256

/* ---- Outside the support: b is built a block at a time, read and discarded ---- */

/* A block holds the leading strings with one excitation level and one hash: it is number
   level * buckets + bucket, where the last level takes all higher ones too. */
#define CDFCI_LEVELS 8

typedef struct {
    const double *energy; /* per state */
    double epsilon;       /* terms with |c_k H_jk| <= epsilon are dropped */
    int exact;            /* 1: sum every entry with its true denominator */
    int sample;           /* 1: entries too small to be selected may be sampled for `gain` */
    int first_bin;        /* determinants from this bin on are selected; CDFCI_BINS for none */

    /* With a seed other than 0, no term is dropped and nothing is selected. The terms below these
       sizes, by the level of their lead, are sampled. */
    uint64_t seed;
    double sampled_below[CDFCI_LEVELS];

    uint32_t buckets;
    uint8_t *due;    /* per block */
    uint64_t memory; /* bytes that the calls may allocate */
    uint64_t capacity;
    uint64_t *keys; /* the selected determinants, in any order; twice if a block was begun twice */
    uint16_t *bins;
    int first_kept_bin; /* raised when the capacity runs out; the histogram stays complete */

    /* The calls add to these. */
    uint64_t selected, entries;
    uint64_t *histogram;
    /* Per block and state: the sum of b^2 / (H_jj - E). If `exact`, each block has a second set of
       states, with 4 epsilon. With a `seed` it has the G, L^2 and Q^2 of outside/estimator.h, and
       then the number of its entries and edges. */
    double *gain;
} cdfci_survey;

/* Which rows of c, listed largest first, reach the blocks that `chosen` marks. CDFCI_FULL asks for
   fewer blocks. */
typedef struct cdfci_edges cdfci_edges;
cdfci_status cdfci_edges_find(const cdfci_space *space, const cdfci_sources *c,
                              const cdfci_survey *survey, const uint8_t *chosen,
                              cdfci_edges **edges, const cdfci_control *control);
void cdfci_edges_free(cdfci_edges *edges);

/* Does the blocks that are due and that the edges reach. */
cdfci_status cdfci_survey_blocks(const cdfci_space *space, const cdfci_sources *c,
                                 const cdfci_edges *edges, cdfci_survey *survey,
                                 cdfci_control *control);

/* Takes in determinants that were selected elsewhere, or earlier. */
void cdfci_survey_take(cdfci_survey *survey, const uint64_t *keys, const uint16_t *bins,
                       uint64_t count);

/* Copies the selected determinants with first_bin <= bin < end_bin, in their order, and returns
   their number. The outputs have room for `count`; what is not needed of it stays untouched. */
uint64_t cdfci_keys_in_bins(const uint64_t *keys, const uint16_t *bins, uint64_t count,
                            int first_bin, int end_bin, uint64_t *keys_out, uint16_t *bins_out,
                            const cdfci_control *control);

/* ---- The paper's algorithm ---- */

typedef struct cdfci_greedy cdfci_greedy;

typedef struct {
    double energy, norm_square;
    uint64_t steps, support, entries, slots, most_entries;
    uint64_t next[8]; /* the key that the next step will update */
} cdfci_greedy_state;

/* `offset` is added to the diagonal, and must make the lowest eigenvalue negative. */
cdfci_greedy *cdfci_greedy_create(const cdfci_tables *tables, double offset, uint64_t memory);
void cdfci_greedy_free(cdfci_greedy *greedy);
cdfci_status cdfci_greedy_start(cdfci_greedy *greedy, const uint64_t *key);

/* Stops early below `target`, or with CDFCI_FULL when another column might not fit. */
cdfci_status cdfci_greedy_run(cdfci_greedy *greedy, uint64_t steps, double epsilon, double target,
                              const cdfci_control *control);
cdfci_greedy_state cdfci_greedy_report(const cdfci_greedy *greedy);

/* Drops the entries outside the support with |b| <= floor. */
void cdfci_greedy_prune(cdfci_greedy *greedy, double floor);

/* Each copies out entries, and returns their number: the support's from members [begin, end), and
   the others from slots [begin, end). */
uint64_t cdfci_greedy_inside(const cdfci_greedy *greedy, uint64_t begin, uint64_t end,
                             uint64_t *keys, double *c, double *b);
uint64_t cdfci_greedy_outside(const cdfci_greedy *greedy, uint64_t begin, uint64_t end,
                              uint64_t *keys, double *b);
uint64_t cdfci_greedy_members(const cdfci_greedy *greedy);

/* Entries in the order of their slots crowd together unless the table has its size beforehand. */
cdfci_status cdfci_greedy_reserve(cdfci_greedy *greedy, uint64_t entries);
cdfci_status cdfci_greedy_import(cdfci_greedy *greedy, const uint64_t *keys, const double *c,
                                 const double *b, uint64_t count);
void cdfci_greedy_resume(cdfci_greedy *greedy, const cdfci_greedy_state *state);

/* ---- An energy from nothing ---- */

/* parts[block] is what each run of `block` keys adds to c.Hc without the core energy, by state, and
   then to c.c. From the plain integrals: it uses none of the tables or indices above. */
cdfci_status cdfci_verify(const cdfci_integrals *integrals, int parity, const uint64_t *keys,
                          const double *c, uint64_t count, int states, uint64_t block, uint8_t *due,
                          double *parts, cdfci_control *control);

/* ---- Orbitals ---- */

/* One sweep over the pairs within each irrep. Turns stack[p][q][depth], of which only p >= q is
   used, and the rows of `rotation`. Returns the gain in the sum of the diagonal's squares. */
double cdfci_jacobi_sweep(double *stack, int size, int depth, const uint8_t *irrep,
                          double *rotation);

/* ---- FCIDUMP text ---- */

typedef struct {
    uint64_t records; /* read so far */
    uint64_t lines;   /* passed so far; after a fault, the number of lines before the bad one */
    int ok;
} cdfci_parsed;

/* Reads lines of `value i j k l` from text that ends in a newline. The arrays have room for one
   more record than it holds; `line` counts from 0. With `may_touch`, a line may also end in four
   indices of three columns each, which run together from 100 on. */
cdfci_parsed cdfci_parse_integrals(const char *text, uint64_t length, int may_touch, double *value,
                                   int32_t *index, int32_t *line);

#pragma GCC visibility pop

#endif
