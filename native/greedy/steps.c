/* Wang, Li and Lu, J. Chem. Theory Comput. 15, 3558 (2019), section 2.2, step for step. */
#include "base/team.h"
#include "greedy/greedy.h"

enum { AHEAD = 24 };

typedef struct {
    Slot *slot;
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
static void begin_step(cdfci_greedy *greedy, Step *step) {
    Slot *slot = step->slot = table_enter(&greedy->table, greedy->next[0], greedy->next[1]);
    find_changes(&step->changes, greedy->tables, 0, slot->alpha, slot->beta);
    step->diagonal = diagonal_element(greedy->tables, &step->changes) + greedy->offset;
    double old = slot->c, others = sum_value(greedy->norm_square) - old * old;
    slot->c =
        greedy->support ? line_search(others + step->diagonal, slot->b - step->diagonal * old) : 1;
    step->alpha = slot->c - old;
    greedy->support += (slot->c != 0) - (old != 0);
    sum_add(&greedy->norm_square, step->alpha * (slot->c + old));
    step->norm_square = sum_value(greedy->norm_square);
}

/* A column has each determinant once, so parts update the table side by side without locks. */
static void update_part(const cdfci_greedy *greedy, const Step *step, int number, double epsilon) {
    const Table *table = &greedy->table;
    Part *part = &greedy->parts[number];
    Neighbour *neighbours = part->neighbours;
    uint64_t count = column_part(greedy->tables, greedy->next, &step->changes, number, neighbours);
    uint64_t missing = 0;
    double product = 0, steepest = -1;
    Slot *home[AHEAD];
    for (uint64_t i = 0; i < count + AHEAD; i++) {
        Slot *slot = i >= AHEAD ? home[i % AHEAD] : NULL;
        if (i < count) {
            home[i % AHEAD] = table_home(table, neighbours[i].alpha, neighbours[i].beta);
            __builtin_prefetch(home[i % AHEAD], 1);
            __builtin_prefetch((const void *)((uintptr_t)home[i % AHEAD] + 64), 1);
        }
        if (!slot) continue;
        Neighbour j = neighbours[i - AHEAD];
        slot = table_probe(table, slot, j.alpha, j.beta);
        double gradient = step->alpha * j.element;
        if (!is_empty(slot)) {
            slot->b += gradient;
            product += j.element * slot->c;
            gradient = slot->b + step->norm_square * slot->c;
        } else if (fabs(gradient) > epsilon) {
            neighbours[missing++] = (Neighbour){j.alpha, j.beta, gradient};
        } else {
            continue;
        }
        if (fabs(gradient) > steepest)
            steepest = fabs(gradient), part->best[0] = j.alpha, part->best[1] = j.beta;
    }
    part->missing = missing;
    part->product = product;
    part->steepest = steepest;
}

static void end_step(cdfci_greedy *greedy, const Step *step) {
    Sum b = {step->diagonal * step->slot->c, 0};
    for (int n = 0; n < column_parts(greedy->tables); n++) sum_add(&b, greedy->parts[n].product);
    step->slot->b = sum_value(b);
    sum_add(&greedy->product, 2 * step->alpha * step->slot->b);
    sum_add(&greedy->product, -step->alpha * step->alpha * step->diagonal);

    double steepest = fabs(step->slot->b + step->norm_square * step->slot->c);
    for (int n = 0; n < column_parts(greedy->tables); n++) {
        const Part *part = &greedy->parts[n];
        for (uint64_t i = 0; i < part->missing; i++) {
            const Neighbour *j = &part->neighbours[i];
            if (i + AHEAD < part->missing)
                __builtin_prefetch(table_home(&greedy->table, j[AHEAD].alpha, j[AHEAD].beta), 1);
            table_enter(&greedy->table, j->alpha, j->beta)->b = j->element;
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
    int parts = column_parts(greedy->tables), threads = MIN(team_size(control, longest), parts);
    cdfci_status status = CDFCI_OK;
    Step step;
    for (; steps && !stopped(&status, control); steps--) {
        if (greedy->support && greedy_energy(greedy) <= target) break;
        if ((status = table_reserve(&greedy->table, longest)) != CDFCI_OK) break;
        begin_step(greedy, &step);
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (int number = 0; number < parts; number++) update_part(greedy, &step, number, epsilon);
        end_step(greedy, &step);
    }
    return status;
}

cdfci_status cdfci_greedy_start(cdfci_greedy *greedy, const uint64_t *key) {
    greedy->next[0] = load_bits(key);
    greedy->next[1] = load_bits(key + WORDS);
    cdfci_status status = cdfci_greedy_run(greedy, 1, 0, -INFINITY, &(cdfci_control){1, 0});
    greedy->steps = 0;
    return status;
}
