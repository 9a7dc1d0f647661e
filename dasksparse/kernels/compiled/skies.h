/* Moving numbers between NumPy's arrays and lanes. */

/* Skies of one or two components, each a run of floats or doubles anywhere in memory. */
typedef struct {
    char **starts;   /* (sky, 2) */
    double *offsets; /* for each sky: taken off what is read, and added to what is written */
    int64_t count, item_bytes;
    int64_t stride; /* in bytes, from one number of a sky to its next */
} Skies;

#define BYTES_AHEAD 256

typedef VECTOR(double, LANES) doubles;
typedef VECTOR(float, LANES) floats;

/* Return the skies from `first` on, as many as there are lanes. */
static Skies group_of(Skies all, int64_t first) {
    all.starts += 2 * first;
    all.offsets += first;
    all.count = MIN(all.count - first, LANES);
    return all;
}

/* Some consecutive numbers of one component of a group. Lanes without a sky repeat the last one. */
typedef struct {
    char *at[LANES];
    double offsets[LANES];
    int is_float;
    int along_numbers; /* whether each sky has a vector's worth of adjacent numbers */
    int along_skies;   /* whether the same number of all the skies is adjacent */
} Run;

INLINE Run run_of(Skies group, int component, int64_t first, int length) {
    Run run;
    run.is_float = group.item_bytes == sizeof(float);
    run.along_numbers = group.stride == group.item_bytes && length >= LANES;
    run.along_skies = 1;
    for (int lane = 0; lane < LANES; lane++) {
        int sky = MIN(lane, group.count - 1);
        run.at[lane] = group.starts[2 * sky + component] + first * group.stride;
        run.offsets[lane] = group.offsets[sky];
        run.along_skies &= run.at[lane] == run.at[0] + lane * group.item_bytes;
    }
    return run;
}

/* Return LANES adjacent numbers less their offsets, which are taken off before any rounding. */
INLINE lanes read_vector(const char *at, int is_float, const doubles *offsets) {
    doubles wide;
    if (is_float) {
        floats narrow;
        memcpy(&narrow, at, sizeof narrow);
        wide = __builtin_convertvector(narrow, doubles);
    } else {
        memcpy(&wide, at, sizeof wide);
    }
    return __builtin_convertvector(wide - *offsets, lanes);
}

INLINE void write_vector(char *at, int is_float, const doubles *offsets, lanes values) {
    doubles wide = __builtin_convertvector(values, doubles) + *offsets;
    if (is_float) {
        floats narrow = __builtin_convertvector(wide, floats);
        memcpy(at, &narrow, sizeof narrow);
    } else {
        memcpy(at, &wide, sizeof wide);
    }
}

/* Read `length` numbers of a group, from `first` on, into every `step`-th entry of `out`. */
static void read_lanes(Skies group, int component, int64_t first, int length, lanes *out, int step) {
    Run run = run_of(group, component, first, length);
    if (run.along_numbers) {
        for (int next = 0; next < length; next += LANES) {
            int i = MIN(next, length - LANES); /* The last square overlaps the one before. */
            lanes square[LANES];
            UNROLLED for (int lane = 0; lane < LANES; lane++) {
                doubles offsets = (doubles){0} + run.offsets[lane];
                prefetch(run.at[lane] + i * group.stride + BYTES_AHEAD, sizeof(doubles));
                square[lane] = read_vector(run.at[lane] + i * group.stride, run.is_float, &offsets);
            }
            transpose(square);
            UNROLLED for (int j = 0; j < LANES; j++) out[(i + j) * step] = square[j];
        }
    } else if (run.along_skies) {
        doubles offsets;
        memcpy(&offsets, run.offsets, sizeof offsets);
        for (int i = 0; i < length; i++)
            out[i * step] = read_vector(run.at[0] + i * group.stride, run.is_float, &offsets);
    } else {
        for (int i = 0; i < length; i++)
            for (int lane = 0; lane < LANES; lane++) {
                const char *at = run.at[lane] + i * group.stride;
                double value = run.is_float ? *(const float *)at : *(const double *)at;
                out[i * step][lane] = value - run.offsets[lane];
            }
    }
}

/* The reverse of `read_lanes`. Lanes without a sky hold the last one, and write it again. */
static void write_lanes(Skies group, int component, int64_t first, int length, const lanes *in,
                        int step) {
    Run run = run_of(group, component, first, length);
    if (run.along_numbers) {
        for (int next = 0; next < length; next += LANES) {
            int i = MIN(next, length - LANES);
            lanes square[LANES];
            UNROLLED for (int j = 0; j < LANES; j++) square[j] = in[(i + j) * step];
            transpose(square);
            UNROLLED for (int lane = 0; lane < LANES; lane++) {
                doubles offsets = (doubles){0} + run.offsets[lane];
                prefetch(run.at[lane] + i * group.stride + BYTES_AHEAD, sizeof(doubles));
                write_vector(run.at[lane] + i * group.stride, run.is_float, &offsets, square[lane]);
            }
        }
    } else if (run.along_skies) {
        doubles offsets;
        memcpy(&offsets, run.offsets, sizeof offsets);
        for (int i = 0; i < length; i++)
            write_vector(run.at[0] + i * group.stride, run.is_float, &offsets, in[i * step]);
    } else {
        for (int i = 0; i < length; i++)
            for (int lane = 0; lane < group.count; lane++) {
                char *at = run.at[lane] + i * group.stride;
                double value = in[i * step][lane] + run.offsets[lane];
                if (run.is_float)
                    *(float *)at = value;
                else
                    *(double *)at = value;
            }
    }
}
