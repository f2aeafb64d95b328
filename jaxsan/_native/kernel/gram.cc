// Σ weights_i a_i a_iᵀ over some rows, for each column of weights. See Data.gram.
#include "outer.h"

namespace jaxsan {
namespace {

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
    add_sparse_outer(weight, columns.data(), values.data(), size, stride, sum);
  }
}

template <class S, class Rows, class T>
void add_by_tiles(S simd, const Rows& rows, Sample<T> sample, Index place, Index end, Index d,
                  Index stride, double* sum) {
  OuterSum<S> outer(sum, d, stride);
  for (; place < end; ++place) {
    const double weight = sample.weight(place);
    if (weight == 0) continue;
    if (sample.listed && place + 4 < end) rows.prefetch_row(sample.row(place + 4));
    double *target = outer.next(weight < 0), scale = std::sqrt(std::fabs(weight));
    unpack(simd, rows, sample.row(place), scale, target);
    if (d > rows.d) target[rows.d] = scale;
  }
  outer.flush();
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
