/* Normal deviates from random words, by Box and Muller's method.
 *
 * A word gives one complex deviate with a variance of ½ in each part. Its top 40 bits give the
 * squared size −log((j + ½)/2⁴⁰), and the other 24 the angle 2π(k + ½)/2²⁴. That defines every
 * simulated sky. The C library's log, sin and cos take one number at a time, so here they are
 * series.
 */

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

/* Write two deviates for each of LANES words. */
INLINE void write_pairs(const uint64_t *in, double *out) {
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
