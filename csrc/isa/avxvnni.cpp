#ifdef __x86_64__
#define TA_ISA avxvnni
#include "simd/avxvnni.h"
// The vector layer comes first.
#include "kernels/all.h"
#endif
