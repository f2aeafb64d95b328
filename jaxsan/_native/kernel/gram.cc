// Σ weights_i a_i a_iᵀ over some rows, for each column of weights. See Data.gram.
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

// The rows that count, in order. If none are listed, they are all.
template <class T> struct Sample {
  const int32_t* listed;
  const T* weights;
  Index step, n;

  Index row(Index place) const {
    return listed ? std::clamp<Index>(listed[place], 0, n - 1) : place;
  }
  double weight(Index place) const { return weights[place * step]; }
};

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

// Both loops fill the lower triangle of a sum with d rows. One more than X has is that of the ones.
template <class Rows, class T>
void add_by_entries(const Rows& rows, Sample<T> sample, Index begin, Index end, Index d,
                    Index stride, double* sum) {
  std::vector<uint32_t> columns(d);
  std::vector<double> values(d);
  for (Index place = begin; place < end; ++place) {
    const double weight = sample.weight(place);
    if (weight == 0) continue;
    if (sample.listed && place + 8 < end) rows.prefetch_start(sample.row(place + 8));
    if (sample.listed && place + 4 < end) rows.prefetch_row(sample.row(place + 4));
    const auto row = rows[sample.row(place)];
    Index size = std::min(row.size, rows.d);
    for (Index i = 0; i < size; ++i) columns[i] = row.column(i), values[i] = row.values[i];
    if (d > rows.d) columns[size] = rows.d, values[size++] = 1;
    if (size % 2) sum[columns[0] * (stride + 1)] += weight * values[0] * values[0];
    for (Index i = size % 2; i < size; i += 2) {  // Two lines share each load of an entry.
      double *line = sum + columns[i] * stride, *next = sum + columns[i + 1] * stride;
      const double scale = weight * values[i], next_scale = weight * values[i + 1];
      for (Index l = 0; l <= i; ++l) {
        const double value = values[l];
        line[columns[l]] += scale * value, next[columns[l]] += next_scale * value;
      }
      next[columns[i + 1]] += next_scale * values[i + 1];
    }
  }
}

template <class S, class Rows, class T>
void add_by_tiles(S simd, const Rows& rows, Sample<T> sample, Index place, Index end, Index d,
                  Index stride, double* sum) {
  Scratch<double> block(2 * kBlock * stride);
  while (place < end) {
    Index count = 0;
    for (; place < end && count < 2 * kBlock; ++place) {
      if (sample.weight(place) == 0) continue;
      if (sample.listed && place + 4 < end) rows.prefetch_row(sample.row(place + 4));
      double *target = &block[count++ * stride], scale = std::sqrt(sample.weight(place));
      unpack(simd, rows, sample.row(place), scale, target);
      if (d > rows.d) target[rows.d] = scale;
    }
    for (Index r = 0; r < d; r += kTile) {
      for_tiles<S>(r + kTile, [&](auto vectors, Index c) {
        typename S::Vector tile[kTile][vectors] = {};
        multiply_tile<S>(&block[r], 1, stride, &block[c], stride, count, tile);
        for (Index i = 0; i < kTile; ++i) {
          for (Index v = 0; v < vectors; ++v) {
            double* entry = sum + (r + i) * stride + c + v * S::kLanes;
            S::store(entry, S::load(entry) + tile[i][v]);
          }
        }
      });
    }
  }
}

template <class T> struct Gram {
  static void run(Member& member) {
    Data<T> data(member);
    const auto listed = member.input<int32_t>().shaped(kAny);
    const auto weights = member.input<T>().shaped(listed.rows ? listed.rows : data.n, kAny);
    const auto result = member.output<T>();
    const Index k = weights.columns, d = result.columns;
    const Index width = padded<double>(d), stride = stride_for(width);
    const auto out = result.shaped(k * d, d);

    data.with_matrix(d, [&](const auto& rows) {
      const Index length = rows.entries() / data.n + 1;
      const bool mostly_zero = 7 * length < 2 * d;
      const Index work = weights.rows * (16 + (mostly_zero ? length * length : d * d / 16));
      parallel_for(member.pool, k, [&](Index c) {
        const Sample<T> sample{listed.rows ? listed.data : nullptr, weights.data + c, k, data.n};
        Parts parts(weights.rows, work / k, width * stride);
        const double* sums =
            parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
              if (mostly_zero) return add_by_entries(rows, sample, begin, end, d, stride, sum);
              add_by_tiles(simd, rows, sample, begin, end, d, stride, sum);
            });
        T* own = &out[c * d * d];
        for (Index r = 0; r < d; ++r) {
          for (Index l = 0; l <= r; ++l) own[r * d + l] = own[l * d + r] = sums[r * stride + l];
        }
      });
    });
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_gram, jaxsan::Gram);
