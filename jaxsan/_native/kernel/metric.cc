// What builds a full metric. See GLM.gram, GLM.inverse_root and metrics.transform.
#include <cmath>

#include "blocks.h"

namespace jaxsan {
namespace {

constexpr Index kTile = 8;  // Rows of a product that are summed in registers together.

// sums[r] += Σ_i A(r, i) · B(i, one vector), for kTile rows r.
template <class S>
inline void multiply_tile(const double* a, Index a_row, Index a_step, const double* b, Index b_step,
                          Index count, typename S::Vector* sums) {
  for (Index i = 0; i < count; ++i) {
    const auto right = S::load(b + i * b_step);
#pragma GCC unroll 8
    for (Index r = 0; r < kTile; ++r) sums[r] += a[r * a_row + i * a_step] * right;
  }
}

// An odd number of cache lines, so that a column of a matrix does not fall into one cache set.
Index stride_for(Index width) { return width | 8; }

template <class Row> inline void unpack(const Row& row, double scale, double* target, Index d) {
  if (row.size < d) std::fill_n(target, d, 0);
  for (Index i = 0; i < row.size; ++i) target[row.column(i)] = scale * row.values[i];
}

template <class T> struct Gram {
  static void run(Member& member) {
    Data<T> data(member);
    const auto weights = member.input<T>().shaped(data.n);
    const auto result = member.output<T>();
    const Index d = result.rows, width = padded<double>(d), stride = stride_for(width);
    const auto out = result.shaped(d, d);
    const Index used = data.n - std::count(weights.data, weights.data + data.n, T(0));

    // Both loops fill the lower triangle.
    const auto by_entries = [&](const auto& rows, Index begin, Index end, double* sum) {
      for (Index j = begin; j < end; ++j) {
        if (weights[j] == 0) continue;
        const auto row = rows[j];
        for (Index i = 0; i < row.size; ++i) {
          double* line = sum + row.column(i) * stride;
          const double scale = double(weights[j]) * row.values[i];
          for (Index l = 0; l <= i; ++l) line[row.column(l)] += scale * row.values[l];
        }
      }
    };
    const auto by_tiles = [&](auto simd, const auto& rows, Index j, Index end, double* sum) {
      using S = decltype(simd);
      Scratch<double> block(2 * kBlock * stride);
      while (j < end) {
        Index count = 0;
        for (; j < end && count < 2 * kBlock; ++j) {
          if (weights[j] == 0) continue;
          unpack(rows[j], std::sqrt(double(weights[j])), &block[count++ * stride], d);
        }
        for (Index r = 0; r < width; r += kTile) {
          for (Index c = 0; c < r + kTile; c += S::kLanes) {
            typename S::Vector tile[kTile];
            for (Index i = 0; i < kTile; ++i) tile[i] = S::load(sum + (r + i) * stride + c);
            multiply_tile<S>(&block[r], 1, stride, &block[c], stride, count, tile);
            for (Index i = 0; i < kTile; ++i) S::store(sum + (r + i) * stride + c, tile[i]);
          }
        }
      }
    };

    data.with_matrix(d, [&](const auto& rows) {
      const Index length = rows.entries() / data.n + 1;
      const bool mostly_zero = 4 * length < d;
      Parts parts(data.n, used * (mostly_zero ? length * length : d * d / 16), width * stride);
      const double* sums =
          parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
            mostly_zero ? by_entries(rows, begin, end, sum) : by_tiles(simd, rows, begin, end, sum);
          });
      for (Index r = 0; r < d; ++r) {
        for (Index c = 0; c <= r; ++c) out[r * d + c] = out[c * d + r] = sums[r * stride + c];
      }
    });
  }
};

// Cholesky's elimination, applied to I as well. Row i of `factors` ends as row i of L⁻¹ up to the
// diagonal, and row i of Lᵀ after it. Returns false if a pivot is not positive.
template <class T>
bool eliminate(Array<const T> matrix, const double* scales, double ridge, double* factors) {
  const Index d = matrix.rows;
  for (Index i = 0; i < d; ++i) {
    double* row = factors + i * d;
    std::fill_n(row, i, 0);
    for (Index c = i; c < d; ++c) row[c] = scales[i] * matrix[i * d + c] * scales[c];
    for (Index k = 0; k < i; ++k) {
      const double* above = factors + k * d;
      add_scaled(row, -above[i], above, k + 1);
      add_scaled(row + i, -above[i], above + i, d - i);
    }
    if (!(row[i] + ridge > 0)) return false;
    const double inverse = 1 / std::sqrt(row[i] + ridge);
    for (Index c = 0; c < d; ++c) row[c] *= inverse;
    row[i] = inverse;
  }
  return true;
}

