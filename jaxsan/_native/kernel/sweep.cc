// The mean loss, its gradient and each row's terms, in one pass. See GLM.sweep and Sweep.
// Sums are in double for float data too, so that the stopping test can be trusted.
#include "blocks.h"
#include "losses.h"

namespace jaxsan {
namespace {

template <class T> struct RowTerms {
  T *margins, *slopes, *curvatures;
  double reach, secant_share;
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
    for_terms(loss, t, y, [&](Index b, Terms unweighted) {
      const Terms terms = unweighted.times(weights[b]);
      const double reach = 1 + std::fabs(t[b]) + std::min(std::fabs(y[b]), out.reach);
      const double least = out.secant_share * std::fabs(terms.slope) / reach;
      values[b] = terms.value;
      slopes[b] = terms.slope;
      curvatures[b] = terms.curvature < least ? least : terms.curvature;
    });
  });
  accumulate(simd, rows, first, count, slopes, sum);
  write(t, count, out.margins + first);
  write(slopes, count, out.slopes + first);
  write(curvatures, count, out.curvatures + first);
  typename S::Vector total{};
  for (Index b = 0; b < kBlock; b += S::kLanes) total += S::load(values + b);
  return S::sum(total);
}

template <class S, class T, class Row>
double sweep_classes(S simd, const Data<T>& data, const Row& row, Index j, const T* w,
                     Softmax<S>& softmax, double* sum, RowTerms<T> out) {
  const Index k = softmax.k;
  const double y = data.target(j), weight = data.weight(j);
  double *t = &softmax.t[0], *slopes = &softmax.p[0];
  multiply_row(simd, row, reader(w), k, t);
  if (const T* offsets = data.offsets()) add_scaled(t, 1, offsets + j * k, k);
  softmax.update();
  typename S::Vector trace{};
  for (Index c = 0; c < softmax.width; c += S::kLanes) {
    const auto p = S::load(slopes + c), slope = p - softmax.label(y, c);
    const auto least = out.secant_share * S::abs(slope) / (2 + S::abs(S::load(t + c)));
    trace += S::max(least, p * (1 - p));
    S::store(slopes + c, weight * slope);
  }
  add_outer(simd, row, slopes, k, sum);
  std::copy_n(t, k, out.margins + j * k), std::copy_n(slopes, k, out.slopes + j * k);
  out.curvatures[j] = weight * S::sum(trace);
  return weight * softmax.value(y);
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
                          double(member.attribute("reach", INT64_MAX)),
                          member.real_attribute("secant_share", 1)};
    const Operand<T> w(params.data, has_classes ? 0 : d, data.is_sparse());

    data.with_rows(d, k, [&](const auto& rows) {
      Parts parts(n, (rows.entries() + 16 * n) * k, width + 1);
      const double* sums =
          parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
            if (has_classes) {
              Softmax<decltype(simd)> softmax(k);
              for (Index j = begin; j < end; ++j)
                sum[width] += sweep_classes(simd, data, rows[j], j, params.data, softmax, sum, out);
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
