// What every instruction set shares: threads, scratch memory and the export macro.
// runtime.cpp is compiled for the baseline processor. The kernels use no standard-library templates,
// because the linker could keep an AVX-512 copy of one and hand it to the AVX2 build.
#pragma once
#include <stddef.h>
#include <stdint.h>

#ifdef _WIN32
#define TA_API extern "C" __declspec(dllexport)
#else
#define TA_API extern "C" __attribute__((visibility("default")))
#endif

namespace ta {

// What an exported kernel returns.
enum Status : int { kOk = 0, kOutOfMemory = 1 };

// A thread owns one buffer for each use. All but the worker's are read by other threads during a parallel region.
enum class Scratch { kWorker, kCaller, kJobs, kScores, kUses };

// 64-byte aligned and uninitialised; valid until this thread asks for the same use again. Null on failure.
void* scratch(Scratch use, size_t bytes);

int64_t thread_count();

// Runs task(index, worker_scratch, context) for each index below count, on torch's threads.
using Task = void (*)(int64_t index, void* worker_scratch, const void* context);
Status run_tasks(int64_t count, size_t scratch_bytes, Task task, const void* context);

// Runs lead(context) on one of torch's threads. The others wait beside it for the tasks that it runs, so that many
// short steps cost one parallel region.
Status run_as_team(Status (*lead)(const void* context), const void* context);

// Names memory that the team will soon read. A member with no task fetches it, which keeps memory busy in serial steps.
void fetch_when_idle(const void* start, int64_t bytes);

}  // namespace ta
