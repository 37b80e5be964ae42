#include "runtime.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <mutex>
#include <thread>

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

// Where threads wait for a condition on sequentially consistent atomics. Whoever makes it hold calls wake().
class alignas(64) Waiting {
 public:
  // Spins, then gives way to a thread that may need this core, and then sleeps, which spends no processor quota.
  template <class Condition>
  void until(const Condition& holds) {
    constexpr int kSpins = 2000;
    constexpr std::chrono::milliseconds kAwake(1);  // longer than the gaps in a decoding step, and than waking takes
    for (int spins = 0; spins < kSpins; ++spins) {
      if (holds()) return;
#if defined(__x86_64__)
      __builtin_ia32_pause();
#endif
    }
    for (const auto start = std::chrono::steady_clock::now(); std::chrono::steady_clock::now() - start < kAwake;) {
      if (holds()) return;
      std::this_thread::yield();
    }
    std::unique_lock<std::mutex> lock(mutex_);
    ++sleepers_;
    while (!holds()) changed_.wait(lock);
    --sleepers_;
  }

  void wake() {
    if (sleepers_ == 0) return;
    mutex_.lock();  // a counted thread holds it from its last look at the condition until it is asleep
    mutex_.unlock();
    changed_.notify_all();
  }

 private:
  std::atomic<int> sleepers_{0};
  std::mutex mutex_;
  std::condition_variable changed_;
};

// The leader waits only for tasks that were claimed, so it needs no other thread to turn up.
struct Team {
  ta::Status (*lead)(const void*);
  const void* lead_context;
  int64_t size;
  ta::Status status = ta::kOk;
  std::atomic<bool> has_leader{false};

  // The current step. It is read only under a claim, and changes only when no claim is open.
  alignas(64) std::atomic<int64_t> unclaimed{0};
  int64_t count = 0;
  size_t scratch_bytes = 0;
  ta::Task task = nullptr;
  const void* context = nullptr;
  std::atomic<bool> dismissed{false}, failed{false};
  alignas(64) std::atomic<int64_t> finished{0};
  // Only ever prefetched, so a start that is read with another's length does no harm.
  alignas(64) std::atomic<uintptr_t> upcoming{0};
  std::atomic<int64_t> upcoming_bytes{0};
  Waiting leader{}, members{};

  void work() {
    for (int64_t left = unclaimed.load(); left > 0; left = unclaimed.load()) {
      if (!unclaimed.compare_exchange_weak(left, left - 1)) continue;
      if (void* memory = ta::scratch(ta::Scratch::kWorker, scratch_bytes)) {
        task(count - left, memory, context);
      } else {
        failed = true;
      }
      ++finished;
      leader.wake();
    }
  }

  ta::Status run(const Queue& step) {
    count = step.count, scratch_bytes = step.scratch_bytes, task = step.task, context = step.context;
    const int64_t goal = finished + count;
    unclaimed = count;
    members.wake();
    work();
    leader.until([&] { return finished == goal; });
    return failed ? ta::kOutOfMemory : ta::kOk;
  }
};

// Fetches the upcoming memory a little at a time, evenly from the places where the threads will start to read.
class Fetcher {
 public:
  bool step(const Team& team) {
    constexpr int64_t kPlaces = 8, kStepBytes = 128, kMostBytes = 48 << 10;
    if (const uintptr_t start = team.upcoming; start != start_) start_ = start, done_ = 0;
    const int64_t part = team.upcoming_bytes / kPlaces;
    if (done_ >= part || done_ >= kMostBytes) return false;
    for (const int64_t end = done_ + kStepBytes; done_ < end; done_ += 64) {
      for (int64_t place = 0; place < kPlaces; ++place) {
        __builtin_prefetch(reinterpret_cast<const void*>(start_ + place * part + done_), 0, 2);
      }
    }
    return true;
  }

 private:
  uintptr_t start_ = 0;
  int64_t done_ = 0;
};

thread_local Team* led_team = nullptr;

void join(int64_t, int64_t, void* shared) {
  Team& team = *static_cast<Team*>(shared);
  if (!team.has_leader.exchange(true)) {
    led_team = &team;
    team.status = team.lead(team.lead_context);
    led_team = nullptr;
    team.dismissed = true;
    team.members.wake();
  }
  for (Fetcher fetcher; !team.dismissed;) {
    team.members.until([&] { return team.unclaimed > 0 || team.dismissed || fetcher.step(team); });
    team.work();
  }
}

}  // namespace

void* ta::scratch(Scratch use, size_t bytes) {
  thread_local Buffer buffers[static_cast<int>(Scratch::kUses)];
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
  if (led_team) return led_team->size;
  uint32_t count = 1;
  if (torch_thread_count) torch_thread_count(&count);
  return count;
}

ta::Status ta::run_tasks(int64_t count, size_t scratch_bytes, Task task, const void* context) {
  Queue queue{count, scratch_bytes, task, context};
  if (count > 1 && led_team) return led_team->run(queue);
  if (count > 1 && torch_parallel_for) torch_parallel_for(0, count, 1, drain, &queue);
  if (queue.next < count) drain(0, 0, &queue);
  return queue.next < count ? kOutOfMemory : kOk;
}

ta::Status ta::run_as_team(Status (*lead)(const void*), const void* context) {
  Team team{lead, context, thread_count()};
  if (team.size > 1) torch_parallel_for(0, team.size, 1, join, &team);
  return team.has_leader ? team.status : lead(context);
}

void ta::fetch_when_idle(const void* start, int64_t bytes) {
  if (!led_team) return;
  led_team->upcoming_bytes.store(bytes, std::memory_order_relaxed);
  led_team->upcoming.store(reinterpret_cast<uintptr_t>(start), std::memory_order_relaxed);
}

// See _INTERFACE in torchapprox/ops/runtime/library.py.
TA_API void ta_interface_5() {}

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
