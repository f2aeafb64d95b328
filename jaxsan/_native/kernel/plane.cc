// The mean loss at margins + a₁u + a₂v, with its derivatives in a. See safeguard.search.
#include "blocks.h"
#include "losses.h"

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
      double t[kBlock], u[kBlock], v[kBlock];
      for (Index first = begin; first < end; first += kBlock) {
        const Index count = std::min(kBlock, end - first);
        data.read_block(first, count, y, weights);
        read(&margins[first], count, t), read(&us[first], count, u), read(&vs[first], count, v);
        for (Index b = 0; b < kBlock; ++b) t[b] = t[b] + a1 * u[b] + a2 * v[b];
        for_terms(loss, t, y, [&](Index b, Terms terms) {
          const Terms phi = terms.times(weights[b]);
          lanes[0][b] += phi.value;
          lanes[1][b] += std::fabs(phi.value) + std::fabs(phi.slope * t[b]);
          lanes[2][b] += phi.slope * u[b];
          lanes[3][b] += phi.slope * v[b];
          lanes[4][b] += phi.curvature * u[b] * u[b];
          lanes[5][b] += phi.curvature * u[b] * v[b];
          lanes[6][b] += phi.curvature * v[b] * v[b];
        });
      }
      for (Index s = 0; s < kSums; ++s) {
        for (Index b = 0; b < kBlock; ++b) sum[s] += lanes[s][b];
      }
    };

    const auto many_margins = [&](auto simd, Index begin, Index end, double* sum) {
      using S = decltype(simd);
      Softmax<S> softmax(k);
      const Scratch<double> t(softmax.width), u(softmax.width), v(softmax.width);
      typename S::Vector lanes[kSums] = {};
      for (Index j = begin; j < end; ++j) {
        const double y = data.target(j), weight = data.weight(j);
        for_classes<1>(simd, 0, k, [&](auto part, auto, Index c) {
          const auto first = part.load(&margins[j * k + c]);
          const auto du = part.load(&us[j * k + c]), dv = part.load(&vs[j * k + c]);
          part.store(&t[c], first), part.store(&u[c], du), part.store(&v[c], dv);
          part.store(&softmax.t[c], first + a1 * du + a2 * dv);
        });
        softmax.update();
        typename S::Vector sum_u{}, sum_v{};
        for (Index c = 0; c < softmax.width; c += S::kLanes) {
          const auto p = S::load(&softmax.p[c]);
          sum_u += p * S::load(&u[c]), sum_v += p * S::load(&v[c]);
        }
        const double mean_u = S::sum(sum_u), mean_v = S::sum(sum_v), value = softmax.value(y);
        sum[0] += weight * value, sum[1] += weight * (1 + value);
        for (Index c = 0; c < softmax.width; c += S::kLanes) {
          const auto p = S::load(&softmax.p[c]), slope = weight * (p - softmax.label(y, c));
          const auto du = S::load(&u[c]) - mean_u, dv = S::load(&v[c]) - mean_v;
          lanes[1] += S::abs(slope * S::load(&t[c]));
          lanes[2] += slope * S::load(&u[c]);
          lanes[3] += slope * S::load(&v[c]);
          lanes[4] += weight * p * du * du;
          lanes[5] += weight * p * du * dv;
          lanes[6] += weight * p * dv * dv;
        }
      }
      for (Index s = 1; s < kSums; ++s) sum[s] += S::sum(lanes[s]);
    };

    Parts parts(n, 8 * n * k, kSums);
    const double* sums =
        parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
          if (has_classes) return many_margins(simd, begin, end, sum);
          with_loss(data.loss, [&](auto loss) { one_margin(loss, begin, end, sum); });
        });
    for (Index s = 0; s < kSums; ++s) out[s] = sums[s] / n;
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_plane, jaxsan::Plane);
