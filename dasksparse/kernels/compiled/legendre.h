/* The sums over degrees, for one order m on one block of rings.
 *
 * The harmonics of a block are made by recurrence when they are needed, and serve all the skies of
 * a group. So there is no large table. A ring and its mirror image share them too: the terms of
 * every other degree are the same on both, and the rest change sign.
 */

/* The rings whose harmonics are made together, and those whose sums fill the registers. */
#define BLOCK 32
#define TILE (VECTOR_BYTES == 64 ? 8 : 4)
#define RINGS_IN_VECTOR (VECTOR_BYTES / 8)

typedef VECTOR(double, RINGS_IN_VECTOR) ring_doubles;
typedef VECTOR(real, RINGS_IN_VECTOR) ring_reals;
typedef real Harmonics[BLOCK]; /* of one degree */

/* Y_{ℓ+1} = (slope·cos θ ± shift)·Y_ℓ − previous·Y_{ℓ−1}, for the spin ±s. */
typedef struct {
    double slope, shift, previous;
} Recurrence;

/* Make the harmonics of `count` degrees from those of the lowest, always in double precision. */
static void make_harmonics(const Recurrence *steps, int count, double sign, const double *cosines,
                           const double *lowest, Harmonics *table) {
    enum { CHAINS = 4 }; /* Independent recurrences, which hide each other's latency. */
    for (int first = 0; first < BLOCK; first += CHAINS * RINGS_IN_VECTOR) {
        ring_doubles cosine[CHAINS], now[CHAINS], before[CHAINS] = {0};
        UNROLLED for (int i = 0; i < CHAINS; i++) {
            memcpy(&cosine[i], cosines + first + i * RINGS_IN_VECTOR, sizeof cosine[i]);
            memcpy(&now[i], lowest + first + i * RINGS_IN_VECTOR, sizeof now[i]);
        }
        for (int degree = 0; degree < count; degree++) {
            Recurrence step = steps[degree];
            UNROLLED for (int i = 0; i < CHAINS; i++) {
                ((ring_reals *)&table[degree][first])[i] =
                    __builtin_convertvector(now[i], ring_reals);
                ring_doubles factor = step.slope * cosine[i] + sign * step.shift;
                ring_doubles next = factor * now[i] - step.previous * before[i];
                before[i] = now[i];
                now[i] = next;
            }
        }
    }
}

/* For each ring of a tile, sum Y_ℓ·a_ℓ over every other degree from `first` on. */
INLINE void sum_degrees(const Harmonics *table, int tile, const complex_lanes *alm, int first,
                        int count, complex_lanes out[TILE]) {
    lanes re[TILE] = {0}, im[TILE] = {0};
    for (int degree = first; degree < count; degree += 2) {
        lanes a_re = alm[degree].re, a_im = alm[degree].im;
        prefetch(alm + count + degree, sizeof *alm); /* For the next order. */
        UNROLLED for (int r = 0; r < TILE; r++) {
            re[r] += table[degree][tile + r] * a_re;
            im[r] += table[degree][tile + r] * a_im;
        }
    }
    UNROLLED for (int r = 0; r < TILE; r++) out[r] = (complex_lanes){re[r], im[r]};
}

/* The adjoint of `sum_degrees`, which adds to `alm`. */
INLINE void sum_rings(const Harmonics *table, int tile, const complex_lanes in[TILE], int first,
                      int count, complex_lanes *alm) {
    lanes re[TILE], im[TILE];
    UNROLLED for (int r = 0; r < TILE; r++) re[r] = in[r].re, im[r] = in[r].im;
    for (int degree = first; degree < count; degree += 2) {
        lanes a_re = alm[degree].re, a_im = alm[degree].im;
        prefetch(alm + count + degree, sizeof *alm); /* For the next order. */
        UNROLLED for (int r = 0; r < TILE; r++) {
            a_re += table[degree][tile + r] * re[r];
            a_im += table[degree][tile + r] * im[r];
        }
        alm[degree] = (complex_lanes){a_re, a_im};
    }
}

/* One order on one tile of rings. */
typedef struct {
    const Harmonics *tables[2]; /* for the spins s and −s */
    int tile;                   /* its first ring in the block */
    int first, count;           /* the degrees that matter, from the lowest; `first` is even */
    real mirror_sign;           /* what the lowest degree gains on the mirror image */
    complex_lanes *alm[2];      /* a, or with spin −(E + iB) and the conjugate of −(E − iB) */
    Order *orders;              /* on the tile's first line */
    int64_t line_stride;
} Sums;

static void scalar_to_lines(Sums s) {
    complex_lanes even[TILE], odd[TILE];
    sum_degrees(s.tables[0], s.tile, s.alm[0], s.first, s.count, even);
    sum_degrees(s.tables[0], s.tile, s.alm[0], s.first + 1, s.count, odd);
    for (int r = 0; r < TILE; r++) {
        complex_lanes north = add(even[r], odd[r]), i_south = times_i(subtract(even[r], odd[r]));
        s.orders[r * s.line_stride] =
            (Order){add(north, i_south), conjugate(subtract(north, i_south))};
    }
}

static void scalar_from_lines(Sums s) {
    complex_lanes even[TILE], odd[TILE];
    for (int r = 0; r < TILE; r++) {
        Order order = s.orders[r * s.line_stride];
        complex_lanes north = scaled(add(order.plus, conjugate(order.minus)), 0.5);
        complex_lanes south = scaled(times_i(subtract(conjugate(order.minus), order.plus)), 0.5);
        even[r] = add(north, south);
        odd[r] = subtract(north, south);
    }
    sum_rings(s.tables[0], s.tile, even, s.first, s.count, s.alm[0]);
    sum_rings(s.tables[0], s.tile, odd, s.first + 1, s.count, s.alm[0]);
}

/* Return where a ring's northern or southern line keeps e^{imφ} (side 0) or e^{−imφ} (side 1). */
INLINE complex_lanes *side_of(Sums s, int ring, int south, int side) {
    Order *order = &s.orders[(2 * ring + south) * s.line_stride];
    return side ? &order->minus : &order->plus;
}

/* The mirror image of a harmonic with spin s is one with spin −s. */
static void spin_to_lines(Sums s) {
    for (int side = 0; side < 2; side++)
        for (int south = 0; south < 2; south++) {
            complex_lanes even[TILE], odd[TILE];
            sum_degrees(s.tables[side != south], s.tile, s.alm[side], s.first, s.count, even);
            sum_degrees(s.tables[side != south], s.tile, s.alm[side], s.first + 1, s.count, odd);
            for (int r = 0; r < TILE; r++)
                *side_of(s, r, south, side) =
                    south ? scaled(subtract(even[r], odd[r]), s.mirror_sign) : add(even[r], odd[r]);
        }
}

static void spin_from_lines(Sums s) {
    for (int side = 0; side < 2; side++)
        for (int south = 0; south < 2; south++) {
            complex_lanes even[TILE], odd[TILE];
            for (int r = 0; r < TILE; r++) {
                even[r] = scaled(*side_of(s, r, south, side), south ? s.mirror_sign : 1);
                odd[r] = scaled(even[r], south ? -1 : 1);
            }
            sum_rings(s.tables[side != south], s.tile, even, s.first, s.count, s.alm[side]);
            sum_rings(s.tables[side != south], s.tile, odd, s.first + 1, s.count, s.alm[side]);
        }
}
