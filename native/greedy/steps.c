/* Wang, Li and Lu, J. Chem. Theory Comput. 15, 3558 (2019), section 2.2, step for step. */
#include "base/threads.h"
#include "greedy/greedy.h"

enum { AHEAD = 32 };

typedef struct {
    Member *moved;
    Changes changes;
    double diagonal, alpha, norm_square;
} Step;

/* Minimises x^4 / 4 + p x^2 / 2 + q x. The lowest minimum is the root of x^3 + p x + q with the
   sign opposite to q's; the cubic is convex there, so Newton's steps from above fall to it. */
static double line_search(double p, double q) {
    double size = fabs(q), x = cbrt(size) + sqrt(MAX(-p, 0));
    if (p > 0) x = MIN(x, size / p);
    for (;;) {
        double lower = (2 * x * x * x + size) / (3 * x * x + p);
        if (!(lower < x)) return q > 0 ? -x : x;
        x = lower;
    }
}

/* Moves the chosen coefficient. The very first step only sets it to 1. */
static bool begin_step(cdfci_greedy *greedy, Step *step) {
    Slot *slot = table_enter(&greedy->table, greedy->next[0], greedy->next[1]);
    Member *moved = step->moved = table_admit(&greedy->table, slot);
    if (!moved) return false;
    find_changes(&step->changes, greedy->tables, 0, moved->alpha, moved->beta);
    step->diagonal = diagonal_element(greedy->tables, &step->changes) + greedy->offset;
    double old = moved->c, others = sum_value(greedy->norm_square) - old * old;
    moved->c = greedy->internal
                   ? line_search(others + step->diagonal, moved->b - step->diagonal * old)
                   : 1;
    step->alpha = moved->c - old;
    greedy->internal += (moved->c != 0) - (old != 0);
    sum_add(&greedy->norm_square, step->alpha * (moved->c + old));
    step->norm_square = sum_value(greedy->norm_square);
    return true;
}

INLINE void offer(Part *part, double *steepest, double gradient, bits_t alpha, bits_t beta) {
    if (fabs(gradient) > *steepest)
        *steepest = fabs(gradient), part->best[0] = alpha, part->best[1] = beta;
}

/* A column has each determinant once, so parts update the table side by side without locks. */
static void update_part(const cdfci_greedy *greedy, const Step *step, int number, double epsilon) {
    const Table table = greedy->table;
    Part *part = &greedy->parts[number];
    Neighbour *neighbours = part->neighbours;
    Slot **slots = part->slots;
    uint64_t count = column_part(greedy->tables, greedy->next, &step->changes, number, neighbours);
    uint64_t waiting = 0, missing = 0;
    double alpha = step->alpha, product = 0, steepest = -1;
    for (uint64_t i = 0; i < count; i++)
        slots[i] = table_home(&table, neighbours[i].alpha, neighbours[i].beta);
    for (uint64_t i = 0; i < MIN(AHEAD, count); i++) __builtin_prefetch(slots[i], 1);
    for (uint64_t i = 0; i < count; i++) {
        uintptr_t ahead = (uintptr_t)slots[MIN(i + AHEAD, count - 1)];
        __builtin_prefetch((const void *)ahead, 1);
        __builtin_prefetch((const void *)(ahead + 2 * sizeof(Slot) - 1), 1);
        Neighbour j = neighbours[i];
        Slot *slot = table_probe(&table, slots[i], j.alpha, j.beta);
        if (!is_empty(slot) && !is_member(slot)) {
            offer(part, &steepest, slot->b += alpha * j.element, j.alpha, j.beta);
            continue;
        }
        if (is_member(slot)) __builtin_prefetch(member_of(&table, slot), 1);
        slots[waiting] = slot;
        neighbours[waiting++] = j;
    }
    for (uint64_t i = 0; i < waiting; i++) {
        Neighbour j = neighbours[i];
        double change = alpha * j.element;
        if (is_member(slots[i])) {
            Member *member = member_of(&table, slots[i]);
            member->b += change;
            product += j.element * member->c;
            offer(part, &steepest, member->b + step->norm_square * member->c, j.alpha, j.beta);
        } else if (fabs(change) > epsilon) {
            slots[missing] = slots[i];
            neighbours[missing++] = (Neighbour){j.alpha, j.beta, change};
            offer(part, &steepest, change, j.alpha, j.beta);
        }
    }
    part->missing = missing;
    part->product = product;
    part->steepest = steepest;
}

static void end_step(cdfci_greedy *greedy, const Step *step) {
    Sum b = {step->diagonal * step->moved->c, 0};
    for (int n = 0; n < column_parts(greedy->tables); n++) sum_add(&b, greedy->parts[n].product);
    step->moved->b = sum_value(b);
    sum_add(&greedy->product, 2 * step->alpha * step->moved->b);
    sum_add(&greedy->product, -step->alpha * step->alpha * step->diagonal);

    double steepest = fabs(step->moved->b + step->norm_square * step->moved->c);
    for (int n = 0; n < column_parts(greedy->tables); n++) {
        const Part *part = &greedy->parts[n];
        for (uint64_t i = 0; i < part->missing; i++) {
            const Neighbour *j = &part->neighbours[i];
            table_enter_from(&greedy->table, part->slots[i], j->alpha, j->beta)->b = j->element;
        }
        if (part->steepest > steepest)
            steepest = part->steepest, greedy->next[0] = part->best[0],
            greedy->next[1] = part->best[1];
    }
    greedy->steps++;
}

cdfci_status cdfci_greedy_run(cdfci_greedy *greedy, uint64_t steps, double epsilon, double target,
                              const cdfci_control *control) {
    uint64_t longest = longest_column(greedy->tables);
    int parts = column_parts(greedy->tables), threads = MIN(threads_for(control, longest), parts);
    cdfci_status status = CDFCI_OK;
    Step step;
    for (; steps && !stopped(&status, control); steps--) {
        if (greedy->internal && greedy_energy(greedy) <= target) break;
        if ((status = table_reserve(&greedy->table, longest)) != CDFCI_OK) break;
        if (!begin_step(greedy, &step)) return CDFCI_NO_MEMORY;
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (int number = 0; number < parts; number++) update_part(greedy, &step, number, epsilon);
        end_step(greedy, &step);
    }
    return status;
}

cdfci_status cdfci_greedy_start(cdfci_greedy *greedy, const uint64_t *key) {
    greedy->next[0] = load_bits(key);
    greedy->next[1] = load_bits(key + WORDS);
    cdfci_status status = cdfci_greedy_run(greedy, 1, 0, -INFINITY, &(cdfci_control){.threads = 1});
    greedy->steps = 0;
    return status;
}
