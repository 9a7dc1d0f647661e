/* Sums over the orders of each degree, which read only what lies below the diagonal. */

#include "lanes.h"

#if !SINGLE
#include "dot.h"

/* For each of `rows` pairs of rows, write the dot product of their first `lengths` numbers. */
void row_products(const double **first, const double **second, const int64_t *lengths, int64_t rows,
                  double *out) {
    for (int64_t i = 0; i < rows; i++) out[i] = dot(first[i], second[i], lengths[i]);
}
#endif
