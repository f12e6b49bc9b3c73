/* The kernel's whole interface. The cffi declarations are made from this file.

   A determinant key is 2 * words uint64: the alpha string, then the beta string, low word first,
   with words = 1 up to 64 orbitals, 2 up to 128 and 4 beyond. Vectors are row-major (determinant,
   state). Energies are relative to the diagonal element of the reference determinant. Threads and
   ranks change no more than the rounding of density matrices, and of a distributed selection's PT2
   energies.

   A long task is a sum over blocks of determinants that share their major strings. The caller keeps
   flags for the work that is `pending`. A call clears them as it adds that work to its outputs, so
   it can end early and be made again: with other threads, by other ranks, or after a restart. */
#ifndef CDFCI_H
#define CDFCI_H

#include <stdint.h>

#pragma GCC visibility push(default)

typedef enum {
    CDFCI_OK,
    CDFCI_NO_MEMORY, /* the system refused an allocation */
    CDFCI_CANCELLED,
    CDFCI_OVER_BUDGET, /* the caller's memory limit was reached */
    CDFCI_PAUSED
} cdfci_status;

/* What the hot loops have done, for profiling. */
typedef struct {
    uint64_t bras, links, filed_links, scanned_kets, opposite_pairs, same_pairs; /* of products */
    uint64_t edges, terms;                                                       /* of selections */
} cdfci_counters;

typedef struct {
    int threads;
    int cancel;              /* set it from another thread to end a long call at once */
    int pause;               /* the same for a task, which first finishes the blocks in flight */
    uint64_t done, total;    /* how far the call of a task has come */
    cdfci_counters counters; /* the calls add to them */
} cdfci_control;

/* Frees an array that a call has allocated. */
void cdfci_release(void *array);

/* The best that this CPU has: 0 for neither, 1 for AVX2, 2 for AVX-512. */
int cdfci_cpu_instructions(void);

/* The smaller of the threads that a call really gets, and the cores that they may run on. */
int cdfci_team_cores(const cdfci_control *control);

/* Ends the calling thread's idle team. The next call starts a new one. */
void cdfci_end_threads(void);

/* ---- Plain arrays, of items of `bytes` each ---- */

/* Copies the items whose flag equals `wanted` side by side, in order. */
void cdfci_compress(const void *from, const uint8_t *flags, int wanted, uint64_t count,
                    uint64_t bytes, void *to, const cdfci_control *control);
/* The reverse. The other places of `to` become zero. */
void cdfci_expand(const void *from, const uint8_t *flags, int wanted, uint64_t count,
                  uint64_t bytes, void *to, const cdfci_control *control);

/* Sorts items by their rank, keeping their order, or with `is_back` undoes that. `counts` gets
   the number for each rank; with no items, that is all. */
cdfci_status cdfci_deal(const uint16_t *rank, uint64_t count, int ranks, uint64_t *counts,
                        const void *from, void *to, uint64_t bytes, int is_back,
                        const cdfci_control *control);

/* out[i] = table[ids[i * stride]], and totals[ids[i * stride]] += weight. */
void cdfci_look_up(const uint16_t *table, const uint32_t *ids, uint64_t count, int stride,
                   uint16_t *out, const cdfci_control *control);
void cdfci_tally(const uint32_t *ids, uint64_t count, int stride, uint64_t weight, uint64_t *totals,
                 const cdfci_control *control);

/* ---- Hamiltonian ---- */

