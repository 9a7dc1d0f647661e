/* Return Σ a_i·b_i, added up in an order that depends on `count` alone. */
static double dot(const double *a, const double *b, int64_t count) {
    enum { PARTS = 16 };
    double parts[PARTS] = {0}, total = 0;
    int64_t i = 0;
    for (; i + PARTS <= count; i += PARTS)
        UNROLLED for (int j = 0; j < PARTS; j++) parts[j] += a[i + j] * b[i + j];
    for (; i < count; i++) total += a[i] * b[i];
    for (int j = 0; j < PARTS; j++) total += parts[j];
    return total;
}
