// The mean loss at margins + a₁u + a₂v, with its derivatives in a. See safeguard.search.
#include "losses.h"
#include "rows.h"

namespace jaxsan {
namespace {

constexpr Index kSums = 7;

template <class T> struct Plane {
  static void run(Member& member) {
    Data<T> data(member);
    const bool has_classes = data.loss == kMultinomial;
    const auto margins = member.input<T>().shaped(data.n, has_classes ? kAny : 1);
    const Index n = data.n, k = margins.columns;
    require(k > 0, "there are no classes");
    const auto us = member.input<T>().shaped(n, k), vs = member.input<T>().shaped(n, k);
    const auto a = member.input<T>().shaped(2);
    const auto out = member.output<T>().shaped(kSums);
    const double a1 = a[0], a2 = a[1];

    const auto one_margin = [&](auto loss, Index begin, Index end, double* sum) {
      double lanes[kSums][kBlock] = {}, y[kBlock], weights[kBlock];
      for (Index first = begin; first < end; first += kBlock) {
        const Index count = std::min(kBlock, end - first);
        data.read_block(first, count, y, weights);
        for (Index b = 0; b < count; ++b) {
          const double u = us[first + b], v = vs[first + b];
          const double t = margins[first + b] + a1 * u + a2 * v;
          const Terms phi = loss(t, y[b]).times(weights[b]);
          lanes[0][b] += phi.value;
          lanes[1][b] += std::fabs(phi.value) + std::fabs(phi.slope * t);
          lanes[2][b] += phi.slope * u;
          lanes[3][b] += phi.slope * v;
          lanes[4][b] += phi.curvature * u * u;
          lanes[5][b] += phi.curvature * u * v;
          lanes[6][b] += phi.curvature * v * v;
        }
      }
      for (Index s = 0; s < kSums; ++s) {
        for (Index b = 0; b < kBlock; ++b) sum[s] += lanes[s][b];
      }
    };

    const auto many_margins = [&](Index begin, Index end, double* sum) {
      Scratch<double> p(padded<double>(k));
      for (Index j = begin; j < end; ++j) {
        const T *t = &margins[j * k], *u = &us[j * k], *v = &vs[j * k];
        const double y = data.target(j);
        for (Index c = 0; c < k; ++c) p[c] = t[c] + a1 * u[c] + a2 * v[c];
        const double value = softmax(&p[0], k, y);
        double row[kSums] = {value, 1 + value}, mean_u = 0, mean_v = 0;
        for (Index c = 0; c < k; ++c) mean_u += p[c] * u[c], mean_v += p[c] * v[c];
        for (Index c = 0; c < k; ++c) {
          const double slope = p[c] - (c == y), du = u[c] - mean_u, dv = v[c] - mean_v;
          row[1] += std::fabs(slope * t[c]);
          row[2] += slope * u[c];
          row[3] += slope * v[c];
          row[4] += p[c] * du * du;
          row[5] += p[c] * du * dv;
          row[6] += p[c] * dv * dv;
        }
        for (Index s = 0; s < kSums; ++s) sum[s] += data.weight(j) * row[s];
      }
    };

    Parts parts(n, 8 * n * k, kSums);
    const double* sums = parts.run(member.pool, [&](auto, Index begin, Index end, double* sum) {
      if (has_classes) return many_margins(begin, end, sum);
      with_loss(data.loss, [&](auto loss) { one_margin(loss, begin, end, sum); });
    });
    for (Index s = 0; s < kSums; ++s) out[s] = sums[s] / n;
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_plane, jaxsan::Plane);
