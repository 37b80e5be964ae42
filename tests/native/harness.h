// What the native checks share: the library under test, guarded buffers and comparisons.
#pragma once
#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <random>
#include <set>
#include <string>
#include <thread>
#include <type_traits>
#include <vector>

inline void* library;
inline std::string instruction_set, current_case;
inline std::set<std::string> kernels_called;
inline int passed, failed;
inline bool case_failed;
inline std::mt19937 generator(1);

inline float uniform() { return static_cast<int32_t>(generator()) * 0x1p-31f; }
inline int64_t below(int64_t limit) { return generator() % limit; }
inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
inline int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

// Fails the current case, and prints its first fault.
inline void expect(bool holds, const char* what, double found = 0, double wanted = 0) {
  if (holds || case_failed) return;
  case_failed = true;
  printf("FAILED %s %s: %s (%.9g, not %.9g)\n", instruction_set.c_str(), current_case.c_str(), what, found, wanted);
}

inline void expect_near(double found, double wanted, double tolerance, const char* what) {
  expect(std::fabs(found - wanted) <= tolerance, what, found, wanted);
}

// A sum of products in double precision, with the size of the terms that float32 would have rounded.
struct Sum {
  double value = 0, magnitude = 0;

  void add(double term) { value += term, magnitude += std::fabs(term); }
  void expect_equal(double found, const char* what) const { expect_near(found, value, 1e-6 * magnitude, what); }
};

// Memory that ends at an unmapped page and starts after NaN, so that a stray access shows under emulation and in
// inline assembly too, where no sanitizer sees it. Its own floats start as NaN.
template <class T>
class Buffer {
 public:
  explicit Buffer(int64_t count) : count_(count), page_(sysconf(_SC_PAGESIZE)) {
    usable_ = round_up(count * sizeof(T) + kMargin, page_);
    base_ =
        static_cast<uint8_t*>(mmap(nullptr, usable_ + page_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0));
    mprotect(base_ + usable_, page_, PROT_NONE);
    data_ = reinterpret_cast<T*>(base_ + usable_) - count;
    memset(margin(), 0xff, kMargin + count * sizeof(T));
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() {
    expect(std::count(margin(), margin() + kMargin, 0xff) == kMargin, "wrote before a buffer");
    munmap(base_, usable_ + page_);
  }

  T* data() const { return data_; }
  T& operator[](int64_t index) const { return data_[index]; }
  bool operator==(const Buffer& other) const { return !memcmp(data_, other.data_, count_ * sizeof(T)); }
  void randomise() const { std::generate(data_, data_ + count_, uniform); }

 private:
  static constexpr int kMargin = 256;
  uint8_t* margin() const { return reinterpret_cast<uint8_t*>(data_) - kMargin; }

  int64_t count_, page_, usable_;
  uint8_t* base_;
  T* data_;
};

// Random values, with NaN between the rows (or between the columns, when transposed).
struct Matrix {
  int64_t rows, columns, stride;
  bool transposed;
  Buffer<float> memory;

  Matrix(int64_t rows, int64_t columns, int64_t gap = 0, bool transposed = false)
      : rows(rows),
        columns(columns),
        stride((transposed ? rows : columns) + gap),
        transposed(transposed),
        memory((transposed ? columns : rows) * stride - gap) {
    each([](int64_t, int64_t, float& value) { value = uniform(); });
  }
  ~Matrix() {
    const int64_t lines = transposed ? columns : rows, length = transposed ? rows : columns;
    for (int64_t line = 0; line + 1 < lines; ++line) {
      for (int64_t at = length; at < stride; ++at) expect(std::isnan(memory[line * stride + at]), "wrote between rows");
    }
  }

  float* data() const { return memory.data(); }
  float& operator()(int64_t r, int64_t c) const { return memory[transposed ? c * stride + r : r * stride + c]; }

  template <class Body>
  void each(const Body& body) const {
    for (int64_t r = 0; r < rows; ++r) {
      for (int64_t c = 0; c < columns; ++c) body(r, c, (*this)(r, c));
    }
  }

  std::vector<float> copy() const {
    std::vector<float> values;
    each([&](int64_t, int64_t, float value) { values.push_back(value); });
    return values;
  }
};

template <class T>
auto to_c(const T& argument) {
  if constexpr (std::is_integral_v<T>)
    return static_cast<int64_t>(argument);
  else if constexpr (std::is_class_v<T>)
    return argument.data();
  else
    return argument;
}

// Runs a kernel as torchapprox/ops/runtime/native.py does. On a new thread its scratch memory is only as large as it asks.
template <class... Arguments>
void call(const char* name, const Arguments&... arguments) {
  kernels_called.insert(name);
  void* symbol = dlsym(library, ("ta_" + instruction_set + "_" + name).c_str());
  expect(symbol, "no such kernel");
  if (!symbol) return;
  const auto kernel = reinterpret_cast<int (*)(decltype(to_c(arguments))...)>(symbol);
  std::thread([&] { expect(kernel(to_c(arguments)...) == 0, "the kernel reported an error"); }).join();
}

// Runs body(sizes...) as one case.
template <class... Parameters, class... Sizes>
void run_case(const char* name, void (*body)(Parameters...), Sizes... sizes) {
  current_case = name;
  ((current_case += " " + std::to_string(sizes)), ...);
  case_failed = false;
  body(sizes...);
  ++(case_failed ? failed : passed);
}

#define CASE(body, ...) run_case(#body, body, __VA_ARGS__)
