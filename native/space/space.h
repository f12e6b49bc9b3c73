/* The variational space. A determinant is a pair of strings; the one with the lower id is its major
   string and the other its minor string, and the determinants are numbered by major string, then
   minor string. Major strings are the less excited ones, so that their rows are few and long. */
#ifndef CDFCI_SPACE_H
#define CDFCI_SPACE_H

#include "space/strings.h"

#define ROOT_TWO 1.4142135623730950488

/* A determinant, seen from its minor string. */
typedef struct {
    uint32_t major;
    uint32_t offset; /* among the columns with that major string */
} Mirror;

struct cdfci_space {
    const cdfci_tables *tables;
    int spin_flip; /* 0 without spin-flip symmetry */
    uint64_t size, unpaired;
    Strings strings;
    uint64_t *start; /* per string: the first determinant whose major string it is */
    uint32_t *minor;

    /* NULL until the columns are listed. */
    uint64_t *mirror_start; /* per string: the first entry of `mirror` whose minor string it is */
    Mirror *mirror;
    uint64_t
        *column_start; /* per string: the first column whose major string it is; may be `start` */
};

/* Takes over new rows, which outdate the mirror, and new strings unless those are NULL. */
void replace_rows(cdfci_space *space, const Strings *strings, uint64_t *start, uint32_t *minor,
                  int threads);
void free_mirror(cdfci_space *space);

INLINE uint64_t column_of(const cdfci_space *space, Mirror mirror) {
    return space->column_start[mirror.major] + mirror.offset;
}

/* The spin under which the string set files the minor strings of a string of this spin. */
INLINE int minor_spin(const cdfci_space *space, int spin) {
    return space->spin_flip ? 0 : 1 - spin;
}

/* What a coefficient is multiplied by when its two strings change places. */
INLINE double mirror_sign(const cdfci_space *space) { return space->spin_flip < 0 ? -1 : 1; }

/* The row that holds position `at`. */
INLINE uint32_t row_holding(const uint64_t *start, uint32_t rows, uint64_t at) {
    uint32_t low = 0;
    while (rows > 1) {
        uint32_t half = rows / 2;
        low += start[low + half] <= at ? half : 0;
        rows -= half;
    }
    return low;
}

/* The first place in [low, end) with a minor string from `minor` on. */
INLINE uint64_t first_among(const uint32_t *minors, uint64_t low, uint64_t end, uint32_t minor) {
    uint64_t count = end - low;
    if (!count) return low;
    while (count > 1) {
        uint64_t half = count / 2;
        low += minors[low + half - 1] < minor ? half : 0;
        count -= half;
    }
    return low + (minors[low] < minor);
}

INLINE uint64_t first_from(const cdfci_space *space, uint32_t major, uint32_t minor) {
    return first_among(space->minor, space->start[major], space->start[major + 1], minor);
}

/* The determinant of two strings in either order, or -1. */
INLINE int64_t find_determinant(const cdfci_space *space, uint32_t a, uint32_t b) {
    uint32_t major = MIN(a, b), minor = MAX(a, b);
    if (minor == NO_STRING) return -1;
    uint64_t at = first_from(space, major, minor);
    return at < space->start[major + 1] && space->minor[at] == minor ? (int64_t)at : -1;
}

/* The part of one row that lies within a range of positions. */
typedef struct {
    uint32_t row;
    uint64_t begin, end, limit;
    const uint64_t *start;
} Segment;

INLINE Segment segments(const cdfci_space *space, const uint64_t *start, uint64_t begin,
                        uint64_t limit) {
    return (Segment){row_holding(start, space->strings.count, begin), begin, begin,
                     MIN(limit, start[space->strings.count]), start};
}

INLINE bool next_segment(Segment *segment) {
    segment->begin = segment->end;
    if (segment->begin >= segment->limit) return false;
    while (segment->start[segment->row + 1] <= segment->begin) segment->row++;
    segment->end = MIN(segment->start[segment->row + 1], segment->limit);
    return true;
}

/* A vector's nonzero rows. Each is listed under both of its strings, with the sign and the scale
   that make the values those of plain determinants, times root two under spin-flip symmetry. */
struct cdfci_kets {
    int states;
    uint64_t *start, *end; /* per string */
    uint32_t *minor;
    double *value;
    enum { COPY_OF_VECTOR, VIEW_OF_VECTOR, PANEL } kind;
    uint32_t first_minor, end_minor;
    Links links; /* of a panel */
};

/* Those that lead to the kets' minor strings. */
INLINE const Links *links_into(const cdfci_space *space, const cdfci_kets *kets) {
    return kets->kind == PANEL ? &kets->links : &space->strings.links;
}

INLINE double largest_magnitude(const double *values, int states) {
    double largest = fabs(values[0]);
    for (int k = 1; k < states; k++) largest = MAX(largest, fabs(values[k]));
    return largest;
}

#endif
