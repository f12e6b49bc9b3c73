/* A survey in which each thread builds the rows that it reads. */
#include "base/team.h"
#include "outside/edges.h"
#include "outside/reader.h"

cdfci_status cdfci_survey_blocks(const cdfci_space *space, const cdfci_runs *c,
                                 const cdfci_edges *edges, cdfci_survey *survey,
                                 cdfci_control *control) {
    int threads = team_size(control, edges->count), copying = 0,
        columns = gain_columns(survey, c->states);
    uint64_t held = edges->count * sizeof(Record);
    uint64_t table_memory = (MAX(survey->memory, held) - held) / threads;
    cdfci_status status = CDFCI_OK;
    control->total = edges->count;
#pragma omp parallel num_threads(threads)
    {
        Reader *reader =
            new_reader(space, c->states, survey, build_row, control, &copying, table_memory);
        if (reader)
            reader->builder.lead.c = c;
        else
            fail(&status, CDFCI_NO_MEMORY);
        /* The least excited leads have the longest rows, and come first. */
#pragma omp for schedule(dynamic)
        for (uint32_t block = 0; block < CDFCI_LEVELS * survey->buckets; block++) {
            if (stopped(&status, control)) continue;
            uint64_t first = first_of_block(edges->records, edges->count, block);
            if (first == edges->count || edge_block(edges->records[first]) != block) continue;
            uint64_t count = first_of_block(edges->records, edges->count, block + 1) - first;
            if (!survey->due[block]) {
                __atomic_add_fetch(&control->done, count, __ATOMIC_RELAXED);
                continue;
            }
            double *gain = survey->gain + (uint64_t)block * columns;
            cdfci_status outcome = read_block(reader, edges->records + first, count, 0, 0, gain);
            if (outcome != CDFCI_OK) {
                fail(&status, outcome);
                continue;
            }
            if (survey->seed) gain[columns - 1] += (double)count;
            survey->due[block] = 0;
            progress(&status, control, count);
        }
        close_reader(reader);
    }
    return status;
}
