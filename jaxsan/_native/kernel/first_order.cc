// Steps of SAG and SVRG on a GLM. See _step in sag.py and svrg.py.
#include "losses.h"
#include "rows.h"

namespace jaxsan {
namespace {

constexpr Index kAhead = 8;  // Steps between a prefetch and its use.

// A private copy of a vector, padded with zeros.
template <class T> struct Padded : Scratch<T> {
  Padded(const T* source, Index d) : Scratch<T>(padded<T>(d)) { std::copy_n(source, d, data()); }
  T* data() const { return &(*this)[0]; }
};

// The operands that both methods start with, as FirstOrderSolver._call_native passes them.
template <class T> class Steps {
  Data<T> data_;
  const Array<const int32_t> indices_;
  const Array<const T> strengths_, numbers_;

 public:
  const Index n, d;
  const Order order;
  const T step_size;

  explicit Steps(Member& member)
      : data_(member), indices_(member.input<int32_t>().shaped(kAny)),
        strengths_(member.input<T>().shaped(kAny)), numbers_(member.input<T>().shaped(2)),
        n(data_.n), d(strengths_.rows), order{indices_, n}, step_size(numbers_[0]) {}

  // Row j's weighted φ' at the product a·w.
  double slope(Index j, double product) const {
    const Terms phi = loss_terms(data_.loss, product + data_.offset(j), data_.target(j));
    return phi.times(data_.weight(j)).slope;
  }

  // The factors with which ∇R(w) = factors·w.
  void penalty_factors(const T* w, T* factors) const {
    const T inverse_delta = 1 / numbers_[1], *strengths = strengths_.data;
    const Index size = d;
#pragma omp simd
    for (Index i = 0; i < size; ++i) {
      const T u = w[i] * inverse_delta;
      factors[i] = strengths[i] / std::sqrt(1 + u * u);
    }
  }

  // Calls step(simd, j, a, factors, inside) for each row j of the order, and soon(j) some steps
  // before. Past d, the row a holds other numbers, and the factors and `inside` are zero.
  template <class Soon, class Step> void run(const T* w, const Soon& soon, const Step& step) {
    const Index width = padded<T>(d);
    Scratch<T> scratch(3 * width);
    T *factors = &scratch[0], *inside = factors + width, *spare_row = inside + width;
    std::fill_n(inside, d, T(1));
    penalty_factors(w, factors);
    const bool is_l2 = std::isinf(numbers_[1]);
    data_.with_rows(d, 1, [&](const auto& rows) {
      vectorised<T>([=](auto simd) {
        for (Index place = 0; place < order.indices.rows; ++place) {
          order.look_ahead(place + 2 * kAhead, [&](Index j) { rows.prefetch_start(j); });
          order.look_ahead(place + kAhead, [&](Index j) {
            rows.prefetch_row(j);
            data_.prefetch_row(j);
            data_.prefetch_offset(j);
            soon(j);
          });
          const Index j = order.indices[place];
          if (!order.is_row(j)) continue;
          if (!is_l2) penalty_factors(w, factors);
          step(simd, j, rows.dense(j, spare_row), factors, inside);
        }
      });
    });
  }
};

template <class S, class T> T dot(const T* a, const T* w, Index d) {
  typename S::Vector total{};
  for (Index i = 0; i < d; i += S::kLanes) total += S::load(a + i) * S::load(w + i);
  return S::sum(total);
}

template <class T> struct SagSteps {
  static void run(Member& member) {
    Steps<T> steps(member);
    const Index n = steps.n, d = steps.d;
    const Index pending_index = member.input<int32_t>().shaped(1)[0];
    const auto pending = member.input<T>().shaped(d);
    const auto params = member.output<T>().shaped(d), table = member.output<T>().shaped(n, d);
    const auto means = member.output<T>().shaped(d), excesses = member.output<T>().shaped(d);
    if (steps.order.is_row(pending_index)) std::copy_n(pending.data, d, &table[pending_index * d]);

    const Padded<T> own_w(params.data, d), own_mean(means.data, d), own_excess(excesses.data, d);
    const Scratch<T> scratch(padded<T>(d));
    T *w = own_w.data(), *mean = own_mean.data(), *excess = own_excess.data(), *spare = &scratch[0];
    const T step_size = steps.step_size, inverse_n = 1.0 / n;
    const DenseRows<T> entries{table.data, n, d};

    const auto step = [=, &steps](auto simd, Index j, const T* a, T* factors, T* inside) {
      using S = decltype(simd);
      T* entry = const_cast<T*>(entries.dense(j, spare));
      const T slope = steps.slope(j, dot<S>(a, w, d));
      for (Index i = 0; i < d; i += S::kLanes) {
        const auto old = S::load(entry + i), point = S::load(w + i), before = S::load(mean + i);
        const auto grad = slope * S::load(a + i) + S::load(factors + i) * point;
        const auto stored = S::load(inside + i) != 0 ? grad : old;
        const auto change = inverse_n * (stored - old) - S::load(excess + i);
        const auto after = before + change;
        S::store(entry + i, stored);
        S::store(mean + i, after);
        S::store(excess + i, (after - before) - change);
        S::store(w + i, point - step_size * after);
      }
      if (entry == spare) std::copy_n(entry, d, &table[j * d]);
    };
    steps.run(w, [=](Index j) { entries.prefetch_row(j); }, step);
    std::copy_n(w, d, params.data);
    std::copy_n(mean, d, means.data);
    std::copy_n(excess, d, excesses.data);
  }
};

template <class T> struct SvrgSteps {
  static void run(Member& member) {
    Steps<T> steps(member);
    const Index d = steps.d;
    const auto snapshot = member.input<T>().shaped(d), full_grad = member.input<T>().shaped(d);
    const auto params = member.output<T>().shaped(d);

    const Padded<T> own_w(params.data, d), own_snapshot(snapshot.data, d);
    const Scratch<T> scratch(padded<T>(d));
    T *w = own_w.data(), *then = own_snapshot.data(), *loss_grad = &scratch[0];
    steps.penalty_factors(then, loss_grad);
    for (Index i = 0; i < d; ++i) loss_grad[i] = full_grad[i] - loss_grad[i] * then[i];
    const T step_size = steps.step_size;

    const auto step = [=, &steps](auto simd, Index j, const T* a, T* factors, T* inside) {
      using S = decltype(simd);
      const T change = steps.slope(j, dot<S>(a, w, d)) - steps.slope(j, dot<S>(a, then, d));
      for (Index i = 0; i < d; i += S::kLanes) {
        const auto point = S::load(w + i), row = S::load(a + i) * S::load(inside + i);
        const auto grad = change * row + (S::load(factors + i) * point + S::load(loss_grad + i));
        S::store(w + i, point - step_size * grad);
      }
    };
    steps.run(w, [](Index) {}, step);
    std::copy_n(w, d, params.data);
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_sag_steps, jaxsan::SagSteps);
JAXSAN_EXPORT(jaxsan_svrg_steps, jaxsan::SvrgSteps);
