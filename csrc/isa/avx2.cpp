#ifdef __x86_64__
#define TA_ISA avx2
#include "simd/avx2.h"
// The vector layer comes first.
#include "kernels/all.h"
#endif
