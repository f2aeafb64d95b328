// Steps of SAN and SANA on a GLM. See SAN._step and GLM.newton_direction.
#include "losses.h"
#include "rows.h"

namespace jaxsan {
namespace {

constexpr Index kAhead = 8;  // Steps between a prefetch and its use.

template <class T> struct SanSteps {
  static void run(Member& member) {
    Data<T> data(member);
    const Index n = data.n;
    const Order order{member.input<int32_t>().shaped(kAny), n};
    const auto strengths = member.input<T>().shaped(kAny), numbers = member.input<T>().shaped(2);
    const Index d = strengths.rows;
    const Index pending_index = member.input<int32_t>().shaped(1)[0];
    const auto pending = member.input<T>().shaped(d);
    const auto params = member.output<T>().shaped(d), table = member.output<T>().shaped(n, d);
    const auto table_mean = member.output<T>().shaped(d), shifts = member.output<T>().shaped(d);
    const bool simultaneous = member.attribute("simultaneous");  // SANA
    const T step_size = numbers[0], inverse_delta = 1 / numbers[1];
    const T identity = simultaneous ? 1 - 1.0 / n : 1, inverse_n = 1.0 / n;

    if (order.is_row(pending_index)) std::copy_n(pending.data, d, &table[pending_index * d]);

    // Private copies, padded with zeros. Then the lanes past d add nothing and move nothing.
    const Index width = padded<T>(d);
    Scratch<T> scratch(7 * width);
    T *w = &scratch[0], *mean = w + width, *shift = mean + width, *slope = shift + width;
    T *inverse = slope + width, *spare_row = inverse + width, *spare_entry = spare_row + width;
    std::copy_n(params.data, d, w);
    std::copy_n(table_mean.data, d, mean);
    std::copy_n(shifts.data, d, shift);

    // ∇R(w) = slope·w, and inverse = 1 / (identity + ∇²R(w)). Both are constant for L2.
    const auto update_penalty = [=] {
#pragma omp simd
      for (Index i = 0; i < d; ++i) {
        const T u = w[i] * inverse_delta, flat = 1 / std::sqrt(1 + u * u);
        slope[i] = strengths[i] * flat;
        inverse[i] = 1 / (identity + slope[i] * flat * flat);
      }
    };
    update_penalty();

    data.with_rows(d, 1, [&](const auto& rows) {
      vectorised<T>([=](auto simd) {
        using S = decltype(simd);
        const DenseRows<T> entries{table.data, n, d};
        const T* subtracted = shift;
        for (Index step = 0; step < order.indices.rows; ++step) {
          order.look_ahead(step + 2 * kAhead, [&](Index j) { rows.prefetch_start(j); });
          order.look_ahead(step + kAhead, [&](Index j) {
            rows.prefetch_row(j);
            entries.prefetch_row(j);
            data.prefetch_row(j);
            data.prefetch_offset(j);
          });
          const Index j = order.indices[step];
          if (j == n && !simultaneous) {
            for (Index i = 0; i < d; ++i) shift[i] += step_size * (mean[i] - shift[i]);
          }
          if (!order.is_row(j)) continue;
          if (inverse_delta != 0) update_penalty();

          const T* a = rows.dense(j, spare_row);
          T* entry = const_cast<T*>(entries.dense(j, spare_entry));
          const auto excess = [&](Index i) {  // ∇R(w) − α_j
            const auto alpha = S::load(entry + i) - S::load(subtracted + i);
            return S::load(slope + i) * S::load(w + i) - alpha;
          };
          typename S::Vector t{}, q{}, drift{};
          for (Index i = 0; i < d; i += S::kLanes) {
            const auto row = S::load(a + i), scaled = row * S::load(inverse + i);
            t += row * S::load(w + i);
            q += scaled * row;
            drift += scaled * excess(i);
          }
          const Terms phi = loss_terms(data.loss, S::sum(t) + data.offset(j), data.target(j))
                                .times(data.weight(j));
          const T x = (phi.slope - phi.curvature * S::sum(drift)) / (1 + phi.curvature * S::sum(q));
          for (Index i = 0; i < d; i += S::kLanes) {
            const auto move = -step_size * S::load(inverse + i) * (excess(i) + x * S::load(a + i));
            const auto old = S::load(entry + i), stored = old - move;
            S::store(entry + i, stored);
            S::store(w + i, S::load(w + i) + move);
            S::store(mean + i, S::load(mean + i) + inverse_n * (stored - old));
          }
          if (entry == spare_entry) std::copy_n(entry, d, &table[j * d]);
          if (simultaneous) subtracted = mean;
        }
        std::copy_n(subtracted, d, shifts.data);
      });
    });
    std::copy_n(w, d, params.data);
    std::copy_n(mean, d, table_mean.data);
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_san_steps, jaxsan::SanSteps);
