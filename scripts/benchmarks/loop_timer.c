/* Preloaded before GCC's OpenMP runtime, this times each parallel region and its largest piece.

   A piece is what one thread does between two calls into the runtime: a chunk of a dynamic loop,
   its part of a static one, or a `single`. Times are the threads' own, so they hold on any cores.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

typedef unsigned long long ull;
typedef void Body(void *);

typedef struct {
    Body *body;
    void *data;
    uint64_t work, largest;
} Call;

static struct {
    Body *body;
    uint64_t work, largest, span; /* nanoseconds, summed over the calls */
} regions[256];
static uint64_t callers_time;
static __thread Call *call;
static __thread uint64_t began;

#define REAL(name) ((typeof(name) *)real(#name, &(cached_##name)))
#define WRAPPED(name) static void *cached_##name

static void *real(const char *name, void **cached) {
    return *cached ? *cached : (*cached = dlsym(dlopen("libgomp.so.1", RTLD_NOW), name));
}

static uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec * 1000000000ull + time.tv_nsec;
}

static void end_piece(void) {
    uint64_t end = now(), piece = end - began, largest;
    began = end;
    if (!call) return;
    __sync_fetch_and_add(&call->work, piece);
    while ((largest = call->largest) < piece &&
           !__sync_bool_compare_and_swap(&call->largest, largest, piece)) {
    }
}

static void timed(void *own) {
    call = own, began = now();
    call->body(call->data);
    end_piece();
    call = NULL;
}

static void record(const Call *done, unsigned threads, uint64_t since) {
    int n = 0;
    while (regions[n].body && regions[n].body != done->body) n++;
    uint64_t even = done->work / (threads ? threads : 1);
    regions[n].body = done->body;
    regions[n].work += done->work, regions[n].largest += done->largest;
    regions[n].span += even > done->largest ? even : done->largest;
    callers_time += now() - since;
}

WRAPPED(GOMP_parallel);
void GOMP_parallel(Body *body, void *data, unsigned threads, unsigned flags) {
    Call own = {body, data, 0, 0};
    uint64_t since = now();
    REAL(GOMP_parallel)(timed, &own, threads, flags);
    record(&own, threads, since);
}

#define WAIT(name)                                                                                 \
    WRAPPED(name);                                                                                 \
    void name(void) {                                                                              \
        end_piece();                                                                               \
        REAL(name)();                                                                              \
        began = now();                                                                             \
    }
WAIT(GOMP_barrier)
WAIT(GOMP_loop_end)

#define NEXT(name, type)                                                                           \
    WRAPPED(name);                                                                                 \
    bool name(type *first, type *end) {                                                            \
        end_piece();                                                                               \
        return REAL(name)(first, end);                                                             \
    }
NEXT(GOMP_loop_nonmonotonic_dynamic_next, long)
NEXT(GOMP_loop_ull_nonmonotonic_dynamic_next, ull)

/* Writes a line for each region since the last time, and returns the callers' seconds in them. */
double report_regions(const char *path) {
    FILE *file = fopen(path, "w");
    for (int n = 0; regions[n].body; n++) {
        Dl_info place;
        dladdr((void *)regions[n].body, &place);
        fprintf(file, "%s\t%tx\t%g\t%g\t%g\n", place.dli_fname,
                (char *)regions[n].body - (char *)place.dli_fbase, regions[n].work * 1e-9,
                regions[n].largest * 1e-9, regions[n].span * 1e-9);
    }
    fclose(file);
    double seconds = callers_time * 1e-9;
    memset(regions, 0, sizeof regions);
    callers_time = 0;
    return seconds;
}
