/* How the threads of one call agree to stop. */
#ifndef CDFCI_THREADS_H
#define CDFCI_THREADS_H

#include "base/bits.h"
#include "cdfci.h"

INLINE void fail(cdfci_status *status, cdfci_status cause) {
    __atomic_store_n(status, cause, __ATOMIC_RELAXED);
}

INLINE bool stopped(cdfci_status *status, const cdfci_control *control) {
    if (__atomic_load_n(&control->cancel, __ATOMIC_RELAXED)) fail(status, CDFCI_CANCELLED);
    return __atomic_load_n(status, __ATOMIC_RELAXED) != CDFCI_OK;
}

/* After a piece of a task. Pausing only here ensures that every call gets somewhere. */
INLINE void progress(cdfci_status *status, cdfci_control *control, uint64_t items) {
    __atomic_add_fetch(&control->done, items, __ATOMIC_RELAXED);
    if (__atomic_load_n(&control->pause, __ATOMIC_RELAXED) && !stopped(status, control))
        fail(status, CDFCI_PAUSED);
}

/* Once for each thread, at the end of a call. */
INLINE void add_counters(cdfci_control *control, const cdfci_counters *own) {
    for (size_t n = 0; n < sizeof *own / sizeof(uint64_t); n++)
        __atomic_add_fetch((uint64_t *)&control->counters + n, ((const uint64_t *)own)[n],
                           __ATOMIC_RELAXED);
}

/* Waking a thread costs more than a few hundred items do. */
INLINE int threads_for(const cdfci_control *control, uint64_t items) {
    return items < 512 ? 1 : control->threads;
}

INLINE uint64_t parts_of(uint64_t items, uint64_t part) { return (items + part - 1) / part; }

#endif
