// Which rows SAN's row steps visit, and how often.
//
// A row's leverage u = φ''·aᵀD a is the share of its own residual that a step on it removes, over
// the share that is left. With even leverages every row is visited once.
#pragma once

#include <cmath>

#include "call.h"

namespace jaxsan {

constexpr double kLight = 0.1;   // A row below this share of the typical leverage is visited less,
constexpr double kFewest = 0.1;  // but not less often than this, since its curvature may return.
constexpr double kHeaviest = 1000;

inline double clamped_leverage(double u) {
  return u > kHeaviest ? kHeaviest : u > 1e-30 ? u : 1e-30;
}

// A linear congruential generator with Knuth's constants, of which only the high bits are used.
class Random {
 public:
  explicit Random(uint64_t seed) : state_(seed) {}

  Index below(Index count) {
    state_ = state_ * 6364136223846793005u + 1442695040888963407u;
    return (state_ >> 32) * count >> 32;
  }

  template <class T> void shuffle(T* items, Index count) {
    for (Index i = count - 1; i > 0; --i) std::swap(items[i], items[below(i + 1)]);
  }

 private:
  uint64_t state_;
};

// Writes n rows in a random order, each within one visit of what its clamped leverage asks for.
inline void draw_visits(const double* leverages, Index n, Random& random, int32_t* order) {
  double typical = 0, extra = 0, total = 0, base = 0;
#pragma omp simd reduction(+ : typical, extra, total)
  for (Index j = 0; j < n; ++j) {
    // A row above 1 pins w, and the other rows keep pulling w away from it between its visits.
    const double u = leverages[j];
    typical += u / (1 + u), extra += u > 1 ? u - 1 : 0, total += u;
  }
  const double slope = n / (kLight * typical), extra_scale = n / std::max<double>(n, extra);
  const auto least = [=](double u) {
    return u * slope > 1 ? 1 : u * slope < kFewest ? kFewest : u * slope;
  };
#pragma omp simd reduction(+ : base)
  for (Index j = 0; j < n; ++j) base += least(leverages[j]);
  const double wanted = base + extra * extra_scale;
  const double scale = n / std::max<double>(n, wanted), spare = std::max(n - wanted, 0.0) / total;

  // Marks where each row's run of visits ends. A running count then lists the rows.
  std::fill_n(order, n, 0);
  double end = random.below(1 << 24) * 0x1p-24;
  for (Index j = 0; j < n - 1; ++j) {
    const double u = leverages[j];
    end += (least(u) + (u > 1 ? u - 1 : 0) * extra_scale) * scale + u * spare;
    if (end >= 0 && end < n) ++order[Index(end)];
  }
  for (Index j = 1; j < n; ++j) order[j] += order[j - 1];
  random.shuffle(order, n);
}

}  // namespace jaxsan
