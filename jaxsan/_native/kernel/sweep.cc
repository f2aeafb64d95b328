// The mean loss, its gradient and each row's terms, in one pass. See GLM.sweep and Sweep.
// Sums are in double for float data too, so that the stopping test can be trusted.
#include "blocks.h"
#include "losses.h"

namespace jaxsan {
namespace {

template <class T> struct RowTerms {
  T *margins, *slopes, *curvatures;
  double reach;
};

// Adds the block's gradient to `sum`, and returns its loss.
template <class S, class T, class Rows>
double sweep_block(S simd, const Data<T>& data, const Rows& rows, Index first, Index count,
                   const double* w, double* sum, RowTerms<T> out) {
  double t[kBlock], y[kBlock], weights[kBlock], values[kBlock], slopes[kBlock], curvatures[kBlock];
  std::fill(t + count, t + kBlock, 0);
  multiply(simd, rows, first, count, w, t);
  for (Index b = 0; b < count; ++b) t[b] += data.offset(first + b);
  data.read_block(first, count, y, weights);
  with_loss(data.loss, [&](auto loss) {
    for (Index b = 0; b < kBlock; ++b) {
      const Terms terms = loss(t[b], y[b]).times(weights[b]);
      const double reach = 1 + std::fabs(t[b]) + std::min(std::fabs(y[b]), out.reach);
      const double least = std::fabs(terms.slope) / reach;
      values[b] = terms.value;
      slopes[b] = terms.slope;
      curvatures[b] = terms.curvature < least ? least : terms.curvature;
    }
  });
  accumulate(simd, rows, first, count, slopes, sum);
  for (Index b = 0; b < count; ++b) out.margins[first + b] = t[b];
  for (Index b = 0; b < count; ++b) out.slopes[first + b] = slopes[b];
  for (Index b = 0; b < count; ++b) out.curvatures[first + b] = curvatures[b];
  typename S::Vector total{};
  for (Index b = 0; b < kBlock; b += S::kLanes) total += S::load(values + b);
  return S::sum(total);
}

template <class S, class T, class Row>
double sweep_classes(S simd, const Data<T>& data, const Row& row, Index j, Index k, const T* w,
                     double* p, double* sum, RowTerms<T> out) {
  const double y = data.target(j), weight = data.weight(j);
  multiply_row(simd, row, w, k, p);
  for (Index c = 0; c < k; ++c) out.margins[j * k + c] = p[c] += data.offset(j * k + c);
  const double value = softmax(p, k, y);
  double trace = 0;
  for (Index c = 0; c < k; ++c) {
    const double slope = p[c] - (c == y), reach = 2 + std::fabs(out.margins[j * k + c]);
    trace += std::max(p[c] * (1 - p[c]), std::fabs(slope) / reach);
    out.slopes[j * k + c] = p[c] = weight * slope;
  }
  out.curvatures[j] = weight * trace;
  add_outer(simd, sum, row, static_cast<const double*>(nullptr), 1, p, k);
  return weight * value;
}

template <class T> struct Sweep {
  static void run(Member& member) {
    Data<T> data(member);
    const bool has_classes = data.loss == kMultinomial;
    const auto params = member.input<T>().shaped(kAny, has_classes ? kAny : 1);
    const Index n = data.n, d = params.rows, k = params.columns, width = padded<double>(d * k);
    const auto loss = member.output<T>().shaped(1), gradient = member.output<T>().shaped(d, k);
    const RowTerms<T> out{member.output<T>().shaped(n, k).data,
                          member.output<T>().shaped(n, k).data, member.output<T>().shaped(n).data,
                          double(member.attribute("reach", INT64_MAX))};
    const Operand<T> w(params.data, has_classes ? 0 : d, data.is_sparse());

    data.with_rows(d, k, [&](const auto& rows) {
      Parts parts(n, (rows.entries() + 16 * n) * k, width + 1);
      const double* sums =
          parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
            if (has_classes) {
              Scratch<double> p(padded<double>(k));
              for (Index j = begin; j < end; ++j) {
                sum[width] +=
                    sweep_classes(simd, data, rows[j], j, k, params.data, &p[0], sum, out);
              }
              return;
            }
            for_blocks(rows, begin, end, [&](const auto& block, Index first, Index count) {
              sum[width] += sweep_block(simd, data, block, first, count, w.data, sum, out);
            });
          });
      for (Index i = 0; i < d * k; ++i) gradient[i] = sums[i] * (1.0 / n);
      loss[0] = sums[width] / n;
    });
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_sweep, jaxsan::Sweep);
