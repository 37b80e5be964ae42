// The CUDA operators as a library for the processor, with the same entry points as csrc/cuda/device.cu.
// Each thread of a block is a fibre that runs until its next barrier. Even blocks run their threads upwards and odd
// ones downwards, so that a missing barrier gives a wrong result.
#include <math.h>
#include <stdint.h>
#include <ucontext.h>

#include <functional>
#include <vector>

#define TA_DEVICE inline

namespace {

constexpr int kThreads = 256;
constexpr int64_t kMostSharedBytes = 48 << 10;  // what every GPU grants a block unasked

struct Fibre {
  ucontext_t context;
  bool finished;
  char stack[32 << 10];
};

ucontext_t scheduler;
Fibre fibres[kThreads];
std::function<void(int)> run_thread;

struct Thread {
  int64_t block;
  int index;
  float* shared;

  void wait_for_block() const { swapcontext(&fibres[index].context, &scheduler); }
};

void start(int index) {
  run_thread(index);
  fibres[index].finished = true;
}

void reset(int index) {
  Fibre& fibre = fibres[index];
  fibre.finished = false;
  getcontext(&fibre.context);
  fibre.context.uc_stack = {fibre.stack, 0, sizeof fibre.stack};
  fibre.context.uc_link = &scheduler;
  makecontext(&fibre.context, reinterpret_cast<void (*)()>(start), 1, index);
}

// Runs every thread to its next barrier or its end, and returns how many ended.
int advance(bool downwards) {
  int finished = 0;
  for (int turn = 0; turn < kThreads; ++turn) {
    Fibre& fibre = fibres[downwards ? kThreads - 1 - turn : turn];
    swapcontext(&scheduler, &fibre.context);
    finished += fibre.finished;
  }
  return finished;
}

template <class Program>
const char* launch(const Program& program, int64_t blocks, int64_t shared_floats, int64_t, void*) {
  if (blocks < 1 || blocks > INT32_MAX || shared_floats * 4 > kMostSharedBytes) return "invalid configuration argument";
  for (int64_t block = 0; block < blocks; ++block) {
    std::vector<float> shared(shared_floats, NAN);
    run_thread = [&](int index) { program(Thread{block, index, shared.data()}); };
    for (int index = 0; index < kThreads; ++index) reset(index);
    int finished = 0;
    while (!finished) finished = advance(block % 2);
    if (finished < kThreads) return "some threads wait at a barrier that others never reach";
  }
  return nullptr;
}

}  // namespace

#include "cuda/operators.h"
