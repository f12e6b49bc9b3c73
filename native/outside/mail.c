/* The second step of a relay: adds up the terms that have come, and reads the rows that they make.
 */
#include "outside/mail.h"

#include <omp.h>

#include "base/team.h"
#include "outside/edges.h"
#include "outside/reader.h"

enum { DEEPEST_SPLIT = 4 }; /* every part looks through all of its block's terms */

INLINE const Heading *heading_of(const uint64_t *mail, Record letter) {
    return (const Heading *)(mail + letter.minor);
}

INLINE void open_letter(RowBuilder *builder, const Heading *heading, int states) {
    uint64_t width = term_words(builder->survey, states);
    const uint64_t *term = (const uint64_t *)heading + HEADING_WORDS;
    for (uint64_t left = heading->terms; left;) {
        uint64_t now = MIN(left, TERM_ROOM - builder->count);
        uint32_t count = builder->count;
        for (left -= now; now; now--, term += width) {
            if (builder->depth && !is_in_part(builder, load_bits(term))) continue;
            const double *values = (const double *)(term + WORDS);
            builder->terms[count] = (Term){load_bits(term), 1, values};
            if (builder->lead.seed) builder->chances[count] = (float)values[states];
            count++;
        }
        if ((builder->count = count) == TERM_ROOM) flush_terms(builder);
    }
}

/* Like an edge, a letter's record names its lead. Its minor is its place in the mail. */
static cdfci_status gather_row(RowBuilder *builder, const Record *letters, uint64_t count,
                               int depth, uint64_t part) {
    const uint64_t *mail = ((const Reader *)builder)->mail;
    int states = builder->table.states;
    begin_row(builder, *letters, depth, part);
    uint64_t n = 0;
    for (; n < count && heading_of(mail, letters[n])->order == 0; n++)
        open_letter(builder, heading_of(mail, letters[n]), states);
    flush_terms(builder);
    builder->inside = builder->table.count;
    for (; n < count && builder->status == CDFCI_OK; n++)
        open_letter(builder, heading_of(mail, letters[n]), states);
    flush_terms(builder);
    return builder->status;
}

/* By block and lead. */
static Record *sorted_letters(const uint64_t *mail, uint64_t words, uint64_t width, uint64_t *count,
                              int threads) {
    Pile *piles = allocate(threads, sizeof *piles);
    if (!piles) return NULL;
    bool ok = true;
#pragma omp parallel num_threads(threads) reduction(&& : ok)
    for (uint64_t bag = 0, n = 0; bag < words; bag += 1 + mail[bag], n++) {
        if (n % omp_get_num_threads() != (uint64_t)omp_get_thread_num()) continue;
        for (uint64_t at = bag + 1; ok && at <= bag + mail[bag];) {
            const Heading *heading = (const Heading *)(mail + at);
            Record letter = {load_bits(heading->lead), heading->block_and_spin, (uint32_t)at};
            ok = pile_push(&piles[omp_get_thread_num()], letter);
            at += HEADING_WORDS + heading->terms * width;
        }
    }
    Record *letters = sort_piles(piles, threads, count);
    if (!ok) release(letters);
    return ok ? letters : NULL;
}

/* Puts each lead's letters in the order of their runs, which the threads do not change. Returns the
   number of terms. */
static uint64_t order_letters(const uint64_t *mail, Record *letters, uint64_t count) {
    uint64_t terms = 0;
    for (uint64_t at = 0, end = 0; at < count; at = end) {
        Record lead = letters[at];
        for (; end < count && same_lead(lead, letters[end]); end++) {
            terms += heading_of(mail, letters[end])->terms;
            letters[end].major = heading_of(mail, letters[end])->order;
        }
        sort_records(letters + at, end - at);
        for (uint64_t n = at; n < end; n++) letters[n].major = lead.major;
    }
    return terms;
}

/* A block with a large share of the terms is read in several parts, by as many threads. */
typedef struct {
    uint32_t blocks;
    uint64_t *first_letter, *first_part; /* per block of the round */
} Parts;

static uint64_t find_parts(Parts *parts, const uint64_t *mail, uint64_t terms, Record *letters,
                           uint64_t count, uint32_t first_block, int threads) {
    uint64_t *first = parts->first_letter;
#pragma omp parallel num_threads(threads)
    {
#pragma omp for
        for (uint32_t n = 0; n <= parts->blocks; n++)
            first[n] = first_of_block(letters, count, first_block + n);
#pragma omp for schedule(dynamic)
        for (uint32_t n = 0; n < parts->blocks; n++) {
            uint64_t own = order_letters(mail, letters + first[n], first[n + 1] - first[n]);
            int depth = 0;
            while (threads > 1 && depth < DEEPEST_SPLIT && 2 * threads * (own >> depth) > terms)
                depth++;
            parts->first_part[n] = own ? 1 << depth : 0;
        }
    }
    return counts_to_starts(parts->first_part, parts->blocks);
}

cdfci_status cdfci_survey_mail(const cdfci_space *space, int states, const uint64_t *mail,
                               uint64_t words, cdfci_round round, cdfci_survey *survey,
                               cdfci_control *control) {
    int threads = team_size(control, words / 32), copying = 0,
        columns = gain_columns(survey, states);
    uint64_t width = term_words(survey, states), count = 0, total = 0;
    uint32_t blocks = round.end_block - round.first_block;
    Record *letters =
        words <= UINT32_MAX ? sorted_letters(mail, words, width, &count, threads) : NULL;
    Parts parts = {blocks, allocate(blocks + 1, sizeof(uint64_t)),
                   allocate(blocks + 1, sizeof(uint64_t))};
    double *gains = NULL;
    if (letters && parts.first_letter && parts.first_part) {
        total = find_parts(&parts, mail, words / width, letters, count, round.first_block, threads);
        gains = allocate(total * columns, sizeof *gains);
    }
    cdfci_status status = gains ? CDFCI_OK : CDFCI_NO_MEMORY;
#pragma omp parallel num_threads(threads)
    {
        Reader *reader = new_reader(space, states, survey, gather_row, control, &copying,
                                    survey->memory / threads);
        if (reader)
            reader->mail = mail;
        else
            fail(&status, CDFCI_NO_MEMORY);
#pragma omp for schedule(dynamic)
        for (uint64_t n = 0; n < total; n++) {
            if (stopped(&status, control)) continue;
            uint32_t block = row_holding(parts.first_part, blocks, n);
            const uint64_t *first = parts.first_letter + block,
                           *first_part = parts.first_part + block;
            int depth = round.depth + __builtin_ctzll(first_part[1] - first_part[0]);
            uint64_t part = round.part | (n - first_part[0]) << round.depth;
            cdfci_status outcome = read_block(reader, letters + first[0], first[1] - first[0],
                                              depth, part, gains + n * columns);
            if (outcome != CDFCI_OK) fail(&status, outcome);
        }
        close_reader(reader);
    }
    for (uint64_t n = 0; n < total && status == CDFCI_OK; n++) {
        uint64_t block = round.first_block + row_holding(parts.first_part, blocks, n);
        for (int k = 0; k < columns; k++)
            survey->gain[block * columns + k] += gains[n * columns + k];
    }
    release(letters);
    release(parts.first_letter);
    release(parts.first_part);
    release(gains);
    return status;
}
