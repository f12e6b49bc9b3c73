#include "outside/picks.h"

#include <sched.h>
#include <string.h>

#include "base/memory.h"
#include "base/team.h"

enum { KEY_BYTES = KEY_WORDS * sizeof(uint64_t), PARTS = 1024 };

/* Gives up the lowest bins, for a quarter of the room. */
static void thin_out(cdfci_survey *survey) {
    uint64_t counts[CDFCI_BINS] = {0}, dropped = 0, kept = 0;
    for (uint64_t i = 0; i < survey->selected; i++) counts[survey->bins[i]]++;
    while (survey->first_kept_bin < CDFCI_BINS && dropped <= survey->selected / 4)
        dropped += counts[survey->first_kept_bin++];
    for (uint64_t i = 0; i < survey->selected; i++) {
        memmove(survey->keys + kept * KEY_WORDS, survey->keys + i * KEY_WORDS, KEY_BYTES);
        survey->bins[kept] = survey->bins[i];
        kept += survey->bins[i] >= survey->first_kept_bin;
    }
    survey->selected = kept;
}

static void copy(const Picks *picks, uint32_t first, uint32_t count, uint64_t to) {
    memcpy(picks->survey->keys + to * KEY_WORDS, picks->keys + first * KEY_WORDS,
           count * KEY_BYTES);
    memcpy(picks->survey->bins + to, picks->bins + first, count * sizeof *picks->bins);
}

static void squeeze_in(const Picks *picks) {
    cdfci_survey *survey = picks->survey;
    while (__atomic_load_n(picks->copying, __ATOMIC_ACQUIRE)) sched_yield();
    for (uint32_t i = 0; i < picks->count; i++) {
        if (survey->selected == survey->capacity && picks->bins[i] >= survey->first_kept_bin)
            thin_out(survey);
        if (picks->bins[i] >= survey->first_kept_bin) copy(picks, i, 1, survey->selected++);
    }
}

/* Only the room is taken under the lock: the copy touches new pages, and so is slow. */
void picks_hand_over(Picks *picks) {
    cdfci_survey *survey = picks->survey;
    uint64_t at;
    bool fits;
    if (!picks->count) return;
#pragma omp critical
    {
        at = survey->selected;
        fits = at + picks->count <= survey->capacity &&
               picks->first_kept_bin == survey->first_kept_bin;
        if (fits) {
            survey->selected += picks->count;
            __atomic_add_fetch(picks->copying, 1, __ATOMIC_RELAXED);
        } else {
            squeeze_in(picks);
        }
        picks->first_kept_bin = survey->first_kept_bin;
    }
    if (fits) {
        copy(picks, 0, picks->count, at);
        __atomic_sub_fetch(picks->copying, 1, __ATOMIC_RELEASE);
    }
    picks->count = 0;
}

void cdfci_survey_take(cdfci_survey *survey, const uint64_t *keys, const uint16_t *bins,
                       uint64_t count) {
    int copying = 0;
    Picks picks = {.survey = survey, .copying = &copying, .first_kept_bin = survey->first_kept_bin};
    for (uint64_t i = 0; i < count; i++, keys += KEY_WORDS)
        picks_add(&picks, load_bits(keys), load_bits(keys + WORDS), bins[i]);
    picks_hand_over(&picks);
}

uint64_t cdfci_keys_in_bins(const uint64_t *keys, const uint16_t *bins, uint64_t count,
                            int first_bin, int end_bin, uint64_t *keys_out, uint16_t *bins_out,
                            const cdfci_control *control) {
    uint64_t start[PARTS + 1], part = parts_of(count, PARTS);
#pragma omp parallel num_threads(team_size(control, count / 32))
    {
#pragma omp for
        for (int n = 0; n < PARTS; n++) {
            uint64_t kept = 0;
            for (uint64_t i = n * part; i < MIN((n + 1) * part, count); i++)
                kept += (bins[i] >= first_bin) & (bins[i] < end_bin);
            start[n] = kept;
        }
#pragma omp single
        counts_to_starts(start, PARTS);
#pragma omp for
        for (int n = 0; n < PARTS; n++)
            for (uint64_t i = n * part, at = start[n]; at < start[n + 1]; i++) {
                memcpy(keys_out + at * KEY_WORDS, keys + i * KEY_WORDS, KEY_BYTES);
                bins_out[at] = bins[i];
                at += (bins[i] >= first_bin) & (bins[i] < end_bin);
            }
    }
    return start[PARTS];
}
