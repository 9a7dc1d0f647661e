/* Spherical-harmonic transforms of many skies, a group of LANES at a time.
 *
 *     coefficients (sky, ell, m) ⇄ columns (m, ell) ⇄ lines (ring, m) ⇄ maps (sky, pixel)
 *
 * The two in the middle are in lanes. Only one block of rings has its lines at a time, so that
 * they stay in the cache. transforms/plans.py makes the plans, and transforms/lanes.py calls this.
 */

#include "lanes.h"

#include "fourier.h"
#include "legendre.h"
#include "skies.h"

#ifdef __SSE2__
#include <xmmintrin.h>
/* Harmonics fade below the smallest normal number, where some processors are very slow. */
#define FLUSH_TO_ZERO() unsigned control = _mm_getcsr(); _mm_setcsr(control | 0x8040)
#define RESTORE_UNDERFLOW() _mm_setcsr(control)
#else
#define FLUSH_TO_ZERO()
#define RESTORE_UNDERFLOW()
#endif

/* Rings, and the harmonics on them. Arrays along the rings are padded to whole blocks. */
typedef struct {
    int64_t spin, lmax, count, padded, longest;
    const Ring *rings;
    const Root *roots;
    const double *cosines;         /* (ring) */
    const double *lowest;          /* (sign of the spin, m, ring): Y at ℓ = max(m, spin) */
    const Recurrence *recurrences; /* laid out as the columns are */
    const int32_t *orders;         /* (ring): how many matter */
    const int32_t *first_degrees;  /* (ring, m): the lowest ℓ that matters */
    double identity;               /* the quadrature's error is the sum on the rings, plus this */
} Plan;

typedef struct {
    complex_lanes *alm, *step, *error; /* columns */
    Order *lines;
    complex_lanes *spectrum, *signal, *scratch, *rows;
    Harmonics *tables;
} Workspace;

const int64_t lane_count = LANES, rings_in_block = BLOCK;

static int components(const Plan *plan) { return plan->spin ? 2 : 1; }

/* Return the index of a_ℓm in a component's columns, which is healpy's. */
static int64_t index_of(const Plan *plan, int64_t ell, int64_t m) {
    return m * (2 * plan->lmax + 1 - m) / 2 + ell;
}

static int64_t coefficient_count(const Plan *plan) {
    return index_of(plan, plan->lmax, plan->lmax) + 1;
}

/* It is odd, since lines a power of two apart would compete for one set of the cache. */
static int64_t line_stride(const Plan *plan) { return (plan->lmax + 1) | 1; }

/* Divide `memory` among the parts of a workspace, and return the bytes that they take. */
static int64_t lay_out(const Plan *plan, int iterates, char *memory, Workspace *work) {
    int64_t used = -(uintptr_t)memory % 64, columns = components(plan) * coefficient_count(plan);
#define TAKE(part, count) \
    work->part = (void *)((uintptr_t)memory + used), used += (count) * sizeof *work->part
    TAKE(alm, columns);
    TAKE(step, iterates ? columns : 0);
    TAKE(error, iterates ? columns : 0);
    TAKE(lines, components(plan) * BLOCK * line_stride(plan));
    TAKE(spectrum, plan->longest + 1);
    TAKE(signal, plan->longest + 1);
    TAKE(scratch, plan->longest / 4);
    TAKE(rows, 2 * (plan->lmax + 1));
    TAKE(tables, 2 * (plan->lmax + 1));
    return used;
}

int64_t workspace_bytes(const Plan *plan, int64_t iterations) {
    Workspace work;
    return lay_out(plan, iterations > 0, NULL, &work) + 64;
}

/* Coefficients and columns */

static lanes sum_of_squares(const complex_lanes *values, int count) {
    lanes re = {0}, im = {0};
    for (int i = 0; i < count; i++) {
        re += values[i].re * values[i].re;
        im += values[i].im * values[i].im;
    }
    return re + im;
}

