// Sums of the rows' outer products. See Data.gram and Data.normal_equations.
#include "batch.h"

namespace jaxsan {
namespace {

constexpr Index kWidestTogether = 64;  // Beyond it, one member's own tiles are as fast.

// The rows that count, in order. If none are listed, they are all.
template <class T> struct Sample {
  const int32_t* listed;
  const T* weights;  // Or null, for the data's own. Each row then has its target as one more entry.
  Index step;
  const Data<T>& data;

  Index row(Index place) const {
    return listed ? std::clamp<Index>(listed[place], 0, data.n - 1) : place;
  }
  double weight(Index place) const { return weights ? weights[place * step] : data.weight(place); }
  bool has_targets() const { return !weights; }
  double target(Index place) const { return data.target(place) - data.offset(place); }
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

// Both loops fill the lower triangle of a sum with d rows.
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
    if (sample.has_targets()) columns[size] = rows.d, values[size++] = sample.target(place);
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
    double *v = outer.next(weight < 0), scale = std::sqrt(std::fabs(weight));
    unpack(simd, rows, sample.row(place), scale, v);
    if (sample.has_targets()) v[rows.d] = scale * sample.target(place);
  }
  outer.flush();
}

// Writes the d × d sum over `count` places of the sample. It is one of k that run side by side.
template <class Rows, class T, class Out>
void write_sum(const Pool& pool, const Rows& rows, Sample<T> sample, Index count, Index d, Index k,
               Out* out) {
  const Index width = padded<double>(d), stride = stride_for(width);
  const Index length = rows.entries() / rows.n + 1;
  const bool mostly_zero = 7 * length < 2 * d;
  const Index work = count * (16 + (mostly_zero ? length * length : d * d / 16));
  Parts parts(count, work / k, width * stride);
  const double* sums = parts.run(pool, [&](auto simd, Index begin, Index end, double* sum) {
    if (mostly_zero) return add_by_entries(rows, sample, begin, end, d, stride, sum);
    add_by_tiles(simd, rows, sample, begin, end, d, stride, sum);
  });
  for (Index r = 0; r < d; ++r) {
    for (Index l = 0; l <= r; ++l) out[r * d + l] = out[l * d + r] = sums[r * stride + l];
  }
}

template <class T> struct NormalEquations {
  static void run(Member& member) {
    Data<T> data(member);
    const auto result = member.output<double>();
    const auto out = result.shaped(result.rows, result.rows);
    require(out.rows > 1, "an operand has the wrong shape");
    data.with_rows(out.rows - 1, 1, [&](const auto& rows) {
      const Sample<T> all{nullptr, nullptr, 0, data};
      write_sum(member.pool, rows, all, data.n, out.rows, 1, out.data);
    });
  }
};

template <class T> struct Gram {
  static void run(Member& member) {
    Data<T> data(member);
    const auto listed = member.input<int32_t>().shaped(kAny);
    const auto weights = member.input<T>().shaped(listed.rows ? listed.rows : data.n, kAny);
    const auto result = member.output<T>();
    const Index k = weights.columns, d = result.columns;
    const auto out = result.shaped(k * d, d);
    data.with_matrix(d, [&](const auto& rows) {
      parallel_for(member.pool, k, [&](Index c) {
        const Sample<T> sample{listed.rows ? listed.data : nullptr, weights.data + c, k, data};
        write_sum(member.pool, rows, sample, weights.rows, d, k, &out[c * d * d]);
      });
    });
  }

  // A row's products of two columns are formed once, and meet the weights of all the members.
  static bool run_together(const Call& call) {
    Batch<T> batch(call);
    const auto out = batch.peek().template output<T>();
    const Index n = batch.data[0].n, d = out.columns, width = padded<double>(batch.size);
    const bool has_all_rows = batch.peek().template input<int32_t>().size() == 0;
    if (!has_all_rows || out.rows != d || d > kWidestTogether || !batch.has_panels(d)) return false;
    batch.template inputs<int32_t>(0);
    const auto weights = batch.inputs(n);
    const auto outs = batch.outputs(d, d);

    std::vector<std::pair<Index, Index>> pairs;
    for (Index r = 0; r < d; ++r) {
      for (Index l = 0; l <= r; ++l) pairs.emplace_back(r, l);
    }
    while (pairs.size() % kTile) pairs.emplace_back(pairs.back());
    const Index count = pairs.size(), stride = stride_for(width);
    Parts parts(n, n * count / 128 * width, count * width);
    const double* sums = parts.run(call.pool, [&](auto simd, Index begin, Index end, double* sum) {
      Panel panel(d);
      Scratch<double> by_row(Panel::kHeight * stride);
      alignas(64) Panel::Lines products;
      panel.for_rows(batch.data[0], begin, end, [&](Index first, Index rows) {
        for (Index m = 0; m < batch.size; ++m) {
          for (Index b = 0; b < rows; ++b) by_row[b * stride + m] = weights[m][first + b];
        }
        for (Index p = 0; p < count; p += kTile) {
          for (Index i = 0; i < kTile; ++i) {
            const double *x = panel.column(pairs[p + i].first),
                         *y = panel.column(pairs[p + i].second);
            for (Index b = 0; b < Panel::kHeight; ++b) products[i][b] = x[b] * y[b];
          }
          add_product(simd, products[0], Panel::kHeight, &by_row[0], stride, rows, sum + p * width,
                      width, batch.size);
        }
      });
    });
    for (Index p = 0; p < count; ++p) {
      const auto [r, l] = pairs[p];
      for (Index m = 0; m < batch.size; ++m)
        outs[m][r * d + l] = outs[m][l * d + r] = sums[p * width + m];
    }
    return true;
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_gram, jaxsan::Gram);
JAXSAN_EXPORT(jaxsan_normal_equations, jaxsan::NormalEquations);
