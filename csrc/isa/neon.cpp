#ifdef __aarch64__
#define TA_ISA neon
#include "simd/neon.h"
// The vector layer comes first.
#include "kernels/all.h"
#endif
