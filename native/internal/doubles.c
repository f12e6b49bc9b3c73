/* The same-spin double excitations in H x. Finding each element costs more than using it. */
#include "hamiltonian/elements.h"
#include "internal/pairs.h"

enum { ROOM = 256 };

INLINE void add_all(const cdfci_tables *tables, int spin, bits_t bra, const Scan *scan,
                    const double *x, int states, double *restrict sum) {
    const double *same = tables->spin[spin].same;
    const bits_t *bits = scan->bits, odd = odd_below(bra);
    for (uint32_t first = 0; first < scan->double_count; first += ROOM) {
        const uint32_t *near = scan->doubles + first;
        uint32_t count = MIN(ROOM, scan->double_count - first);
        uint64_t codes[ROOM]; /* the element's place, with the phase in the top bit */
        for (uint32_t i = 0; i < count; i++) {
            bits_t ket = bits[near[i]];
            uint32_t place = double_place(tables, ascending_code(tables, bra & ~ket),
                                          ascending_code(tables, ket & ~bra));
            /* With many orbitals it is out of cache, and comes while the next ones are found. */
            if (CDFCI_WIDTH > 32) __builtin_prefetch(same + place);
            codes[i] = (uint64_t)parity_of(odd & (ket ^ bra)) << 63 | place;
        }
        for (uint32_t i = 0; i < count; i++) {
            double element = with_phase(same[(uint32_t)codes[i]], (int)(codes[i] >> 63));
            for (int k = 0; k < states; k++) sum[k] += element * x[(size_t)near[i] * states + k];
        }
    }
}

void add_doubles(const cdfci_tables *tables, int spin, bits_t bra, const Scan *scan,
                 const double *x, int states, double *sum) {
    if (states == 1) {
        double only = *sum;
        add_all(tables, spin, bra, scan, x, 1, &only);
        *sum = only;
    } else {
        add_all(tables, spin, bra, scan, x, states, sum);
    }
}
