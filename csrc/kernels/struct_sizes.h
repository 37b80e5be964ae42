// Lets tests check that their copy of a struct, or Python's, has the size that the library gives it.
#pragma once

// `size` becomes 0 for an unknown name.
TA_KERNEL(struct_size)(const char* name, int64_t* size) {
#define TA_SIZE(type) !strcmp(name, #type) ? sizeof(type):
  *size = TA_SIZE(Values) TA_SIZE(Strided) TA_SIZE(Layer) TA_SIZE(Projection) TA_SIZE(Refinement) TA_SIZE(Attention)
      TA_SIZE(Norm) TA_SIZE(Sublayer) TA_SIZE(Expert) TA_SIZE(Adapter) TA_SIZE(Sequence) TA_SIZE(Batch) TA_SIZE(Step)
          TA_SIZE(Stream) TA_SIZE(Convolution) 0;
#undef TA_SIZE
  return ta::kOk;
}
