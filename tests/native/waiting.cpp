// A team's threads sleep through a long wait, and wake for what follows it. A lost wake-up hangs.
#include <cstdio>
#include <ctime>
#include <vector>

#include "runtime.cpp"

namespace {

constexpr int kThreads = 3;
constexpr std::chrono::milliseconds kLongWait(300);

int32_t parallel_for(int64_t begin, int64_t end, int64_t, void (*body)(int64_t, int64_t, void*), void* context) {
  std::vector<std::thread> workers;
  for (int64_t at = begin; at < end; ++at) workers.emplace_back(body, at, at + 1, context);
  for (std::thread& worker : workers) worker.join();
  return 0;
}

int32_t thread_count(uint32_t* count) {
  *count = kThreads;
  return 0;
}

// One task for each thread. None ends until all have begun, and the members' then last for `delay`.
void meet(std::chrono::microseconds delay) {
  static std::atomic<int> begun;
  begun = 0;
  const ta::Task task = [](int64_t, void*, const void* context) {
    for (++begun; begun < kThreads;) std::this_thread::sleep_for(std::chrono::microseconds(50));
    if (!led_team) std::this_thread::sleep_for(*static_cast<const std::chrono::microseconds*>(context));
  };
  ta::run_tasks(kThreads, 0, task, &delay);
}

ta::Status members_wait(const void*) {
  std::this_thread::sleep_for(kLongWait / 2);
  meet({});
  std::this_thread::sleep_for(kLongWait / 2);
  return ta::kOk;
}

ta::Status leader_waits(const void*) {
  meet(kLongWait);
  return ta::kOk;
}

// Waits that end about when a thread falls asleep.
ta::Status near_misses(const void*) {
  for (std::chrono::microseconds delay(800); delay.count() < 1300; delay += std::chrono::microseconds(5)) {
    meet(delay);
    std::this_thread::sleep_for(delay);
  }
  return ta::kOk;
}

bool sleeps(const char* who, ta::Status (*lead)(const void*)) {
  const std::clock_t start = std::clock();
  ta::run_as_team(lead, nullptr);
  const double spent = 1000.0 * (std::clock() - start) / CLOCKS_PER_SEC;
  printf("%s: %.1f ms of processor time in a wait of %d ms\n", who, spent, static_cast<int>(kLongWait.count()));
  return spent < kLongWait.count() / 4;
}

}  // namespace

int main() {
  ta_use_threads(parallel_for, thread_count);
  const bool members = sleeps("members", members_wait), leader = sleeps("leader", leader_waits);
  ta::run_as_team(near_misses, nullptr);
  return !(members && leader);
}
