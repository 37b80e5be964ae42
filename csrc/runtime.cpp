#include "runtime.h"

#include <atomic>
#include <cstdlib>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace {

// The signatures of torch_parallel_for and torch_get_num_threads in torch's stable C interface.
using ParallelFor = int32_t (*)(int64_t, int64_t, int64_t, void (*)(int64_t, int64_t, void*), void*);
using GetThreadCount = int32_t (*)(uint32_t*);
ParallelFor torch_parallel_for = nullptr;
GetThreadCount torch_thread_count = nullptr;

struct Buffer {
  void* memory = nullptr;
  size_t bytes = 0;
  ~Buffer() { std::free(memory); }
};

struct Queue {
  int64_t count;
  size_t scratch_bytes;
  ta::Task task;
  const void* context;
  std::atomic<int64_t> next{0};
};

// Workers pull tasks instead of taking torch's even ranges, so a slow core holds nobody up.
void drain(int64_t, int64_t, void* shared) {
  Queue& queue = *static_cast<Queue*>(shared);
  void* memory = ta::scratch(ta::Scratch::kWorker, queue.scratch_bytes);
  if (!memory) return;
  for (int64_t index; (index = queue.next.fetch_add(1)) < queue.count;) queue.task(index, memory, queue.context);
}

}  // namespace

void* ta::scratch(Scratch use, size_t bytes) {
  thread_local Buffer buffers[2];
  Buffer& buffer = buffers[static_cast<int>(use)];
  if (buffer.bytes < bytes + 64) {
    std::free(buffer.memory);
    buffer.memory = std::malloc(bytes + 64);
    buffer.bytes = buffer.memory ? bytes + 64 : 0;
    if (!buffer.memory) return nullptr;
  }
  char* start = static_cast<char*>(buffer.memory);
  return start + (-reinterpret_cast<uintptr_t>(start) & 63);
}

int64_t ta::thread_count() {
  uint32_t count = 1;
  if (torch_thread_count) torch_thread_count(&count);
  return count;
}

ta::Status ta::run_tasks(int64_t count, size_t scratch_bytes, Task task, const void* context) {
  Queue queue{count, scratch_bytes, task, context};
  if (count > 1 && torch_parallel_for) torch_parallel_for(0, count, 1, drain, &queue);
  if (queue.next < count) drain(0, 0, &queue);
  return queue.next < count ? kOutOfMemory : kOk;
}

TA_API void ta_use_threads(ParallelFor parallel_for, GetThreadCount thread_count) {
  torch_parallel_for = parallel_for;
  torch_thread_count = thread_count;
}

// Asks for huge pages under a fresh allocation. One fault then maps 2 MiB instead of 4 KiB.
TA_API void ta_advise_huge_pages([[maybe_unused]] char* start, [[maybe_unused]] int64_t bytes) {
#if defined(__linux__) && defined(MADV_HUGEPAGE)
  constexpr int64_t kHugePage = 2 << 20;
  const int64_t skipped = -reinterpret_cast<uintptr_t>(start) & (kHugePage - 1);
  const int64_t whole = (bytes - skipped) / kHugePage * kHugePage;
  if (whole > 0) madvise(start + skipped, whole, MADV_HUGEPAGE);
#endif
}