typedef struct {
    int norb;
    int nelec[2];
    int packed;               /* 1: pair (p, q) is p(p+1)/2 + q with p >= q; 0: p * norb + q */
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
/* After the fill. Selections and the paper's algorithm need this; products do not. */
cdfci_status cdfci_tables_sort(cdfci_tables *tables, const cdfci_control *control);
void cdfci_tables_free(cdfci_tables *tables);

/* The largest off-diagonal element that screening reckons with. */
double cdfci_tables_largest(const cdfci_tables *tables);
/* After the fill. If not, a product needs no opposite visit. */
int cdfci_tables_move_both_spins(const cdfci_tables *tables);

/* ---- The variational space ----

   Strings are numbered by excitation level, spin and bits. Of a determinant's two strings, the one
   with the lower number is its major string, and the other its minor string. Determinants are
   numbered by major string, then minor string.

   Several ranks can share a space. Each then has all the strings, and owns some. Its rows are the
   determinants whose major string it owns, and its columns those whose minor string it owns. For
   one rank, rows and columns are the same. After a failure a space holds what it held before. */

typedef struct cdfci_space cdfci_space;

typedef struct {
    uint64_t size;         /* stored coefficients, in the rows */
    uint64_t determinants; /* the same with both members of each spin-flipped pair */
    uint64_t strings, bytes, link_bytes;
} cdfci_space_counts;

/* A `spin_flip` of +1 or -1 makes a coefficient that of (|A B> +- |B A>) / sqrt 2, or of |A A>. */
cdfci_space *cdfci_space_create(const cdfci_tables *tables, int spin_flip);
void cdfci_space_free(cdfci_space *space);
cdfci_space_counts cdfci_space_count(const cdfci_space *space);

/* A string is its words, and one more whose lowest bit is its spin. This allocates a list of those
   that the space lacks, each once, among some keys or some strings. */
cdfci_status cdfci_space_lacking(const cdfci_space *space, const uint64_t *given, uint64_t count,
                                 int are_keys, uint64_t **strings, uint64_t *found,
                                 const cdfci_control *control);
/* Takes such a list, in any order. That renumbers the strings, but not the determinants. */
cdfci_status cdfci_space_add_strings(cdfci_space *space, const uint64_t *strings, uint64_t count,
                                     const cdfci_control *control);
void cdfci_space_strings(const cdfci_space *space, uint64_t begin, uint64_t end, uint64_t *out);

/* The major string and the minor string of each key. The space must have their strings. */
void cdfci_space_number(const cdfci_space *space, const uint64_t *keys, uint64_t count,
                        uint32_t *pairs, const cdfci_control *control);
/* Adds determinants; those already there keep their order. `fresh` is zeroed, has room for size +
   count flags, and marks the added ones in the new order. */
cdfci_status cdfci_space_add(cdfci_space *space, const uint32_t *pairs, uint64_t count,
                             uint8_t *fresh, const cdfci_control *control);

/* Clears the flag of each string that a determinant with a `kept` of 1 has. */
void cdfci_space_mark_needed(const cdfci_space *space, const uint8_t *kept, uint8_t *is_spare,
                             const cdfci_control *control);
/* Keeps those determinants in their order, and drops the spare strings. */
cdfci_status cdfci_space_keep(cdfci_space *space, const uint8_t *kept, const uint8_t *is_spare,
                              const cdfci_control *control);
void cdfci_space_keys(const cdfci_space *space, uint64_t begin, uint64_t end, uint64_t *keys,
                      const cdfci_control *control);

/* Where each string's determinants start, and their minor strings, define the rows. */
const uint64_t *cdfci_space_starts(const cdfci_space *space);
const uint32_t *cdfci_space_minors(const cdfci_space *space);
cdfci_status cdfci_space_set_rows(cdfci_space *space, const uint64_t *starts,
                                  const uint32_t *minors, const cdfci_control *control);

/* Lists the columns by minor string, which kets need, until the space changes. Those of one major
   string come together, by rising minor string. With no `majors`, they are the rows. */
cdfci_status cdfci_space_mirror(cdfci_space *space, const uint32_t *majors, const uint32_t *minors,
                                uint64_t count, const cdfci_control *control);

/* index is -1 for an absent key; sign is `spin_flip` where the key is the stored one, flipped. */
void cdfci_space_locate(const cdfci_space *space, const uint64_t *keys, uint64_t count,
                        int64_t *index, int8_t *sign, const cdfci_control *control);

/* Links join strings that differ in one orbital, and opposite spins need them. They are made for
   the strings that `owned` marks, or with NULL for all. */
cdfci_status cdfci_space_link(cdfci_space *space, const uint8_t *owned,
                              const cdfci_control *control);
void cdfci_space_unlink(cdfci_space *space);
const uint16_t *cdfci_space_link_counts(const cdfci_space *space);

/* The entries of a vector that are above `floor` in magnitude, copied and listed under both of
   their strings. The vector is given on the rows and on the columns. */
typedef struct cdfci_kets cdfci_kets;
cdfci_kets *cdfci_kets_create(const cdfci_space *space, const double *rows, const double *columns,
                              int states, double floor, int largest_first,
                              const cdfci_control *control);
/* All entries, under their major string only, and not copied. */
cdfci_kets *cdfci_kets_view(const cdfci_space *space, const double *rows, int states);
void cdfci_kets_free(cdfci_kets *kets);

/* A panel has all ranks' kets whose minor string is in some range of strings, and the links into
   that range. Each rank cuts its part. The parts' arrays are joined, and opened as kets. */
typedef struct {
    uint64_t rows, entries, item_bytes;
    uint32_t *heads;  /* per row: its string, and its number of entries */
    uint32_t *minors; /* per entry, of kets only */
    void *items;      /* per entry: its values, or the link */
} cdfci_panel_part;

/* Of the links, if `x` is NULL. Allocates the arrays. */
cdfci_status cdfci_panel_cut(const cdfci_space *space, const cdfci_kets *x, uint32_t first,
                             uint32_t end, cdfci_panel_part *part, const cdfci_control *control);
/* Adds these flags to the strings whose kets, and whose links, this rank's opposite visits read. */
#define CDFCI_READS_KETS 1
#define CDFCI_READS_LINKS 2
void cdfci_panel_mark_read(const cdfci_space *space, uint8_t *flags, const cdfci_control *control);
/* The rows of a part that have a bit in `wanted`, whose lowest bit comes first. Allocates the
 * arrays. */
cdfci_status cdfci_panel_filter(const cdfci_panel_part *whole, const uint8_t *wanted,
                                cdfci_panel_part *part, const cdfci_control *control);
/* Refers to the parts' arrays. `links` may be NULL. */
cdfci_kets *cdfci_panel_open(const cdfci_space *space, const cdfci_panel_part *entries,
                             const cdfci_panel_part *links, uint32_t first, uint32_t end,
                             const cdfci_control *control);

/* ---- Within the variational space ---- */

/* A determinant meets its kets in three visits. For each, this has the bit of `pending` that asks
   for it, or 0 if the call leaves it out. */
typedef struct {
    uint8_t *pending;
    uint8_t same_major; /* on the rows */
    uint8_t same_minor; /* on the columns */
    uint8_t opposite;   /* on the rows; both strings differ. The kets may be a panel */
} cdfci_visits;

/* y += H x on the determinants that are pending. */
cdfci_status cdfci_product(const cdfci_space *space, const cdfci_kets *x, cdfci_visits visits,
                           double *y, cdfci_control *control);

typedef struct {
    double *one;     /* [spin][p][q]: <bra| p+ q |ket> */
    double *two;     /* NULL, or [aa, ab, bb][pq][rs]: <bra| p+ r+ s q |ket> */
    int packed;      /* 1: pq and qp are summed into one pair, as in the integrals */
    int spin_summed; /* 1: `two` has one block, aa + 2 ab + bb */
    int exact;       /* 1: terms are rounded to 2^-46, so that any order gives the same sums */
} cdfci_matrices;

/* Adds to the matrices. Under spin flip, the caller averages over the exchange of spins. */
cdfci_status cdfci_density(const cdfci_space *space, const double *bra, const cdfci_kets *ket,
                           const cdfci_matrices *out, cdfci_visits visits, cdfci_control *control);

/* parts[block][state] is what each run of CDFCI_BLOCK determinants adds to
   <c| S^2 - |Ms|(|Ms| + 1) |ket>. That takes only the opposite visit, to a view of c or its panel.
 */
#define CDFCI_BLOCK 2048
cdfci_status cdfci_spin_excess(const cdfci_space *space, const double *c, const cdfci_kets *ket,
                               cdfci_visits visits, double *parts, cdfci_control *control);
/* For unrestricted orbitals: y += sum of O[p][s] O[q][r] E_pq(alpha) E_rs(beta) x. `overlaps` has
   O[p][q] = <alpha p|beta q>, and then its transpose. */
cdfci_status cdfci_spin_exchange(const cdfci_space *space, const cdfci_kets *x,
                                 const double *overlaps, cdfci_visits visits, double *y,
                                 cdfci_control *control);

/* A determinant's contribution is the sum over states of g^2 / max(H_jj - E, 1), with g = b - E c.
   Its bin is the top 12 bits of that as a positive float: 16 bins to a factor of two. */
#define CDFCI_BINS 4096

/* Counts the bins, and sums g^2 / (H_jj - E) for each state. The second half of `histogram` counts
   the removal costs: the sum over states of c^2 (H_jj - E), which dropping a determinant would
   cost. */
cdfci_status cdfci_residual_scan(const cdfci_space *space, const double *c, const double *b,
                                 const double *energy, int states, uint64_t *histogram, double *pt2,
                                 const cdfci_control *control);

/* Marks the determinants whose removal cost has a bin from `first_bin` on, and copies the others'
   rows of c to `dropped`, which is zero elsewhere. */
void cdfci_mark_retained(const cdfci_space *space, const double *c, const double *energy,
                         int states, int first_bin, uint8_t *marks, double *dropped,
                         const cdfci_control *control);

/* Marks the rows where c is zero, and makes b zero there. */
void cdfci_clear_new(const double *c, double *b, uint64_t size, int states, uint8_t *marks,
                     const cdfci_control *control);

/* d = -g / (H_jj - E) where the bin is at least `first_bin` or c is zero; d is zeroed by the
   caller. Returns the number of such determinants. */
uint64_t cdfci_precondition(const cdfci_space *space, const double *c, const double *b,
                            const double *energy, int states, int first_bin, double *d,
                            const cdfci_control *control);

/* out[n] = x^T y for the n-th pair of vectors, summed in double-double over short blocks. */
cdfci_status cdfci_grams(const double *const *pairs, int count, uint64_t size, int states,
                         double *out, const cdfci_control *control);

/* x = x mx + y my */
void cdfci_combine(double *x, const double *mx, const double *y, const double *my, uint64_t size,
                   int states, const cdfci_control *control);

/* By the bin of a row's largest square: counts the rows, and then for each state sums its square
   over that largest one, in units of 1 / CDFCI_WEIGHT_UNIT. */
#define CDFCI_WEIGHT_UNIT 65536
cdfci_status cdfci_magnitudes(const double *c, uint64_t size, int states, uint64_t *histograms,
                              const cdfci_control *control);

#define CDFCI_MAX_STATES 256

/* ---- The external determinants: their b is built a block at a time, read and discarded ---- */

/* Kets that are listed largest first, with the heavy rows cut into several runs. */
typedef struct {
    int states;
    uint32_t count;
    uint32_t *string;
    uint64_t *start;
    uint32_t *minor;
    double *value;
} cdfci_runs;

/* A run ends once its magnitudes add up to `weight`. Allocates `string` and `start`; the entries
   remain those of the kets. */
cdfci_status cdfci_runs_cut(const cdfci_space *space, const cdfci_kets *c, double weight,
                            cdfci_runs *runs, const cdfci_control *control);

/* A block holds the major strings with one excitation level and one hash: it is number
   level * buckets + bucket, where the last level takes all higher ones too. */
#define CDFCI_LEVELS 8

typedef struct {
    const double *energy; /* per state */
    double epsilon;       /* terms with |c_k H_jk| <= epsilon are dropped */
    int exact;            /* 1: sum every entry with its true denominator */
    int sample;           /* 1: entries too small to be selected may be sampled for `pt2` */
    int first_bin;        /* determinants from this bin on are selected; CDFCI_BINS for none */

    /* With a seed other than 0, no term is dropped and nothing is selected. The terms below these
       sizes, by the level of their major string, are sampled. */
    uint64_t seed;
    double sampled_below[CDFCI_LEVELS];

    uint32_t buckets;
    uint8_t *pending; /* per block */
    uint64_t memory;  /* bytes that the calls may allocate */
    /* NULL, or the variational space's rows in this rank's blocks, laid out like its own rows. */
    const uint64_t *row_starts;
    const uint32_t *row_minors;
    uint64_t capacity;
    uint64_t *keys; /* the selected determinants, in any order; twice if a block was begun twice */
    uint16_t *bins;
    int first_kept_bin; /* raised when the capacity runs out; the histogram stays complete */

    /* The calls add to these. */
    uint64_t selected, entries;
    uint64_t *histogram;
    /* Per block and state: the sum of b^2 / (H_jj - E). If `exact`, each block has a second set of
       states, with 4 epsilon. With a `seed` it has the G, L and Q of external/estimator.h, and
       then the number of its entries and edges. */
    double *pt2;
} cdfci_selection;

/* Which runs reach the blocks that `chosen` marks. CDFCI_OVER_BUDGET asks for fewer blocks. */
typedef struct cdfci_edges cdfci_edges;
cdfci_status cdfci_edges_find(const cdfci_space *space, const cdfci_runs *c,
                              const cdfci_selection *selection, const uint8_t *chosen,
                              int for_all_to_all, cdfci_edges **edges,
                              const cdfci_control *control);
/* Adds the number of edges, from a run to a major string, that end in each block. */
void cdfci_edges_count(const cdfci_edges *edges, uint32_t blocks, uint64_t *by_block,
                       const cdfci_control *control);
void cdfci_edges_free(cdfci_edges *edges);
/* Marks the blocks of the rows with more than `length` determinants. */
void cdfci_mark_long_rows(const cdfci_space *space, const cdfci_selection *selection,
                          uint64_t length, uint8_t *marks, const cdfci_control *control);

/* Does the blocks that are pending and that the edges reach. Each is one thread's work. */
cdfci_status cdfci_selection_blocks(const cdfci_space *space, const cdfci_runs *c,
                                    const cdfci_edges *edges, cdfci_selection *selection,
                                    cdfci_control *control);

/* Ranks can deal the blocks out. Each then sends every other a parcel: the edges that end in that
   one's blocks, and of their runs the entries that can give a term there. */
void cdfci_blocks_of_strings(const cdfci_space *space, const cdfci_selection *selection,
                             uint32_t *blocks, const cdfci_control *control);

typedef struct {
    void *edges; /* of cdfci_edge_bytes() each */
    uint32_t *string;
    uint64_t *length;
    uint32_t *minor;
    double *value;
} cdfci_parcel;
uint64_t cdfci_edge_bytes(void);

/* Like cdfci_edges_find. sizes[rank] gets the edges, the runs and the entries of a parcel. */
typedef struct cdfci_parcels cdfci_parcels;
cdfci_status cdfci_parcels_find(const cdfci_space *space, const cdfci_runs *c,
                                const cdfci_selection *selection, const uint8_t *chosen,
                                const uint16_t *rank_of_block, int ranks, uint64_t *sizes,
                                cdfci_parcels **parcels, const cdfci_control *control);
/* Once for each rank. Its edges number the runs from `first_run`, their place among all parcels. */
void cdfci_parcels_pack(cdfci_parcels *parcels, const cdfci_runs *c, int rank, uint32_t first_run,
                        cdfci_parcel parcel);
void cdfci_parcels_free(cdfci_parcels *parcels);
/* From the edges of all parcels, joined. NULL without memory. */
cdfci_edges *cdfci_edges_sort(const void *edges, uint64_t count, const cdfci_control *control);

/* An all-to-all needs no rank to hold a whole block. It takes two steps, so that many threads and
   ranks can work on one: whoever has a run sends its terms, and whoever gets those adds them up.

   The terms of a block go to the rank that one of CDFCI_SLOTS slots names. Below the level
   CDFCI_SCATTERED, each minor string has a slot of its own. */
#define CDFCI_SLOTS 4096
#define CDFCI_SCATTERED 2

typedef struct {
    uint32_t first_block, end_block;
    int depth; /* only the minor strings with these `depth` bits in their hash */
    uint64_t part;
    int lanes; /* into which one rank sorts each row by its minor strings, for as many threads */
} cdfci_round;

typedef struct cdfci_send_buffer cdfci_send_buffer;
cdfci_send_buffer *cdfci_send_buffer_create(const uint16_t *rank_of_slot, int ranks, int threads);
void cdfci_send_buffer_free(cdfci_send_buffer *send_buffer);

/* `words` gets the length of each rank's message. CDFCI_OVER_BUDGET: that would be over `most` in
   all. */
cdfci_status cdfci_send_terms(cdfci_send_buffer *send_buffer, const cdfci_space *space,
                              const cdfci_runs *c, const cdfci_edges *edges,
                              const cdfci_selection *selection, cdfci_round round, uint64_t most,
                              uint64_t *words, cdfci_control *control);
/* Copies each rank's message to its place. */
void cdfci_send_buffer_collect(const cdfci_send_buffer *send_buffer, uint64_t *const *places);

/* From all the messages of a round, joined. It leaves `pending` to the caller. */
cdfci_status cdfci_selection_receive(const cdfci_space *space, int states, const uint64_t *message,
                                     uint64_t words, cdfci_round round, cdfci_selection *selection,
                                     cdfci_control *control);

/* Takes in determinants that were selected elsewhere, or earlier. */
void cdfci_selection_take(cdfci_selection *selection, const uint64_t *keys, const uint16_t *bins,
                          uint64_t count);

/* Copies the selected determinants with first_bin <= bin < end_bin, in their order, and returns
   their number. The outputs have room for `count`; what is not needed of it stays untouched. */
uint64_t cdfci_keys_in_bins(const uint64_t *keys, const uint16_t *bins, uint64_t count,
                            int first_bin, int end_bin, uint64_t *keys_out, uint16_t *bins_out,
                            const cdfci_control *control);

/* ---- A full CI space ----

   These are in libraries of their own, one for each precision of what `void *` points to.

   A vector is a matrix over alpha and beta strings, with one dense block for each irrep of the
   former. Its "square" has all blocks one after the other. Under spin flip only half is stored. */

typedef struct {
    uint32_t rows, columns;
    int spin_flip;
    int triangle; /* `spin_flip` if the block is its own mirror image, and otherwise 0 */
} cdfci_block;

/* Also writes the transpose, times any `spin_flip`, unless that is NULL. A triangle is its own. */
void cdfci_block_unpack(const cdfci_block *block, const double *stored, int stride, void *matrix,
                        void *transposed, const cdfci_control *control);
/* The coefficients of the matrix plus the other's transpose, times any `spin_flip`. */
void cdfci_block_pack(const cdfci_block *block, const void *matrix, const void *transposed,
                      double *stored, const cdfci_control *control);

/* Of the rows' strings, and of the columns'. */
typedef struct {
    int norb, count[2];
    const uint8_t *orbitals[2]; /* `count` orbitals for each string */
    const double *energy[2];
    const double *coulomb;  /* (pp|rr) between the spins */
    const double *exchange; /* (pr|rp) with a zero diagonal, or NULL */
} cdfci_diagonal;

/* y += H_jj x */
void cdfci_block_add_diagonal(const cdfci_block *block, const cdfci_diagonal *diagonal,
                              const double *x, int stride, double *y, const cdfci_control *control);
/* With `exchange`, H_jj is averaged over the spins of the open shells, and commutes with S^2. */
cdfci_status cdfci_block_mean_diagonal(const cdfci_block *block, const cdfci_diagonal *diagonal,
                                       float *out, const cdfci_control *control);

/* An excitation is three numbers: to which column, from which, and its sign. */
typedef struct {
    int links_each;
    const int64_t *links; /* per row: the start of the ket's row, a list of excitations, a sign */
    const int64_t *first_excitation; /* per list; each is sorted by where its excitations go */
    const int32_t *excitations;
} cdfci_swaps;

/* The sum over p and q of E_pq(alpha) E_qp(beta), on a square. */
void cdfci_block_swap_spins(const cdfci_block *block, const cdfci_swaps *swaps, const void *square,
                            double *stored, const cdfci_control *control);

/* A group has the rows of one block that add a tuple of one or two orbitals to the same string. */
typedef struct {
    uint32_t count, rows;
    int tuples;
    const int64_t *first;
    const int32_t *members; /* a row, and its tuple, plus `tuples` if its sign is negative */
} cdfci_groups;

/* y += W x. matrix[tuple] is a row of W and then its negative. `pending` is per panel of
   columns. */
#define CDFCI_PANEL 24
cdfci_status cdfci_same_spin_product(const cdfci_groups *groups, const void *matrix,
                                     uint32_t columns, const void *x, void *y, uint8_t *pending,
                                     cdfci_control *control);
/* out[t][u] += <bra| create t, annihilate u |ket> */
#define CDFCI_DENSITY_PANEL 128
cdfci_status cdfci_same_spin_density(const cdfci_groups *bra_groups, const void *bra,
                                     const cdfci_groups *ket_groups, const void *ket,
                                     uint32_t columns, double *out, uint8_t *pending,
                                     cdfci_control *control);

/* The strings that lack one electron come in tiles for alpha, and in chunks for beta. A slot is a
   pair of beta orbitals; a segment has the excitations of one chunk, one slot and one pair of
   blocks. */
#define CDFCI_TILE 8
typedef struct {
    int norb, blocks, slot_count, rows_each;
    uint32_t tiles, chunks;
    const int64_t *start, *columns; /* per block */
    const int64_t *slots;           /* per pair of blocks: the range of those that join them */
    const int32_t *rows; /* above each alpha string: block, row, orbital, and a sign or 0 */
    const int64_t *chunk_of_tile; /* under spin flip, which halves the work; otherwise NULL */
    const int64_t *first_segment; /* per chunk */
    const int64_t *segments; /* slot, to and from which block, and the range of the excitations */
    const int32_t *excitations;
} cdfci_tiling;

/* y += matrix[p * norb + q][rs] E_pq(alpha) E_rs(beta) x on squares, for the slots that are live.
   `pending` is per tile. */
cdfci_status cdfci_opposite_product(const cdfci_tiling *tiling, const void *matrix,
                                    const uint8_t *is_live, const void *x, void *y,
                                    uint8_t *pending, cdfci_control *control);
/* out[p * norb + q][rs] += <x| E_pq(alpha) E_rs(beta) |x> */
cdfci_status cdfci_opposite_density(const cdfci_tiling *tiling, const void *x, double *out,
                                    uint8_t *pending, cdfci_control *control);

/* With D = diagonal - shift, `sums` gets by state those of g^2 / D and of c^2 / D, and the largest
   c^2. `correction`, unless it is NULL, gets -g / D. */
cdfci_status cdfci_full_residual(const double *c, const double *b, const float *diagonal,
                                 uint64_t size, int states, const double *energy,
                                 const double *shift, double *correction, double *sums,
                                 const cdfci_control *control);

/* ---- The paper's algorithm ---- */

typedef struct cdfci_greedy cdfci_greedy;

typedef struct {
    double energy, norm_square;
    uint64_t steps, internal, entries, slots, most_entries;
    uint64_t next[8]; /* the key that the next step will update */
} cdfci_greedy_state;

/* What a step holds beside the table. In huge pages, nearly all of it is touched. */
uint64_t cdfci_greedy_column_bytes(const cdfci_tables *tables);
/* `offset` is added to the diagonal, and must make the lowest eigenvalue negative. */
cdfci_greedy *cdfci_greedy_create(const cdfci_tables *tables, double offset, uint64_t memory);
void cdfci_greedy_free(cdfci_greedy *greedy);
cdfci_status cdfci_greedy_start(cdfci_greedy *greedy, const uint64_t *key);

/* Stops early below `target`, or with CDFCI_OVER_BUDGET when another column might not fit. */
cdfci_status cdfci_greedy_run(cdfci_greedy *greedy, uint64_t steps, double epsilon, double target,
                              const cdfci_control *control);
cdfci_greedy_state cdfci_greedy_report(const cdfci_greedy *greedy);

/* Drops the external entries with |b| <= floor. */
void cdfci_greedy_prune(cdfci_greedy *greedy, double floor);

/* Each copies out entries, and returns their number: the internal ones from members
   [begin, end), and the external ones from slots [begin, end). */
uint64_t cdfci_greedy_internal(const cdfci_greedy *greedy, uint64_t begin, uint64_t end,
                               uint64_t *keys, double *c, double *b);
uint64_t cdfci_greedy_external(const cdfci_greedy *greedy, uint64_t begin, uint64_t end,
                               uint64_t *keys, double *b);
uint64_t cdfci_greedy_members(const cdfci_greedy *greedy);

/* Entries in the order of their slots crowd together unless the table has its size beforehand. */
cdfci_status cdfci_greedy_reserve(cdfci_greedy *greedy, uint64_t entries);
cdfci_status cdfci_greedy_import(cdfci_greedy *greedy, const uint64_t *keys, const double *c,
                                 const double *b, uint64_t count);
void cdfci_greedy_resume(cdfci_greedy *greedy, const cdfci_greedy_state *state);

/* ---- An energy from nothing ---- */

typedef struct {
    const uint64_t *keys;
    const double *c;
    uint64_t count;
} cdfci_plain_vector;

/* Adds to parts[block] what each run of `block` keys of the bra gives of c.Hc without the core
   energy, by state, and then of c.c. From the plain integrals: it uses no table or index above. A
   block's `pending` says whether it is a part of the ket; if not, its pairs count in both
   orders. A whole row also has its diagonal, and all of it counts twice. */
#define CDFCI_IN_KET 1
#define CDFCI_BEYOND_KET 2
#define CDFCI_WHOLE_ROW 3
cdfci_status cdfci_verify(const cdfci_integrals *integrals, int spin_flip, cdfci_plain_vector bra,
                          cdfci_plain_vector ket, int states, uint64_t block, uint8_t *pending,
                          double *parts, cdfci_control *control);

/* ---- Three-particle density matrices ----

   Here a string has both spins, in the words of a key's one. Strings and tuples of spin orbitals
   have a group, and a string without a tuple has the XOR of the two. A slice is the group of what
   is left. */

typedef struct {
    const uint64_t *strings, *start; /* the latter per group */
    const uint32_t *rank; /* of a bra by its magnitude; for a ket, how many bras it meets */
} cdfci_grouped;

typedef struct {
    uint32_t count;
    const uint64_t *masks;
    const uint32_t *group;
    const int64_t *offset; /* of the tuple's row in the output */
} cdfci_tuples;

/* <K| p q r |bra> for the K of one slice. `by_rank` and `c` are the bra's strings and values,
   largest first, and columns[p][q][r] is over `width` spin orbitals. */
typedef struct cdfci_removals cdfci_removals;
cdfci_removals *cdfci_removals_create(const cdfci_grouped *bras, const uint64_t *by_rank,
                                      const double *c, const cdfci_tuples *triples,
                                      const uint32_t *columns, int width, uint32_t slice,
                                      const cdfci_control *control);
void cdfci_removals_free(cdfci_removals *table);

/* out[tuple][column][k] += <K| p q r |bra> <K| tuple |ket k>, for `width` kets. */
void cdfci_removals_contract(const cdfci_removals *table, const cdfci_grouped *kets,
                             const double *values, int width, const cdfci_tuples *tuples,
                             uint32_t slice, double *out, const cdfci_control *control);

/* `width` operators, the sums of moving[j][k][i][u] i+ j k over j < k, and of staying[k][m][u] k
 * n_m. */
typedef struct {
    int orbitals, width;
    const double *moving, *staying;
    const double *sizes;       /* [j][k]: the largest of `moving` for each i, falling, */
    const uint8_t *targets;    /* and those i */
    const uint8_t *is_removed; /* per k: whether `staying` has anything */
} cdfci_dressing;

typedef struct {
    uint64_t count, *strings;
    double *values;
} cdfci_dressed;

/* Allocates one slice of their products with c, without the moving terms up to epsilon.
   CDFCI_OVER_BUDGET: that has over `most` terms. */
cdfci_status cdfci_dress(const cdfci_dressing *dressing, const uint64_t *strings, const double *c,
                         uint32_t count, double epsilon, uint32_t slices, uint32_t slice,
                         uint64_t most, cdfci_dressed *out, const cdfci_control *control);

/* ---- Orbitals ---- */

/* One sweep over the pairs within each irrep. Rotates stack[p][q][depth], of which only p >= q is
   used, and the rows of `rotation`. Returns the gain in the sum of the diagonal's squares. */
double cdfci_jacobi_sweep(double *stack, int size, int depth, const uint8_t *irrep,
                          double *rotation);

/* Adds to out[p][q], where an orbital's state is its alpha occupation plus twice its beta one:
   0 to 15: the weight of each two states, if neither is empty;
   16 to 23, for p < q: <q+ p> of either spin, by the other spin's occupations of p and q;
   24 and 25: <E_qp(alpha) E_qp(beta)> and <E_qp(alpha) E_pq(beta)>. */
#define CDFCI_PAIR_SUMS 26
cdfci_status cdfci_orbital_pairs(cdfci_plain_vector vector, int norb, double *out,
                                 const cdfci_control *control);

/* ---- FCIDUMP text ---- */

typedef struct {
    uint64_t records; /* read so far */
    uint64_t lines;   /* passed so far; after a fault, the number of lines before the bad one */
    int ok;
} cdfci_parsed;

/* Reads lines of `value i j k l` from text that ends in a newline. The arrays have room for one
   more record than it holds; `line` counts from 0. With `may_touch`, a line may also end in four
   indices of three columns each, which run together from 100 on. A value may be written as a
   complex number whose imaginary part is zero. */
cdfci_parsed cdfci_parse_integrals(const char *text, uint64_t length, int may_touch, double *value,
                                   int32_t *index, int32_t *line);

#pragma GCC visibility pop

#endif
