#ifdef __x86_64__
#define TA_ISA avx512
#include "simd/avx512.h"
// The vector layer comes first.
#include "kernels/all.h"
#endif
