#include "base/magnitude.h"

enum { DIGITS = 4, RADIX = 256, SHORT = 48 };

INLINE int digit(Ranked entry, int place) { return entry.key >> 8 * place & (RADIX - 1); }

static void insertion_sort(Ranked *list, uint64_t count) {
    for (uint64_t i = 1; i < count; i++) {
        Ranked moving = list[i];
        uint64_t at = i;
        for (; at && moving.key < list[at - 1].key; at--) list[at] = list[at - 1];
        list[at] = moving;
    }
}

static void radix_sort(Ranked *list, uint64_t count) {
    uint32_t next[DIGITS][RADIX] = {{0}}, total[DIGITS] = {0};
    for (uint64_t i = 0; i < count; i++)
        for (int place = 0; place < DIGITS; place++) next[place][digit(list[i], place)]++;
    for (int value = 0; value < RADIX; value++)
        for (int place = 0; place < DIGITS; place++) {
            uint32_t size = next[place][value];
            next[place][value] = total[place];
            total[place] += size;
        }
    for (int place = 0; place < DIGITS; place++) {
        const Ranked *from = list + place % 2 * count;
        Ranked *to = list + (1 - place % 2) * count;
        for (uint64_t i = 0; i < count; i++) to[next[place][digit(from[i], place)]++] = from[i];
    }
}

void sort_by_key(Ranked *list, uint64_t count) {
    (count <= SHORT ? insertion_sort : radix_sort)(list, count);
}
