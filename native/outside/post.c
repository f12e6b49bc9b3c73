/* The first step of a relay: makes the terms of some blocks, and sorts them by who will add them.
 */
#include <omp.h>
#include <string.h>

#include "base/team.h"
#include "outside/edges.h"
#include "outside/mail.h"
#include "outside/row.h"

enum { PIECE = 128, FIRST_EDGES = 2048 };

/* Alone in its cache line. */
typedef struct {
    Buffer buffer;
    uint64_t words;
    char padding[40];
} Bag;

typedef struct {
    RowBuilder builder; /* first, so that it leads to the rest */
    const cdfci_post *post;
    Bag *bags; /* per member */
    Heading heading;
    uint64_t *posted, most,
        uncounted; /* words: of all threads, and this one's since it last told */
    uint16_t member[TERM_ROOM + CDFCI_WIDTH * CDFCI_WIDTH];
} Sender;

struct cdfci_post {
    int members, threads;
    uint16_t member_of_slot[CDFCI_SLOTS];
    Bag *bags; /* by thread, then member */
    Sender *senders;
    Buffer pieces;
};

cdfci_post *cdfci_post_create(const uint16_t *member_of_slot, int members, int threads) {
    cdfci_post *post = allocate(1, sizeof *post);
    if (!post) return NULL;
    post->members = members, post->threads = threads;
    memcpy(post->member_of_slot, member_of_slot, sizeof post->member_of_slot);
    post->bags = allocate(threads * members, sizeof *post->bags);
    post->senders = allocate(threads, sizeof *post->senders);
    if (post->bags && post->senders) return post;
    cdfci_post_free(post);
    return NULL;
}

void cdfci_post_free(cdfci_post *post) {
    for (int n = 0; post->bags && n < post->threads * post->members; n++)
        release(post->bags[n].buffer.data);
    release(post->bags);
    release(post->senders);
    release(post->pieces.data);
    release(post);
}

/* Writes the heading, and returns the place of the terms, or NULL. */
static uint64_t *open_letter(Sender *sender, int member, uint64_t terms, uint64_t width) {
    Bag *bag = &sender->bags[member];
    uint64_t words = HEADING_WORDS + terms * width;
    if (!buffer_reserve(&bag->buffer, 8 * (bag->words + words), 8 * bag->words)) return NULL;
    uint64_t *letter = (uint64_t *)bag->buffer.data + bag->words;
    sender->heading.terms = terms;
    *(Heading *)letter = sender->heading;
    bag->words += words, sender->uncounted += words;
    return letter + HEADING_WORDS;
}

INLINE void write_term(uint64_t *out, const RowBuilder *builder, uint32_t i, int states) {
    Term term = builder->terms[i];
    for (int n = 0; n < WORDS; n++) out[n] = word_of(term.partner, n);
    for (int k = 0; k < states; k++)
        memcpy(out + WORDS + k, &(double){term.element * term.c[k]}, sizeof(double));
    if (builder->lead.seed)
        memcpy(out + WORDS + states, &(double){builder->chances[i]}, sizeof(double));
}

INLINE bool post_together(Sender *sender, int member, uint32_t count, int states) {
    uint64_t width = term_words(sender->builder.survey, states);
    uint64_t *out = open_letter(sender, member, count, width);
    for (uint32_t i = 0; out && i < count; i++)
        write_term(out + i * width, &sender->builder, i, states);
    return out;
}

/* The slot takes bits of the hash that neither a table's slots nor a row's parts depend on. */
INLINE bool post_scattered(Sender *sender, uint32_t count, int states) {
    const cdfci_post *post = sender->post;
    uint64_t width = term_words(sender->builder.survey, states), *out[post->members];
    uint32_t terms[post->members];
    memset(terms, 0, sizeof terms);
    for (uint32_t i = 0; i < count; i++) {
        uint64_t slot = (hash_bits(sender->builder.terms[i].partner) >> 26) % CDFCI_SLOTS;
        terms[sender->member[i] = post->member_of_slot[slot]]++;
    }
    for (int m = 0; m < post->members; m++)
        if (terms[m] && !(out[m] = open_letter(sender, m, terms[m], width))) return false;
    for (uint32_t i = 0; i < count; out[sender->member[i++]] += width)
        write_term(out[sender->member[i]], &sender->builder, i, states);
    return true;
}

INLINE bool post(Sender *sender, uint32_t count, int states) {
    uint32_t block = sender->heading.block_and_spin / 2;
    if (sender->post->members > 1 && block < CDFCI_SCATTERED * sender->builder.survey->buckets)
        return post_scattered(sender, count, states);
    return post_together(sender, sender->post->member_of_slot[block % CDFCI_SLOTS], count, states);
}

static cdfci_status pass_on(RowBuilder *builder, uint32_t count) {
    Sender *sender = (Sender *)builder;
    int states = builder->lead.c->states;
    if (!(states == 1 ? post(sender, count, 1) : post(sender, count, states)))
        return CDFCI_NO_MEMORY;
    if (sender->uncounted < MIN(sender->most / 8, 1 << 13)) return CDFCI_OK;
    uint64_t posted = __atomic_add_fetch(sender->posted, sender->uncounted, __ATOMIC_RELAXED);
    sender->uncounted = 0;
    return posted > sender->most ? CDFCI_FULL : CDFCI_OK;
}

