/* Normal deviates from random words, by Box and Muller's method.
 *
 * A word gives one complex deviate with a variance of ½ in each part. Its top 40 bits give the
 * squared size −log((j + ½)/2⁴⁰), and the other 24 the angle 2π(k + ½)/2²⁴. That defines every
 * simulated sky. The C library's log, sin and cos take one number at a time, so they are series here.
 */

#include "lanes.h"

#if !SINGLE

typedef VECTOR(uint64_t, LANES) words;

/* Return integers below 2⁵² as numbers. Before AVX-512 no instruction does that. */
INLINE lanes as_numbers(words integers) { return (lanes)(integers | 0x4330000000000000) - 0x1p52; }

/* Return log(x/2⁴⁰). With x = 2^e·f and f near 1, log f is 2·artanh((f − 1)/(f + 1)). */
INLINE lanes log_of_share(lanes x) {
    const uint64_t one = 0x3ff0000000000000, root_of_half = 0x3fe6a09e667f3bcd;
    words exponent = ((words)x + (one - root_of_half)) >> 52;
    lanes f = (lanes)((words)x - (exponent << 52) + one);
    lanes s = (f - 1) / (f + 1), series = {0};
    UNROLLED for (int power = 21; power > 0; power -= 2) series = series * (s * s) + 2.0 / power;
    return (as_numbers(exponent) - (1023 + 40)) * 0.6931471805599453 + s * series;
}

/* Return e^{iφ}: Taylor's series around the nearest axis, turned by so many quarters. */
INLINE complex_lanes phase_of(words k) {
    words quarters = (k + (1 << 21)) >> 22;
    lanes angle = (as_numbers(k) + 0.5 - as_numbers(quarters << 22)) * (6.283185307179586 / 0x1p24);
    lanes square = angle * angle, cosine = (lanes){0} + 1, sine = cosine;
    UNROLLED for (int n = 16; n > 0; n -= 2) {
        cosine = 1 - square * (1.0 / (n * (n - 1))) * cosine;
        sine = 1 - square * (1.0 / (n * (n + 1))) * sine;
    }
    words x = (words)cosine, y = (words)(sine * angle), swap = (x ^ y) & -(quarters & 1);
    words negate_re = (quarters + 1) >> 1 << 63, negate_im = quarters >> 1 << 63;
    return (complex_lanes){(lanes)(x ^ swap ^ negate_re), (lanes)(y ^ swap ^ negate_im)};
}

INLINE void vector_of_pairs(const uint64_t *in, double *out) {
    words random;
    memcpy(&random, in, sizeof random);
    lanes size = -log_of_share(as_numbers(random >> 24) + 0.5);
    for (int i = 0; i < LANES; i++) size[i] = __builtin_sqrt(size[i]);
    complex_lanes phase = phase_of(random & 0xffffff);
    lanes re = size * phase.re, im = size * phase.im;
    lanes low = INTERLEAVE(re, im, 0), high = INTERLEAVE(re, im, LANES / 2);
    memcpy(out, &low, sizeof low);
    memcpy(out + LANES, &high, sizeof high);
}

/* Write two deviates for each word. */
void normal_pairs(const uint64_t *in, int64_t count, double *out) {
    int64_t whole = count - count % LANES;
    for (int64_t i = 0; i < whole; i += LANES) vector_of_pairs(in + i, out + 2 * i);
    if (whole == count) return;
    uint64_t last[LANES] = {0};
    double pairs[2 * LANES];
    memcpy(last, in + whole, (count - whole) * sizeof *last);
    vector_of_pairs(last, pairs);
    memcpy(out + 2 * whole, pairs, 2 * (count - whole) * sizeof *pairs);
}

/* Return Σx² in an order that depends on `count` alone. */
static double sum_of_squares(const double *values, int64_t count) {
    double parts[8] = {0}, total = 0;
    int64_t i = 0;
    for (; i + 8 <= count; i += 8)
        for (int j = 0; j < 8; j++) parts[j] += values[i + j] * values[i + j];
    for (; i < count; i++) total += values[i] * values[i];
    for (int j = 0; j < 8; j++) total += parts[j];
    return total;
}

/* Write the ℓ + 1 coefficients of a degree, in a uniform direction and with this norm. */
static void random_degree(const uint64_t *in, int64_t ell, double norm, double *row) {
    normal_pairs(in, ell + 1, row);
    row[1] = 0;
    double factor = norm / __builtin_sqrt(sum_of_squares(row, 2 * (ell + 1)));
    row[0] *= factor;
    factor *= 0.7071067811865476; /* Each m > 0 stands for −m too. */
    for (int64_t i = 2; i < 2 * (ell + 1); i++) row[i] *= factor;
}

/* Write `count` degrees from `first` on into rows of `width` complex numbers, for several skies.
 * `strides` are the bytes from sky to sky in the three arrays. A row of norm 0 is left as it is.
 */
void random_degrees(const char *all_words, const char *all_norms, char *all_rows,
                    const int64_t strides[3], int64_t first, int64_t skies, int64_t count,
                    int64_t width) {
    for (int64_t sky = 0; sky < skies; sky++) {
        const uint64_t *in = (const uint64_t *)(all_words + sky * strides[0]);
        const double *norms = (const double *)(all_norms + sky * strides[1]);
        double *rows = (double *)(all_rows + sky * strides[2]);
        for (int64_t i = 0; i < count; in += first + i + 1, i++)
            if (norms[i]) random_degree(in, first + i, norms[i], rows + 2 * width * i);
    }
}

#endif
