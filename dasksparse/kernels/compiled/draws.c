/* The random numbers of skies and of pixel noise. random_fields/draws.py calls this.
 *
 * The words are those of NumPy's PCG64DXSM (O'Neill's generator), made here as they are used.
 */

#include "lanes.h"

#if !SINGLE
#include "dot.h"
#include "normals.h"

typedef unsigned __int128 uint128;
typedef struct {
    uint128 state, increment;
} Stream;

#define MULTIPLIER 0xda942042e4dd58b5
/* The distance between two realizations in a stream: that of NumPy's `jumped`. */
#define JUMP ((uint128)0x9e3779b97f4a7c15 << 64 | 0xf39cc0605cedc835)
/* The words that are made at a time. */
#define RUN 128

INLINE uint64_t next_word(Stream *stream) {
    uint64_t high = stream->state >> 64, low = stream->state | 1;
    stream->state = stream->state * MULTIPLIER + stream->increment;
    high = (high ^ high >> 32) * MULTIPLIER;
    return (high ^ high >> 48) * low;
}

/* Skip `distance` words, by squaring the step for each of its bits. */
static void advance(Stream *stream, uint128 distance) {
    for (uint128 factor = MULTIPLIER, term = stream->increment; distance; distance >>= 1) {
        if (distance & 1) stream->state = stream->state * factor + term;
        term *= factor + 1;
        factor *= factor;
    }
}

/* Return a stream at a word of a realization. `origin` is its state and its increment. */
static Stream stream_at(const char *origin, int64_t realization, int64_t word) {
    Stream stream;
    memcpy(&stream, origin, sizeof stream);
    advance(&stream, realization * JUMP + word);
    return stream;
}

/* Write two deviates for each of the next `count` words. */
static void next_pairs(Stream *shared, int64_t count, double *out) {
    Stream stream = *shared;
    uint64_t run[RUN] = {0};
    for (int64_t done = 0; done < count; done += RUN, out += 2 * RUN) {
        int length = MIN(RUN, count - done), whole = length - length % LANES;
        for (int i = 0; i < length; i++) run[i] = next_word(&stream);
        for (int i = 0; i < whole; i += LANES) write_pairs(run + i, out + 2 * i);
        if (whole < length) {
            double last[2 * LANES];
            write_pairs(run + whole, last);
            memcpy(out + 2 * whole, last, 2 * (length - whole) * sizeof *last);
        }
    }
    *shared = stream;
}

/* Write (realization, 2·count) deviates of variance ½, from the word `first` of each on. */
void normal_pairs(const char *origin, const int64_t *realizations, int64_t skies, int64_t first,
                  int64_t count, double *out) {
    for (int64_t sky = 0; sky < skies; sky++) {
        Stream stream = stream_at(origin, realizations[sky], first);
        next_pairs(&stream, count, out + 2 * count * sky);
    }
}

/* Write maps + σ·noise for `count` pixels from `first` on. Two pixels share a word.
 * σ is `sigma_step` numbers apart from pixel to pixel, which is 0 for even noise.
 */
void add_noise(const char *origin, int64_t realization, int64_t first, int64_t count,
               const double *maps, const double *sigma, int64_t sigma_step, double *restrict out) {
    Stream stream = stream_at(origin, realization, first / 2);
    double noise[2 * RUN];
    for (int64_t start = -(first % 2); start < count; start += 2 * RUN) {
        next_pairs(&stream, RUN, noise);
        for (int64_t i = MAX(start, 0); i < MIN(start + 2 * RUN, count); i++)
            out[i] = maps[i] + sigma[i * sigma_step] * (1.4142135623730951 * noise[i - start]);
    }
}

/* Add one random direction for each degree, with a size of its own in each of several fields.
 *
 * sizes is (sky, field, degree), for the degrees from `first` on. alm is (sky, field, degree, m),
 * and reaches the diagonal. A degree takes ℓ + 1 words, unless all its sizes are 0. `scratch` holds
 * a row of alm.
 */
void add_directions(const char *origin, const int64_t *realizations, int64_t skies, int64_t fields,
                    int64_t first, int64_t degrees, const double *sizes, double *alm,
                    double *restrict scratch) {
    int64_t width = 2 * (first + degrees);
    for (int64_t sky = 0; sky < skies; sky++) {
        Stream stream = stream_at(origin, realizations[sky], 0);
        for (int64_t ell = first, position = 0; ell < first + degrees; ell++) {
            double norm = 0;
            for (int64_t field = 0; field < fields; field++) {
                int64_t row = (sky * fields + field) * degrees + ell - first;
                if (!sizes[row]) continue;
                if (!norm) {
                    advance(&stream, ell * (ell + 1) / 2 - position);
                    next_pairs(&stream, ell + 1, scratch);
                    position = (ell + 1) * (ell + 2) / 2;
                    scratch[1] = 0;
                    norm = __builtin_sqrt(dot(scratch, scratch, 2 * (ell + 1)));
                }
                double factor = sizes[row] / norm, *out = alm + row * width;
                out[0] += factor * scratch[0];
                factor *= 0.7071067811865476; /* Each m > 0 stands for −m too. */
                for (int64_t i = 2; i < 2 * (ell + 1); i++) out[i] += factor * scratch[i];
            }
        }
    }
}
#endif
