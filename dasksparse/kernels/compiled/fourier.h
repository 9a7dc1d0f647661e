/* The sums along a ring: its FFT, and the aliasing of orders onto its frequencies.
 *
 * Two real rings travel as one complex line. A scalar's line is north + i·south, for a ring and its
 * mirror image. A field with spin has the line Q + iU on each of the two.
 */

typedef struct {
    real re, im;
} Root;

/* A northern ring and its mirror image. Its pixels lie at φ = (2j + shifted)·π/length. */
typedef struct {
    int64_t length, shifted;
    int64_t north, south; /* their first pixels */
    int64_t roots;        /* where e^{iπk/length} for k < 2·length starts, among all roots */
    double weight;        /* of each pixel in an analysis */
    double direct_weight; /* of the ring's orders themselves, in the quadrature's error */
} Ring;

/* The coefficients of e^{imφ} and e^{−imφ} on a line. At m = 0 both hold the one coefficient. */
typedef struct {
    complex_lanes plus, minus;
} Order;

/* Add up the orders at the frequencies that the ring cannot tell them from. */
static void fold(const Ring *ring, const Root *roots, const Order *orders, int count,
                 complex_lanes *spectrum) {
    int n = ring->length;
    memset(spectrum, 0, n * sizeof *spectrum);
    spectrum[0] = orders[0].plus;
    for (int m = 1, k = 0, turn = 0; m < count; m++) {
        k = k + 1 == n ? 0 : k + 1;
        turn = turn + 1 == 2 * n ? 0 : turn + ring->shifted;
        int opposite = k ? n - k : 0;
        Root phase = roots[turn];
        spectrum[k] = add(spectrum[k], times(orders[m].plus, phase.re, phase.im));
        spectrum[opposite] = add(spectrum[opposite], times(orders[m].minus, phase.re, -phase.im));
    }
}

/* The adjoint of `fold`, times `weight`. An FFT with the wrong sign leaves a `reversed` spectrum. */
static void unfold(const Ring *ring, const Root *roots, const complex_lanes *spectrum, int reversed,
                   real weight, Order *orders, int count) {
    int n = ring->length;
    for (int m = 0, k = 0, turn = 0; m < count; m++) {
        int opposite = k ? n - k : 0;
        real re = weight * roots[turn].re, im = weight * roots[turn].im;
        orders[m].plus = times(spectrum[reversed ? opposite : k], re, -im);
        orders[m].minus = times(spectrum[reversed ? k : opposite], re, im);
        k = k + 1 == n ? 0 : k + 1;
        turn = turn + 1 == 2 * n ? 0 : turn + ring->shifted;
    }
}

INLINE complex_lanes turned(complex_lanes a, Root root) { return times(a, root.re, root.im); }

INLINE void butterfly_4(complex_lanes a, complex_lanes b, complex_lanes c, complex_lanes d,
                        complex_lanes *out, int stride) {
    complex_lanes even_sum = add(a, c), even_difference = subtract(a, c);
    complex_lanes odd_sum = add(b, d), odd_difference = times_i(subtract(b, d));
    out[0] = add(even_sum, odd_sum);
    out[stride] = add(even_difference, odd_difference);
    out[2 * stride] = subtract(even_sum, odd_sum);
    out[3 * stride] = subtract(even_difference, odd_difference);
}

/* The DFT of an odd number of `terms`, which it overwrites. roots[step] is e^{2πi/radix}. */
INLINE void butterfly_odd(complex_lanes *terms, int radix, const Root *roots, int step,
                          complex_lanes *out, int stride) {
    complex_lanes total = terms[0];
    for (int j = 1; 2 * j < radix; j++) {
        complex_lanes low = terms[j], high = terms[radix - j];
        terms[j] = add(low, high);
        terms[radix - j] = subtract(low, high);
        total = add(total, terms[j]);
    }
    out[0] = total;
    for (int k = 1; 2 * k < radix; k++) {
        complex_lanes cosines = terms[0], sines = {0};
        for (int j = 1, turn = k * step; 2 * j < radix; j++) {
            cosines = add(cosines, scaled(terms[j], roots[turn].re));
            sines = add(sines, scaled(terms[radix - j], roots[turn].im));
            turn += k * step;
            turn -= turn >= radix * step ? radix * step : 0;
        }
        out[k * stride] = add(cosines, times_i(sines));
        out[(radix - k) * stride] = subtract(cosines, times_i(sines));
    }
}

/* Cooley and Tukey's recursion on every `stride`-th entry of `in`. The last radix is 4. */
static void fft_by(const int *radices, int n, const Root *roots, const complex_lanes *in,
                   int stride, complex_lanes *out, complex_lanes *scratch) {
    int radix = radices[0], part = n / radix, step = 2 * stride; /* roots[step] is e^{2πi/n} */
    for (int q = 0; q < radix; q++) {
        const complex_lanes *x = in + q * stride;
        int gap = stride * radix;
        if (part == 4)
            butterfly_4(x[0], x[gap], x[2 * gap], x[3 * gap], out + q * part, 1);
        else
            fft_by(radices + 1, part, roots, x, gap, out + q * part, scratch);
    }
    for (int k = 0; k < part; k++) {
        complex_lanes *x = out + k;
        int turn = k * step;
        if (radix == 4) {
            butterfly_4(x[0], turned(x[part], roots[turn]), turned(x[2 * part], roots[2 * turn]),
                        turned(x[3 * part], roots[3 * turn]), x, part);
        } else if (radix == 2) {
            complex_lanes even = x[0], odd = turned(x[part], roots[turn]);
            x[0] = add(even, odd);
            x[part] = subtract(even, odd);
        } else {
            for (int q = 0; q < radix; q++) scratch[q] = turned(x[q * part], roots[q * turn]);
            butterfly_odd(scratch, radix, roots, part * step, x, part);
        }
    }
}

/* out_j = Σ_k in_k e^{2πijk/n}, for n a multiple of 4. `scratch` holds n/4 entries. */
static void fft(int n, const Root *roots, const complex_lanes *in, complex_lanes *out,
                complex_lanes *scratch) {
    if (n == 4) {
        butterfly_4(in[0], in[1], in[2], in[3], out, 1);
        return;
    }
    int radices[32], count = 0, rest = n;
    if (__builtin_ctz(n) % 2) radices[count++] = 2, rest /= 2;
    for (int prime = 3; rest & (rest - 1); prime += 2)
        while (rest % prime == 0) radices[count++] = prime, rest /= prime;
    for (; rest > 1; rest /= 4) radices[count++] = 4;
    fft_by(radices, n, roots, in, 1, out, scratch);
}
