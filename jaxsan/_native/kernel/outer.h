// Products of matrices, and sums of outer products ± v vᵀ, of which the lower triangle is right.
#pragma once

#include <cmath>
#include <utility>

#include "blocks.h"

namespace jaxsan {

constexpr Index kTile = 4;  // Rows of a product that are summed in registers together.

// tile[r][v] += Σ_i A(r, i) · B(i, vector v), for kTile rows r.
template <class S, Index kVectors>
inline void multiply_tile(const double* a, Index a_row, Index a_step, const double* b, Index b_step,
                          Index count, typename S::Vector (&tile)[kTile][kVectors]) {
  for (Index i = 0; i < count; ++i) {
    for (Index r = 0; r < kTile; ++r) {
      for (Index v = 0; v < kVectors; ++v)
        tile[r][v] += a[r * a_row + i * a_step] * S::load(b + i * b_step + v * S::kLanes);
    }
  }
}

// Calls body(count, c) for runs of one to three vectors that cover the columns up to `end`.
template <class S, class Body> inline void for_tiles(Index end, const Body& body) {
  Index c = 0;
  for (; end - c > 4 * S::kLanes; c += 3 * S::kLanes) body(Count<3>{}, c);
  if (end - c > 3 * S::kLanes) body(Count<2>{}, c), c += 2 * S::kLanes;
  if (end - c > 2 * S::kLanes) return body(Count<3>{}, c);
  end - c > S::kLanes ? body(Count<2>{}, c) : body(Count<1>{}, c);
}

// C += scale A B, for kTile rows of A and of C. Whole vectors cover the `width` of B and of C.
template <class S>
inline void add_product(S, const double* a, Index a_row, const double* b, Index b_row, Index count,
                        double* c, Index c_row, Index width, double scale = 1, Index a_step = 1) {
  for_tiles<S>(width, [&](auto vectors, Index column) {
    typename S::Vector tile[kTile][vectors] = {};
    multiply_tile<S>(a, a_row, a_step, b + column, b_row, count, tile);
    for (Index r = 0; r < kTile; ++r) {
      for (Index v = 0; v < vectors; ++v) {
        double* entry = c + r * c_row + column + v * S::kLanes;
        S::store(entry, S::load(entry) + scale * tile[r][v]);
      }
    }
  });
}

// An odd number of cache lines, so that a column of a matrix does not fall into one cache set.
constexpr Index stride_for(Index width) { return width | 8; }

// Adds ± v vᵀ for full vectors. It holds them until there are enough for a matrix product.
template <class S> class OuterSum {
 public:
  // `sum` has padded(d) rows, which lie `stride` apart.
  OuterSum(double* sum, Index d, Index stride)
      : sum_(sum), d_(d), stride_(stride), held_(2 * kHeld * stride) {}

  // Where to write the next v. It may be overrun up to padded(d).
  double* next(bool is_negative) {
    if (counts_[is_negative] == kHeld) flush();
    return &held_[(is_negative * kHeld + counts_[is_negative]++) * stride_];
  }

  void flush() {
    for (Index side = 0; side < 2; ++side) {
      const double *block = &held_[side * kHeld * stride_], sign = side ? -1 : 1;
      const Index count = std::exchange(counts_[side], 0);
      for (Index l = 0; count && l < d_; l += kStrip) {
        for (Index r = l; r < d_; r += kTile) {
          add_product(S{}, block + r, 1, block + l, stride_, count, sum_ + r * stride_ + l, stride_,
                      std::min(r + kTile - l, kStrip), sign, stride_);
        }
      }
    }
  }

 private:
  static constexpr Index kHeld = 2 * kBlock;
  static constexpr Index kStrip = 240;  // So many entries of each held vector stay in the cache.
  double* sum_;
  Index d_, stride_, counts_[2] = {};
  Scratch<double> held_;
};

// Adds scale · v vᵀ for a v of `size` entries, whose places increase.
template <class Place>
inline void add_sparse_outer(double scale, const Place* places, const double* values, Index size,
                             Index stride, double* sum) {
  if (size % 2) sum[places[0] * (stride + 1)] += scale * values[0] * values[0];
  for (Index i = size % 2; i < size; i += 2) {  // Two lines share each load of an entry.
    double *line = sum + places[i] * stride, *next = sum + places[i + 1] * stride;
    const double factor = scale * values[i], next_factor = scale * values[i + 1];
    for (Index l = 0; l <= i; ++l) {
      const double value = values[l];
      line[places[l]] += factor * value, next[places[l]] += next_factor * value;
    }
    next[places[i + 1]] += next_factor * values[i + 1];
  }
}

}  // namespace jaxsan
