/* What this processor can do. */

#ifdef __x86_64__
#include <cpuid.h>

/* Return the place in build.INSTRUCTIONS of the best set that it and the operating system have. */
int instruction_level(void) {
    unsigned a, b, c, d, saved;
    const unsigned avx = bit_OSXSAVE | bit_AVX | bit_FMA;
    const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & avx) != avx) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0)); /* The registers that the system saves. */
    if ((saved & 0x06) != 0x06 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
        return 0;
    return (saved & 0xe0) == 0xe0 && (b & avx512) == avx512 ? 2 : 1;
}
#else
int instruction_level(void) { return 0; }
#endif
