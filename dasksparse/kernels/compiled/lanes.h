/* Skies side by side in the lanes of a vector register.
 *
 * A value of the type `lanes` is one number for each sky of a group. Arithmetic on it reads like
 * that of one sky, and no sky's digits depend on its neighbours.
 */

#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#if SINGLE
typedef float real;
typedef int32_t lane_index;
#define LANES (VECTOR_BYTES / 4)
#else
typedef double real;
typedef int64_t lane_index;
#define LANES (VECTOR_BYTES / 8)
#endif

#define VECTOR(type, count) type __attribute__((vector_size(sizeof(type) * (count))))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

typedef VECTOR(real, LANES) lanes;
typedef struct {
    lanes re, im;
} complex_lanes;

/* Have these bytes in the cache soon. The processor foresees neither many streams nor short ones. */
INLINE void prefetch(const void *start, int bytes) {
    for (int line = 0; line < bytes; line += 64)
        __builtin_prefetch((const char *)start + line, 0, 2);
}

INLINE complex_lanes add(complex_lanes a, complex_lanes b) {
    return (complex_lanes){a.re + b.re, a.im + b.im};
}

INLINE complex_lanes subtract(complex_lanes a, complex_lanes b) {
    return (complex_lanes){a.re - b.re, a.im - b.im};
}

INLINE complex_lanes scaled(complex_lanes a, real factor) {
    return (complex_lanes){a.re * factor, a.im * factor};
}

/* Return a times the complex number re + i·im. */
INLINE complex_lanes times(complex_lanes a, real re, real im) {
    return (complex_lanes){a.re * re - a.im * im, a.re * im + a.im * re};
}

INLINE complex_lanes times_i(complex_lanes a) { return (complex_lanes){-a.im, a.re}; }

INLINE complex_lanes conjugate(complex_lanes a) { return (complex_lanes){a.re, -a.im}; }

/* The lanes that interleave two vectors, from lane i of both on. */
#define ZIP_2(i) i, i + LANES
#define ZIP_4(i) ZIP_2(i), ZIP_2(i + 1)
#define ZIP_8(i) ZIP_4(i), ZIP_4(i + 2)
#define ZIP_16(i) ZIP_8(i), ZIP_8(i + 4)
#if LANES == 16
#define ZIP ZIP_16
#elif LANES == 8
#define ZIP ZIP_8
#elif LANES == 4
#define ZIP ZIP_4
#else
#define ZIP ZIP_2
#endif

#ifdef __clang__
#define INTERLEAVE(a, b, first) __builtin_shufflevector(a, b, ZIP(first))
#else
#define INTERLEAVE(a, b, first) __builtin_shuffle(a, b, (VECTOR(lane_index, LANES)){ZIP(first)})
#endif

/* Transpose a square of numbers, by as many perfect shuffles as LANES has factors of 2. */
INLINE void transpose(lanes square[LANES]) {
    UNROLLED for (int round = 0; round < __builtin_ctz(LANES); round++) {
        lanes next[LANES];
        UNROLLED for (int i = 0; i < LANES / 2; i++) {
            next[2 * i] = INTERLEAVE(square[i], square[i + LANES / 2], 0);
            next[2 * i + 1] = INTERLEAVE(square[i], square[i + LANES / 2], LANES / 2);
        }
        UNROLLED for (int i = 0; i < LANES; i++) square[i] = next[i];
    }
}
