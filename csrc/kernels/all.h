// Every kernel. Each file in isa/ includes its vector layer and then this.
#pragma once
#include "simd/common.h"
#include "simd/tile.h"
#include "simd/values.h"
// The kernels build on the three above.
#include "kernels/linear/channels.h"
#include "kernels/linear/convolution.h"
#include "kernels/linear/likeliest.h"
#include "kernels/linear/linear.h"
#include "kernels/linear/peak.h"
#include "kernels/linear/round_feedback.h"
#include "kernels/linear/round_packed.h"
#include "kernels/linear/round_weight.h"
#include "kernels/matrix/cycle_product.h"
#include "kernels/matrix/outside_product.h"
#include "kernels/matrix/sparse_product.h"
#include "kernels/matrix/strided_copy.h"
#include "kernels/matrix/strongest_pairs.h"
#include "kernels/matrix/thin_product.h"
#include "kernels/transformer/attention.h"
#include "kernels/transformer/steps.h"
// This names the structs of all the others.
#include "kernels/struct_sizes.h"