static cdfci_status post_edges(Sender *sender, const Record *edges, uint64_t count,
                               cdfci_round round) {
    RowBuilder *builder = &sender->builder;
    for (uint64_t at = 0, end; at < count; at = end) {
        for (end = at + 1;
             end < count && same_lead(edges[at], edges[end]) && edges[end].minor != SUPPORT;)
            end++;
        for (int n = 0; n < WORDS; n++) sender->heading.lead[n] = word_of(edges[at].bits, n);
        sender->heading.block_and_spin = edges[at].major;
        sender->heading.order = edges[at].minor + 1;
        begin_row(builder, edges[at], round.depth, round.part);
        if (edges[at].minor == SUPPORT)
            add_support_terms(builder);
        else
            add_edge_terms(builder, edges + at, end - at);
        if (builder->status != CDFCI_OK) return builder->status;
    }
    return CDFCI_OK;
}

/* Lists where each piece of work begins, and then `last`. Returns the number of pieces, or -1. The
   first edges of a heavy lead are the long runs of its own row and its neighbours', and go a few at
   a time. */
static int64_t cut_pieces(Buffer *list, const Record *edges, uint64_t at, uint64_t last,
                          uint32_t buckets) {
    uint64_t lead = at;
    for (int64_t count = 0;; count++) {
        if (!buffer_reserve(list, (count + 1) * sizeof at, count * sizeof at)) return -1;
        if ((((uint64_t *)list->data)[count] = MIN(at, last)) == last) return count;
        bool is_heavy = edge_block(edges[at]) < CDFCI_SCATTERED * buckets;
        if (is_heavy && !same_lead(edges[lead], edges[at])) lead = at;
        at += is_heavy ? MIN(1 + (at - lead) * PIECE / FIRST_EDGES, PIECE) : PIECE;
        if (is_heavy && at < last && !same_lead(edges[lead], edges[at]))
            at = lead + records_before(edges + lead, at - lead,
                                       (Record){edges[at].bits, edges[at].major, 0});
    }
}

/* They keep their memory, since new pages are slow, unless uneven rounds have made them too large.
 */
static void empty_bags(cdfci_post *post, uint64_t most) {
    Bag *end = post->bags + post->threads * post->members;
    uint64_t held = 0;
    for (Bag *bag = post->bags; bag < end; bag++) held += bag->buffer.bytes / 8, bag->words = 0;
    for (Bag *bag = post->bags; bag < end && held > 2 * most; bag++) {
        release(bag->buffer.data);
        bag->buffer = (Buffer){0};
    }
}

cdfci_status cdfci_post_terms(cdfci_post *post, const cdfci_space *space, const cdfci_runs *c,
                              const cdfci_edges *edges, const cdfci_survey *survey,
                              cdfci_round round, uint64_t most, uint64_t *words,
                              const cdfci_control *control) {
    uint64_t first = first_of_block(edges->records, edges->count, round.first_block), posted = 0;
    uint64_t last = first_of_block(edges->records, edges->count, round.end_block);
    int64_t pieces = cut_pieces(&post->pieces, edges->records, first, last, survey->buckets);
    const uint64_t *start = post->pieces.data;
    cdfci_status status = pieces < 0 ? CDFCI_NO_MEMORY : CDFCI_OK;
    empty_bags(post, most);
#pragma omp parallel num_threads(post->threads)
    {
        Sender *sender = &post->senders[omp_get_thread_num()];
        sender->post = post, sender->bags = post->bags + omp_get_thread_num() * post->members;
        sender->posted = &posted, sender->most = most, sender->uncounted = 0;
        RowBuilder *builder = &sender->builder;
        builder->survey = survey, builder->control = control, builder->pass_on = pass_on;
        builder->lead = (Lead){.space = space, .c = c, .seed = survey->seed};
#pragma omp for schedule(dynamic)
        for (int64_t n = 0; n < pieces; n++) {
            if (stopped(&status, control)) continue;
            cdfci_status outcome =
                post_edges(sender, edges->records + start[n], start[n + 1] - start[n], round);
            if (outcome != CDFCI_OK) fail(&status, outcome);
        }
    }
    for (int n = 0; n < post->threads * post->members; n++)
        words[n % post->members] += post->bags[n].words + (post->bags[n].words != 0);
    return status;
}

void cdfci_post_collect(const cdfci_post *post, uint64_t *const *places) {
#pragma omp parallel for num_threads(post->threads)
    for (int thread = 0; thread < post->threads; thread++)
        for (int member = 0; member < post->members; member++) {
            const Bag *bag = post->bags + member;
            uint64_t *out = places[member];
            for (int before = 0; before < thread; before++, bag += post->members)
                out += bag->words + (bag->words != 0);
            if (!bag->words) continue;
            *out = bag->words;
            memcpy(out + 1, bag->buffer.data, bag->words * sizeof *out);
        }
}
