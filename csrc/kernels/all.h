// Every kernel. Each file in isa/ includes its vector layer and then this.
#pragma once
#include "simd/common.h"
#include "simd/tile.h"
#include "simd/values.h"
// The kernels build on the three above.
#include "kernels/cycle_product.h"
#include "kernels/attention.h"
#include "kernels/block.h"
#include "kernels/likeliest.h"
#include "kernels/linear.h"
#include "kernels/outside_product.h"
#include "kernels/peak.h"
#include "kernels/round_weight.h"
#include "kernels/sparse_product.h"
#include "kernels/strided_copy.h"
#include "kernels/strongest_pairs.h"
#include "kernels/thin_product.h"