static int any(lanes values) {
    int found = 0;
    for (int lane = 0; lane < LANES; lane++) found |= values[lane] != 0;
    return found;
}

/* Fill the columns, less a_00, and return each sky's sum of squares.
 * `used` becomes the number of degrees before those that are zero in every sky.
 */
static lanes read_columns(const Plan *plan, Skies group, Workspace *work, int *used) {
    int64_t size = plan->lmax + 1;
    complex_lanes *rows[2] = {work->rows, work->rows + size};
    complex_lanes *second = work->alm + coefficient_count(plan);
    lanes squares = {0};
    work->alm[0] = (complex_lanes){0};
    *used = plan->spin + 1;
    for (int ell = MAX(plan->spin, 1); ell < size; ell++) {
        for (int c = 0; c < components(plan); c++) {
            read_lanes(group, c, 2 * ell * size, 2 * (ell + 1), &rows[c]->re, 1);
            lanes own = sum_of_squares(rows[c], ell + 1);
            squares += own;
            *used = any(own) ? ell + 1 : *used;
            rows[c][0].im = (lanes){0};
        }
        for (int m = 0; m <= ell; m++) {
            int64_t index = index_of(plan, ell, m);
            if (plan->spin) {
                complex_lanes e = rows[0][m], i_b = times_i(rows[1][m]);
                work->alm[index] = scaled(add(e, i_b), -1);
                second[index] = conjugate(subtract(i_b, e));
            } else {
                work->alm[index] = rows[0][m];
            }
        }
    }
    return squares;
}

/* Write all of the squares (ell, m), with their zeros. */
static void write_columns(const Plan *plan, Workspace *work, Skies group) {
    int64_t size = plan->lmax + 1;
    complex_lanes *rows[2] = {work->rows, work->rows + size};
    const complex_lanes *second = work->alm + coefficient_count(plan);
    for (int ell = 0; ell < size; ell++) {
        int count = ell < plan->spin ? 0 : ell + 1;
        for (int m = 0; m < count; m++) {
            int64_t index = index_of(plan, ell, m);
            if (plan->spin) {
                complex_lanes u = work->alm[index], v = conjugate(second[index]);
                rows[0][m] = scaled(add(u, v), -0.5);
                rows[1][m] = scaled(times_i(subtract(u, v)), 0.5);
            } else {
                rows[0][m] = work->alm[index];
            }
        }
        for (int c = 0; c < components(plan); c++) {
            rows[c][0].im = (lanes){0};
            write_lanes(group, c, 2 * ell * size, 2 * count, &rows[c]->re, 1);
            for (int sky = 0; sky < group.count; sky++)
                memset(group.starts[2 * sky + c] + 16 * (ell * size + count), 0, 16 * (size - count));
        }
    }
}

/* Columns and lines */

/* How many of the lowest degrees and orders take part. */
typedef struct {
    int degrees, orders;
} Limit;

/* Return how many orders the tile of this ring has. Its last ring has the most. */
static int order_count(const Plan *plan, int ring, Limit limit) {
    return MIN(plan->orders[ring | (TILE - 1)], limit.orders);
}

