#define _GNU_SOURCE
#include <omp.h>
#include <sched.h>

#include "cdfci.h"

int cdfci_cpu_instructions(void) {
#ifdef __x86_64__
    if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
          __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("popcnt") &&
          __builtin_cpu_supports("fma")))
        return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl"));
#else
    return 0;
#endif
}

int cdfci_team_cores(const cdfci_control *control) {
    cpu_set_t all;
    CPU_ZERO(&all);
    int threads = 0, unknown = 0;
#pragma omp parallel num_threads(control->threads) reduction(+ : threads, unknown)
    {
        cpu_set_t own;
        threads = 1;
        unknown = sched_getaffinity(0, sizeof own, &own) != 0; /* past 1024 cores */
#pragma omp critical
        if (!unknown) CPU_OR(&all, &all, &own);
    }
    return unknown || CPU_COUNT(&all) > threads ? threads : CPU_COUNT(&all);
}

void cdfci_end_threads(void) { omp_pause_resource_all(omp_pause_soft); }