template <class T> struct InverseRoot {
  static void run(Member& member) {
    const auto input = member.input<T>();
    const Index d = input.rows;
    const auto matrix = input.shaped(d, d), ridges = member.input<T>().shaped(kAny);
    const auto out = member.output<T>().shaped(d, d);
    std::vector<double> scales(d), factors(d * d);
    for (Index i = 0; i < d; ++i) {
      scales[i] = matrix[i * d + i] > 0 ? 1 / std::sqrt(double(matrix[i * d + i])) : 1;
    }
    bool found = false;
    for (Index attempt = 0; attempt < ridges.rows && !found; ++attempt) {
      vectorised<double>(
          [&](auto) { found = eliminate(matrix, scales.data(), ridges[attempt], factors.data()); });
    }
    for (Index r = 0; r < d; ++r) {
      for (Index c = 0; c < d; ++c)
        out[r * d + c] = c < r ? 0 : found ? scales[r] * factors[c * d + r] : NAN;
    }
  }
};

// Column c of the upper triangular basis needs only the entries up to c of a row.
template <class S, class T>
void transform_block(S, const DenseRows<T>& rows, Index first, Index count, const double* basis,
                     Index stride, double* spare, float* out) {
  const Index d = rows.d, width = padded<double>(d);
  for (Index b = 0; b < count; ++b) unpack(rows[first + b], 1, spare + b * stride, d);
  for (Index c = 0; c < width; c += S::kLanes) {
    for (Index b = 0; b < count; b += kTile) {
      typename S::Vector tile[kTile] = {};
      const Index depth = std::min(d, c + S::kLanes);
      multiply_tile<S>(spare + b * stride, stride, 1, basis + c, stride, depth, tile);
#pragma GCC unroll 8
      for (Index r = 0; r < kTile; ++r) {
        if (b + r < count) S::store(out + (b + r) * width + c, tile[r]);
      }
    }
  }
}

template <class S, class T>
void transform_block(S, const SparseRows<T>& rows, Index first, Index count, const double* basis,
                     Index stride, double*, float* out) {
  constexpr Index kVectors = 4, kColumns = kVectors * S::kLanes;
  const Index width = padded<double>(rows.d);
  for (Index c = 0; c < width; c += kColumns) {
    for (Index b = 0; b < count; ++b) {
      const auto row = rows[first + b];
      typename S::Vector sums[kVectors] = {};
      for (Index i = 0; i < row.size && row.column(i) < c + kColumns; ++i) {
        const double* line = basis + row.column(i) * stride + c;
        for (Index v = 0; v < kVectors; ++v) {
          sums[v] += double(row.values[i]) * S::load(line + v * S::kLanes);
        }
      }
#pragma GCC unroll 4
      for (Index v = 0; v < kVectors; ++v) {
        if (c + v * S::kLanes < width) S::store(out + b * width + c + v * S::kLanes, sums[v]);
      }
    }
  }
}

template <class T> struct Transform {
  static void run(Member& member) {
    Data<T> data(member);
    const auto input = member.input<T>();
    const Index n = data.n, d = input.rows, width = padded<double>(d);
    const Index stride = stride_for((d + 31) / 32 * 32);
    const auto given = input.shaped(d, d);
    const bool needed = member.input<int32_t>().shaped(1)[0];
    const auto out = member.output<float>().shaped(n, width);
    const auto norms = member.output<T>().shaped(n);
    if (!needed) return void(std::fill_n(norms.data, n, T(0)));
    Scratch<double> basis(d * stride);
    for (Index r = 0; r < d; ++r) std::copy_n(&given[r * d], d, &basis[r * stride]);

    data.with_matrix(d, [&](const auto& rows) {
      Parts(n, rows.entries() * d / 4, 0)
          .run(member.pool, [&](auto simd, Index begin, Index end, double*) {
            using S = decltype(simd);
            Scratch<double> spare(kBlock * stride);
            for (Index first = begin; first < end; first += kBlock) {
              const Index count = std::min(kBlock, end - first);
              transform_block(simd, rows, first, count, &basis[0], stride, &spare[0],
                              &out[first * width]);
              for (Index j = first; j < first + count; ++j) {
                typename S::Vector sum{};
                for (Index c = 0; c < width; c += S::kLanes) {
                  const auto z = S::load(&out[j * width + c]);
                  sum += z * z;
                }
                norms[j] = S::sum(sum);
              }
            }
          });
    });
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_gram, jaxsan::Gram);
JAXSAN_EXPORT(jaxsan_inverse_root, jaxsan::InverseRoot);
JAXSAN_EXPORT(jaxsan_transform, jaxsan::Transform);
