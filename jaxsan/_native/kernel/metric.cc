// What builds a full metric. See GLM.gram, GLM.inverse_root and metrics.transform.
#include <cmath>

#include "blocks.h"

namespace jaxsan {
namespace {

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

// An odd number of cache lines, so that a column of a matrix does not fall into one cache set.
Index stride_for(Index width) { return width | 8; }

// Writes row j times `scale`, and perhaps other numbers after it, up to padded(d).
template <class S, class Rows>
inline void unpack(S, const Rows& rows, Index j, double scale, double* target) {
  const auto row = rows[j];
  if constexpr (!Rows::kIsSparse) {
    if (rows.can_overrun(j)) {
      for (Index i = 0; i < rows.d; i += S::kLanes)
        S::store(target + i, scale * S::load(row.values + i));
      return;
    }
  }
  if (row.size < rows.d) std::fill_n(target, rows.d, 0);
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
      std::vector<uint32_t> columns(d);
      for (Index j = begin; j < end; ++j) {
        const double weight = weights[j];
        if (weight == 0) continue;
        const auto row = rows[j];
        const Index size = std::min(row.size, d);
        for (Index i = 0; i < size; ++i) columns[i] = row.column(i);
        if (size % 2) sum[columns[0] * (stride + 1)] += weight * row.values[0] * row.values[0];
        for (Index i = size % 2; i < size; i += 2) {  // Two lines share each load of an entry.
          double *line = sum + columns[i] * stride, *next = sum + columns[i + 1] * stride;
          const double scale = weight * row.values[i], next_scale = weight * row.values[i + 1];
          for (Index l = 0; l <= i; ++l) {
            const double value = row.values[l];
            line[columns[l]] += scale * value, next[columns[l]] += next_scale * value;
          }
          next[columns[i + 1]] += next_scale * row.values[i + 1];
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
          unpack(simd, rows, j, std::sqrt(double(weights[j])), &block[count++ * stride]);
        }
        for (Index r = 0; r < d; r += kTile) {
          for_tiles<S>(r + kTile, [&](auto vectors, Index c) {
            typename S::Vector tile[kTile][vectors] = {};
            multiply_tile<S>(&block[r], 1, stride, &block[c], stride, count, tile);
            for (Index i = 0; i < kTile; ++i) {
              for (Index v = 0; v < vectors; ++v) {
                double* place = sum + (r + i) * stride + c + v * S::kLanes;
                S::store(place, S::load(place) + tile[i][v]);
              }
            }
          });
        }
      }
    };

    data.with_matrix(d, [&](const auto& rows) {
      const Index length = rows.entries() / data.n + 1;
      const bool mostly_zero = 7 * length < 2 * d;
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
    Index k = 0;
    for (; k + 4 <= i; k += 4) {  // Four rows at once, for a quarter of the stores.
      const double *a = factors + k * d, *b = a + d, *c = b + d, *e = c + d;
      const double x = a[i], y = b[i], z = c[i], w = e[i];
      const auto subtract = [=](Index first, Index end) {
#pragma omp simd
        for (Index l = first; l < end; ++l) row[l] -= (x * a[l] + y * b[l]) + (z * c[l] + w * e[l]);
      };
      subtract(0, k), subtract(i, d);
      row[k] -= x * a[k] + y * b[k] + z * c[k] + w * e[k];
      row[k + 1] -= y * b[k + 1] + z * c[k + 1] + w * e[k + 1];
      row[k + 2] -= z * c[k + 2] + w * e[k + 2], row[k + 3] -= w * e[k + 3];
    }
    for (; k < i; ++k) {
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
void transform_block(S simd, const DenseRows<T>& rows, Index first, Index count,
                     const double* basis, Index stride, double* spare, float* out) {
  const Index d = rows.d, width = padded<double>(d);
  for (Index b = 0; b < count; ++b) unpack(simd, rows, first + b, 1, spare + b * stride);
  for_tiles<S>(width, [&](auto vectors, Index c) {
    for (Index b = 0; b < count; b += kTile) {
      typename S::Vector tile[kTile][vectors] = {};
      const Index depth = std::min(d, c + vectors * S::kLanes);
      multiply_tile<S>(spare + b * stride, stride, 1, basis + c, stride, depth, tile);
#pragma GCC unroll 4
      for (Index r = 0; r < kTile; ++r) {
        for (Index v = 0; v < vectors && b + r < count; ++v)
          S::store(out + (b + r) * width + c + v * S::kLanes, tile[r][v]);
      }
    }
  });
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
