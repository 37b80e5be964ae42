// Runs every kernel of one instruction set against scalar references, without Python or torch.
//
//   check LIBRARY      prints the processor's features, as the library finds them
//   check LIBRARY SET  runs the kernels, and prints their names on a line that starts with "called:"
#include "attention_checks.h"
#include "block_checks.h"
#include "convolution_checks.h"
#include "head_checks.h"
#include "layer_checks.h"
#include "packed_checks.h"
#include "product_checks.h"
#include "projection_checks.h"

namespace {

constexpr int kThreads = 3;

int32_t parallel_for(int64_t begin, int64_t end, int64_t, void (*body)(int64_t, int64_t, void*), void* context) {
  std::vector<std::thread> workers;
  const int64_t step = ceil_div(end - begin, kThreads);
  for (int64_t at = begin; at < end; at += step) workers.emplace_back(body, at, std::min(at + step, end), context);
  for (std::thread& worker : workers) worker.join();
  return 0;
}

int32_t thread_count(uint32_t* count) {
  *count = kThreads;
  return 0;
}

}  // namespace

int main(int count, char** arguments) {
  if (count < 2 || !(library = dlopen(arguments[1], RTLD_NOW))) {
    fprintf(stderr, "%s\n", count < 2 ? "usage: check LIBRARY [SET]" : dlerror());
    return 2;
  }
  if (count == 2) {
    puts(reinterpret_cast<const char* (*)()>(dlsym(library, "ta_processor_features"))());
    return 0;
  }
  instruction_set = arguments[2];
  using UseThreads = void (*)(decltype(&parallel_for), decltype(&thread_count));
  reinterpret_cast<UseThreads>(dlsym(library, "ta_use_threads"))(parallel_for, thread_count);

  check_layers();
  check_packed_layers();
  check_projections();
  check_convolutions();
  check_heads();
  check_attentions();
  check_blocks();
  check_products();

  printf("called:");
  for (const std::string& name : kernels_called) printf(" %s", name.c_str());
  printf("\n%s: %d cases right, %d wrong\n", instruction_set.c_str(), passed, failed);
  return failed > 0;
}