/* Call `sum` for each order, on each tile of the block that starts at this ring. */
static void legendre(const Plan *plan, int block, Limit limit, complex_lanes *columns,
                     Workspace *work, void sum(Sums)) {
    int64_t size = plan->lmax + 1;
    Harmonics *tables[2] = {work->tables, work->tables + size};
    for (int m = 0; m < order_count(plan, block + BLOCK - 1, limit); m++) {
        int lowest = MAX(m, plan->spin);
        int64_t index = index_of(plan, lowest, m);
        for (int c = 0; c < components(plan); c++)
            make_harmonics(plan->recurrences + index, limit.degrees - lowest, c ? -1 : 1,
                           plan->cosines + block,
                           plan->lowest + (c * size + m) * plan->padded + block, tables[c]);
        for (int tile = 0; tile < BLOCK && block + tile < plan->count; tile += TILE) {
            if (m >= order_count(plan, block + tile, limit)) continue;
            int first = plan->first_degrees[(block + tile + TILE - 1) * size + m];
            Order *orders = work->lines + components(plan) * tile * line_stride(plan) + m;
            for (int line = 0; line < components(plan) * TILE; line++)
                prefetch(orders + line * line_stride(plan) + 1, sizeof *orders);
            sum((Sums){
                .tables = {tables[0], tables[1]},
                .tile = tile,
                .first = MAX(first - lowest, 0) & ~1,
                .count = limit.degrees - lowest,
                .mirror_sign = (lowest + m + plan->spin) % 2 ? -1 : 1,
                .alm = {columns + index, columns + coefficient_count(plan) + index},
                .orders = orders,
                .line_stride = line_stride(plan),
            });
        }
    }
}

/* Lines and maps */

typedef struct {
    const Ring *ring;
    const Root *roots;
    Order *orders;
    int count;
    int component[2]; /* of its real part and of its imaginary part */
    int64_t first_pixel[2];
} Line;

/* Return how many lines a block has, with the padding that fills its last tile. */
static int line_count(const Plan *plan, int block) {
    return components(plan) * MIN(BLOCK, (plan->count - block + TILE - 1) / TILE * TILE);
}

static Line line_of(const Plan *plan, int block, int number, Limit limit, Workspace *work) {
    int place = block + number / components(plan);
    const Ring *ring = plan->rings + place;
    int64_t own = number % 2 ? ring->south : ring->north;
    return (Line){
        .ring = ring,
        .roots = plan->roots + ring->roots,
        .orders = work->lines + number * line_stride(plan),
        .count = order_count(plan, place, limit),
        .component = {0, plan->spin ? 1 : 0},
        .first_pixel = {plan->spin ? own : ring->north, plan->spin ? own : ring->south},
    };
}

static void columns_to_maps(const Plan *plan, Limit limit, Workspace *work, Skies group) {
    for (int block = 0; block < plan->count; block += BLOCK) {
        legendre(plan, block, limit, work->alm, work, plan->spin ? spin_to_lines : scalar_to_lines);
        for (int number = 0; number < line_count(plan, block); number++) {
            Line line = line_of(plan, block, number, limit, work);
            int n = line.ring->length;
            if (!n) continue;
            fold(line.ring, line.roots, line.orders, line.count, work->spectrum);
            fft(n, line.roots, work->spectrum, work->signal, work->scratch);
            write_lanes(group, line.component[0], line.first_pixel[0], n, &work->signal->re, 2);
            write_lanes(group, line.component[1], line.first_pixel[1], n, &work->signal->im, 2);
        }
    }
}

/* Fill the columns with the analysis without iteration, and return each sky's sum of squares. */
static lanes maps_to_columns(const Plan *plan, Skies group, Workspace *work) {
    Limit limit = {plan->lmax + 1, plan->lmax + 1};
    lanes squares = {0};
    memset(work->alm, 0, components(plan) * coefficient_count(plan) * sizeof *work->alm);
    for (int block = 0; block < plan->count; block += BLOCK) {
        for (int number = 0; number < line_count(plan, block); number++) {
            Line line = line_of(plan, block, number, limit, work);
            int n = line.ring->length;
            if (!n) {
                memset(line.orders, 0, line.count * sizeof *line.orders);
                continue;
            }
            read_lanes(group, line.component[0], line.first_pixel[0], n, &work->signal->re, 2);
            read_lanes(group, line.component[1], line.first_pixel[1], n, &work->signal->im, 2);
            squares += sum_of_squares(work->signal, n);
            fft(n, line.roots, work->signal, work->spectrum, work->scratch);
            unfold(line.ring, line.roots, work->spectrum, 1, line.ring->weight, line.orders,
                   line.count);
        }
        legendre(plan, block, limit, work->alm, work,
                 plan->spin ? spin_from_lines : scalar_from_lines);
    }
    return squares;
}

