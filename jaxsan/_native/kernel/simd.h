// Vectors of the CPU's own width, chosen at run time.
#pragma once

#include <cstring>
#include <utility>

#include "call.h"

namespace jaxsan {

// Working vectors are padded with zeros to a multiple of this, so no loop needs a scalar tail.
template <class T> constexpr Index padded(Index size) {
  constexpr Index lanes = 64 / sizeof(T);
  return (size + lanes - 1) / lanes * lanes;
}

// Zeroed working memory that starts and ends on a cache line of its own.
template <class T> class Scratch {
 public:
  explicit Scratch(Index size) : memory_(size + 128 / sizeof(T)) {
    data_ = memory_.data() + -reinterpret_cast<uintptr_t>(memory_.data()) % 64 / sizeof(T);
  }
  Scratch(const Scratch&) = delete;

  T& operator[](Index i) const { return data_[i]; }

 private:
  std::vector<T> memory_;
  T* data_;
};

template <class T, int kBytes> struct Simd {
  typedef T Vector __attribute__((vector_size(kBytes)));
  static constexpr Index kLanes = kBytes / sizeof(T);

  template <class From> static Vector load(const From* source) {
    return load(source, std::make_index_sequence<kLanes>{});
  }

  template <class To> static void store(To* target, Vector v) {
    typedef To Unaligned __attribute__((vector_size(kLanes * sizeof(To)), aligned(sizeof(To))));
    *reinterpret_cast<Unaligned*>(target) = __builtin_convertvector(v, Unaligned);
  }

  static T sum(Vector v) {
    if constexpr (kLanes == 2) {
      return v[0] + v[1];
    } else {
      return Simd<T, kBytes / 2>::sum(fold(v, std::make_index_sequence<kLanes / 2>{}));
    }
  }

  static Vector max(Vector a, Vector b) { return a > b ? a : b; }
  static Vector abs(Vector v) { return max(v, -v); }

  static T max(Vector v) {
    T largest = v[0];
    for (Index lane = 1; lane < kLanes; ++lane) largest = std::max<T>(largest, v[lane]);
    return largest;
  }

 private:
  // Written lane by lane, these two compile to one instruction or two.
  template <class From, size_t... kLane>
  static Vector load(const From* source, std::index_sequence<kLane...>) {
    typedef From Unaligned __attribute__((vector_size(kLanes * sizeof(From)), aligned(4)));
    const auto v = *reinterpret_cast<const Unaligned*>(source);
    if constexpr (std::is_same_v<From, T>) return v;
    else return Vector{T(v[kLane])...};
  }

  template <size_t... kLane> static auto fold(Vector v, std::index_sequence<kLane...>) {
    using Half = typename Simd<T, kBytes / 2>::Vector;
    return Half{v[kLane]...} + Half{v[kLanes / 2 + kLane]...};
  }
};

// A number that a loop can be unrolled by.
template <Index kCount> using Count = std::integral_constant<Index, kCount>;

template <class T, class Loop> __attribute__((flatten)) void run_baseline(Loop loop) {
  loop(Simd<T, 16>{});
}

#if defined(__x86_64__)
template <class T, class Loop>
__attribute__((flatten, target("avx2,fma"))) void run_avx2(Loop loop) {
  loop(Simd<T, 32>{});
}

template <class T, class Loop>
__attribute__((flatten, target("avx512f,avx512vl,avx512dq,avx2,fma"))) void run_avx512(Loop loop) {
  loop(Simd<T, 64>{});
}
#endif

// The widest vectors to use, in bytes. JAXSAN_VECTOR_BYTES lowers it, to test the other loops.
inline int vector_bytes() {
  static const int bytes = [] {
    int best = 16;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) best = 32;
    if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq")) best = 64;
#endif
    const char* limit = std::getenv("JAXSAN_VECTOR_BYTES");
    return limit ? std::min(best, std::atoi(limit)) : best;
  }();
  return bytes;
}

// Compiles loop(simd), with all that it calls, for each instruction set, and runs the best one.
template <class T, class Loop> void vectorised(const Loop& loop) {
#if defined(__x86_64__)
  if (vector_bytes() >= 64) return run_avx512<T>(loop);
  if (vector_bytes() >= 32) return run_avx2<T>(loop);
#endif
  run_baseline<T>(loop);
}

}  // namespace jaxsan
