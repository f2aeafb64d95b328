// The rows that an epoch of adaptive_san visits. See visits.py, and permute in sampling.py.
#include <cmath>

#include "rows.h"

namespace jaxsan {
namespace {

uint32_t mix(uint32_t x) {
  x = (x ^ (x >> 16)) * 0x85EBCA6Bu;
  x = (x ^ (x >> 13)) * 0xC2B2AE35u;
  return x ^ (x >> 16);
}

class Shuffle {
 public:
  Shuffle(uint32_t word, uint32_t n) : n_(n) {
    const int width = 31 - __builtin_clz(n);
    mask_ = (1u << width) - 1, half_ = width / 2 + 1;
    for (int turn = 0; turn < kTurns; ++turn) {
      words_[turn] = word = mix(word + kMultipliers[turn]);
      rotations_[turn] = uint64_t(word) * n >> 32;
    }
  }

  uint32_t operator()(uint32_t x) const {
#pragma GCC unroll 6
    for (int turn = 0; turn < kTurns; ++turn) {
      if (turn == 2 || turn == 4) x = (x >> 1) + (x & 1) * ((n_ + 1) / 2);
      if (turn % 2 == 0) x += rotations_[turn], x = std::min(x, x - n_);
      uint32_t y = ((x ^ words_[turn]) * kMultipliers[turn]) & mask_;
      y = ((y ^ (y >> half_)) * 0x9E3779B1u) & mask_;
      x = n_ - 1 - (x <= mask_ ? y ^ (y >> half_) : x);
    }
    return x;
  }

 private:
  static constexpr int kTurns = 6;
  static constexpr uint32_t kMultipliers[kTurns] = {0x2C1B3C6D, 0x297A2D39, 0x7FEB352D,
                                                    0x846CA68B, 0x21F0AAAD, 0x735A2D97};
  uint32_t n_, mask_, half_, words_[kTurns], rotations_[kTurns];
};

template <class T> struct Visits {
  static void run(Member& member) {
    const auto curvatures = member.input<T>().shaped(kAny);
    const Index n = curvatures.rows;
    require(n > 0 && n <= INT32_MAX, "the number of rows is out of range");
    const auto norms = member.input<T>().shaped(n), limits = member.input<T>().shaped(3);
    const auto words = member.input<uint32_t>().shaped(2);
    const auto order = member.output<int32_t>().shaped(n);
    const double light = limits[0], fewest = limits[1], heaviest = limits[2];
    const auto leverage = [=](Index j) {
      const double u = double(curvatures[j]) * norms[j];
      return u > heaviest ? heaviest : u > 1e-30 ? u : 1e-30;
    };
    std::vector<int32_t> rows(n + 1);

    vectorised<double>([&, leverage, n](auto) {
      double typical = 0, extra = 0, total = 0, base = 0;
#pragma omp simd reduction(+ : typical, extra, total)
      for (Index j = 0; j < n; ++j) {
        const double u = leverage(j);
        typical += u / (1 + u), extra += u > 1 ? u - 1 : 0, total += u;
      }
      const double slope = n / (light * typical), extra_scale = n / std::max<double>(n, extra);
      const auto least = [=](double u) {
        return u * slope > 1 ? 1 : u * slope < fewest ? fewest : u * slope;
      };
#pragma omp simd reduction(+ : base)
      for (Index j = 0; j < n; ++j) base += least(leverage(j));
      const double wanted = base + extra * extra_scale;
      const double scale = n / std::max<double>(n, wanted),
                   spare = std::max(n - wanted, 0.0) / total;

      // Marks where each row's run of visits ends. A running count then lists the rows.
      double end = (words[0] >> 9) * 0x1p-23, visits[kBlock];
      for (Index first = 0; first < n - 1; first += kBlock) {
        const Index count = std::min(kBlock, n - 1 - first);
        for (Index b = 0; b < count; ++b) {
          const double u = leverage(first + b);
          visits[b] = (least(u) + (u > 1 ? u - 1 : 0) * extra_scale) * scale + u * spare;
        }
        for (Index b = 0; b < count; ++b)
          end += visits[b], ++rows[end >= 0 && end < n ? Index(end) : n];
      }
      for (Index j = 0, row = 0; j < n; ++j) rows[j] = row += rows[j];
    });

    Parts(n, 8 * n, 0).run(member.pool, [&](auto, Index begin, Index end, double*) {
      const Shuffle shuffle(words[1], n);
      int32_t* slots = order.data;
      for (int32_t k = begin; k < int32_t(end); ++k) slots[k] = shuffle(k);
      for (Index k = begin; k < end; ++k) slots[k] = rows[slots[k]];
    });
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_visits, jaxsan::Visits);