/* healpy's iteration, which needs neither the map nor an FFT */

/* Replace a line's orders by what an analysis of its pixels finds, and add their direct weight. */
static void alias(Line line, Workspace *work) {
    const Ring *ring = line.ring;
    Order *found = (Order *)work->rows;
    if (ring->length) {
        fold(ring, line.roots, line.orders, line.count, work->spectrum);
        unfold(ring, line.roots, work->spectrum, 0, ring->weight * ring->length, found, line.count);
    } else {
        memset(found, 0, line.count * sizeof *found);
    }
    for (int m = 0; m < line.count; m++) {
        Order *order = line.orders + m;
        order->plus = add(found[m].plus, scaled(order->plus, ring->direct_weight));
        order->minus = add(found[m].minus, scaled(order->minus, ring->direct_weight));
    }
}

/* Replace the step by minus its quadrature's error, and add that to the columns.
 * Only so many of the lowest orders take part.
 */
static void iterate(const Plan *plan, int orders, Workspace *work) {
    Limit limit = {plan->lmax + 1, orders};
    int64_t all = coefficient_count(plan), used = index_of(plan, plan->lmax, orders - 1) + 1;
    for (int c = 0; c < components(plan); c++)
        for (int64_t i = c * all; i < c * all + used; i++)
            work->error[i] = scaled(work->step[i], plan->identity);
    for (int block = 0; block < plan->count; block += BLOCK) {
        legendre(plan, block, limit, work->step, work, plan->spin ? spin_to_lines : scalar_to_lines);
        for (int number = 0; number < line_count(plan, block); number++)
            alias(line_of(plan, block, number, limit, work), work);
        legendre(plan, block, limit, work->error, work,
                 plan->spin ? spin_from_lines : scalar_from_lines);
    }
    for (int c = 0; c < components(plan); c++)
        for (int64_t i = c * all; i < c * all + used; i++) {
            work->step[i] = scaled(work->error[i], -1);
            work->alm[i] = add(work->alm[i], work->step[i]);
        }
}

/* What Python calls. Both leave each sky's sum of squares of their input in `squares`. */

/* The monopole is left to the maps' offsets. */
void synthesize(const Plan *plan, const Skies *alm, const Skies *maps, double *squares,
                char *memory) {
    Workspace work;
    lay_out(plan, 0, memory, &work);
    FLUSH_TO_ZERO();
    for (int64_t first = 0; first < alm->count; first += LANES) {
        Skies group = group_of(*alm, first);
        int used;
        lanes found = read_columns(plan, group, &work, &used);
        columns_to_maps(plan, (Limit){used, used}, &work, group_of(*maps, first));
        for (int sky = 0; sky < group.count; sky++) squares[first + sky] = found[sky];
    }
    RESTORE_UNDERFLOW();
}

/* `error` has the rings of the iterations. After the first, `later_orders` orders iterate. */
void analyze(const Plan *plan, const Plan *error, int64_t iterations, int64_t later_orders,
             const Skies *maps, const Skies *alm, double *squares, char *memory) {
    Workspace work;
    lay_out(plan, iterations > 0, memory, &work);
    FLUSH_TO_ZERO();
    for (int64_t first = 0; first < maps->count; first += LANES) {
        Skies group = group_of(*maps, first);
        lanes found = maps_to_columns(plan, group, &work);
        int64_t columns = components(plan) * coefficient_count(plan);
        if (iterations) memcpy(work.step, work.alm, columns * sizeof *work.alm);
        for (int done = 0; done < iterations; done++)
            iterate(error, done ? later_orders : plan->lmax + 1, &work);
        write_columns(plan, &work, group_of(*alm, first));
        for (int sky = 0; sky < group.count; sky++) squares[first + sky] = found[sky];
    }
    RESTORE_UNDERFLOW();
}
