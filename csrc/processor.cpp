// Which of the features that matter to the kernels this processor and its operating system support.
#include <string>

#include "runtime.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#elif defined(__aarch64__) && defined(__APPLE__)
#include <sys/sysctl.h>
#endif

namespace {

std::string find_features() {
  std::string names;
  [[maybe_unused]] const auto note = [&](const char* name, bool present) {
    if (present) names.append(name).append(" ");
  };
#if defined(__x86_64__)
  struct Leaf {
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    Leaf(unsigned leaf, unsigned subleaf) { __get_cpuid_count(leaf, subleaf, &eax, &ebx, &ecx, &edx); }
  };
  const auto bit = [](unsigned word, int index) { return (word >> index & 1) != 0; };
  const Leaf basic(1, 0), extended(7, 0), later(7, 1);
  // An instruction is usable only where the system saves its registers.
  unsigned saved = 0;
  if (bit(basic.ecx, 27)) asm("xgetbv" : "=a"(saved) : "c"(0) : "edx");
  const bool ymm = (saved & 0x6) == 0x6, zmm = (saved & 0xe6) == 0xe6, tiles = (saved & 0x60000) == 0x60000;
  note("fma", ymm && bit(basic.ecx, 12));
  note("f16c", ymm && bit(basic.ecx, 29));
  note("avx2", ymm && bit(extended.ebx, 5));
  note("avx_vnni", ymm && extended.eax >= 1 && bit(later.eax, 4));
  note("avx512f", zmm && bit(extended.ebx, 16));
  note("avx512dq", zmm && bit(extended.ebx, 17));
  note("avx512bw", zmm && bit(extended.ebx, 30));
  note("avx512vl", zmm && bit(extended.ebx, 31));
  note("avx512_vnni", zmm && bit(extended.ecx, 11));
  note("amx_int8", tiles && bit(extended.edx, 25));
#elif defined(__aarch64__) && defined(__linux__)
  note("dotprod", getauxval(AT_HWCAP) & HWCAP_ASIMDDP);
#elif defined(__aarch64__) && defined(__APPLE__)
  int present = 0;
  size_t size = sizeof present;
  note("dotprod", sysctlbyname("hw.optional.arm.FEAT_DotProd", &present, &size, nullptr, 0) == 0 && present);
#endif
  return names;
}

}  // namespace

// Names, separated by spaces.
TA_API const char* ta_processor_features() {
  static const std::string names = find_features();
  return names.c_str();
}
