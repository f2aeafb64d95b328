// The steps of coordinate descent: on one coefficient, and on a group of them whose norm is
// penalised.
#pragma once

#include "visits.h"
#include "working_set.h"

namespace jaxsan {

// A visit to a group sweeps over its members, but the other groups must not wait long for that.
constexpr Index kGroupSweeps = 20, kMemberSteps = 200, kRootSteps = 50;
constexpr double kGroupSettled = 1e-3;  // A sweep's gain over the whole visit's.

struct Coefficient : Limits {
  double start, value, grad, ridge;
  Index intercept;  // The slot of its class's intercept, or -1.
  double centre = 0,
         stiffness = 0;  // The intercept moves by −centre with it. That move's curvature.
};

struct Group {
  double strength;
  std::vector<Index> slots, order;  // `order` has the places in `slots`, as they are next visited.
  Numbers hessian, values, slopes;  // Of its members, as each moves with its intercept.
};

// The x ≥ 0 with stiffness·x + strength·x / √(x² + others²) = pull. Newton's steps rise towards it.
inline double shrunk_size(double pull, double stiffness, double strength, double others) {
  double x = pull > strength ? (pull - strength) / stiffness : 0;
  for (Index step = 0; others > 0 && step < kRootSteps; ++step) {
    const double norm = std::sqrt(x * x + others * others), share = others / norm;
    const double change = (pull - stiffness * x - strength * x / norm) /
                          (stiffness + strength * share * share / norm);
    if (!(change > 1e-14 * x)) break;
    x += change;
  }
  return x;
}

// The coefficients of a working set, on a model of their Hessian.
template <class Model> class Coordinates {
 public:
  Coordinates(Model& model, std::vector<Coefficient>& all, std::vector<Group>& groups)
      : model_(model), all_(all) {
    for (Index a = all.size() - 1; a >= 0;
         --a) {  // The intercepts come last, and are needed first.
      Coefficient& x = all[a];
      const double own = model.own(a), pivot = x.intercept < 0 ? 0 : all[x.intercept].stiffness;
      const double mixed = pivot > 0 ? model.with_intercept(a, x.intercept) : 0;
      x.centre = pivot > 0 ? mixed / pivot : 0;
      x.stiffness = (own - x.centre * mixed > 1e-13 * own ? own - x.centre * mixed : 0) + x.ridge;
    }
    for (Group& group : groups) {
      const Index size = group.slots.size();
      group.hessian.resize(size * size), group.values.resize(size), group.slopes.resize(size);
      group.order.resize(size), std::iota(group.order.begin(), group.order.end(), 0);
      for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j <= i; ++j)
          group.hessian[i * size + j] = group.hessian[j * size + i] =
              between(group.slots[i], group.slots[j]);
      }
    }
  }

  // Each visit goes to the minimum over its own coefficients, and returns twice the gain.
  double visit(Index a) {
    const Coefficient& x = all_[a];
    const double slope = slope_of(a), pull = x.stiffness * x.value - slope;
    const bool is_zero = std::fabs(pull) < x.threshold;
    if (!is_zero && !(x.stiffness > 0)) {
      is_stuck |= x.least(x.value, slope) != 0;
      return 0;
    }
    const double delta = is_zero ? 0 : -(slope + std::copysign(x.threshold, pull)) / x.stiffness;
    const double moved = move_to(a, x.inside(is_zero ? 0 : x.value + delta));
    return x.stiffness * moved * moved;
  }

  double visit(Group& group, Random& random) {
    const Index size = group.slots.size();
    for (Index i = 0; i < size; ++i)
      group.values[i] = all_[group.slots[i]].value, group.slopes[i] = slope_of(group.slots[i]);
    double total = 0;
    for (Index sweep = 0; sweep < kGroupSweeps && sweep * size < kMemberSteps; ++sweep) {
      double gain = along_radius(group);
      random.shuffle(group.order.data(), size);
      for (Index i : group.order) gain += on_member(group, i);
      if (!(gain > kGroupSettled * (total += gain))) break;
    }
    for (Index i = 0; i < size; ++i) move_to(group.slots[i], group.values[i]);
    return total;
  }

  bool is_stuck = false;  // Whether a coefficient with a slope had no curvature.

 private:
  double slope_of(Index a) const {
    const Coefficient& x = all_[a];
    const double slope = x.grad + model_.slope(a) + x.ridge * (x.value - x.start);
    if (x.centre == 0) return slope;
    return slope - x.centre * (all_[x.intercept].grad + model_.slope(x.intercept));
  }

  // Returns the move. One that is only rounding is left out, unless it ends on a kink.
  double move_to(Index a, double value) {
    Coefficient& x = all_[a];
    const double delta = value - x.value;
    const bool is_on_bound = delta != 0 && (value == x.low || value == x.high);
    if (!is_on_bound && !(std::fabs(delta) > 1e-15 * std::fabs(x.value))) return 0;
    x.value = value;
    model_.move(a, delta);
    if (x.centre == 0) return delta;
    all_[x.intercept].value -= x.centre * delta;
    model_.move(x.intercept, -x.centre * delta);
    return delta;
  }

  double between(Index a, Index b) const {
    const Coefficient &x = all_[a], &y = all_[b];
    if (a == b) return x.stiffness;
    const double plain = model_.between(a, b);
    if (x.centre != 0 && y.centre != 0 && x.intercept == y.intercept)
      return plain - x.centre * y.centre * all_[x.intercept].stiffness;
    const auto term = [&](double factor, Index c, Index e) {
      return factor == 0 ? 0 : factor * model_.between(c, e);
    };
    return plain - term(x.centre, x.intercept, b) - term(y.centre, a, y.intercept) +
           term(x.centre * y.centre, x.intercept, y.intercept);
  }

  // Scales the group. Single coefficients could neither take it to zero, nor away from there.
  double along_radius(Group& group) {
    const Index size = group.slots.size();
    const bool is_zero = std::all_of(group.values.begin(), group.values.end(),
                                     [](double value) { return value == 0; });
    way_ = group.values, image_.assign(size, 0);
    double slope = 0, squares = 0, longest = kUnbounded, shortest = is_zero ? 0 : -1;
    for (Index i = 0; i < size; ++i) {
      const Coefficient& x = all_[group.slots[i]];
      if (is_zero) way_[i] = -x.least(0, group.slopes[i]);
      slope += way_[i] * group.slopes[i] + x.threshold * std::fabs(way_[i]);
      squares += way_[i] * way_[i];
      longest = std::min(longest, x.room(group.values[i], way_[i]));
      shortest = std::max(shortest, -x.room(group.values[i], -way_[i]));
    }
    slope += group.strength * std::sqrt(squares);
    if (is_zero && !(slope < 0)) return 0;
    for (Index i = 0; i < size; ++i)
      add_scaled(image_.data(), way_[i], &group.hessian[i * size], size);
    const double curvature = std::inner_product(way_.begin(), way_.end(), image_.begin(), 0.0);
    const double length = std::min(std::max(-slope / std::fabs(curvature), shortest), longest);
    if (!std::isfinite(length)) return 0;
    for (Index i = 0; i < size; ++i)
      group.values[i] = all_[group.slots[i]].inside(group.values[i] + length * way_[i]);
    add_scaled(group.slopes.data(), length, image_.data(), size);
    return std::fabs(curvature) * length * length;
  }

  double on_member(Group& group, Index i) {
    const Index size = group.slots.size();
    const Coefficient& x = all_[group.slots[i]];
    const double pull = x.stiffness * group.values[i] - group.slopes[i];
    double others = 0;
#pragma omp simd reduction(+ : others)
    for (Index j = 0; j < size; ++j) others += j == i ? 0 : group.values[j] * group.values[j];
    const double left = std::fmax(std::fabs(pull) - x.threshold, 0);
    const double value = x.inside(
        std::copysign(shrunk_size(left, x.stiffness, group.strength, std::sqrt(others)), pull) +
        0.0);
    if (!std::isfinite(value)) return is_stuck = true, 0;
    const double delta = value - std::exchange(group.values[i], value);
    if (delta != 0) add_scaled(group.slopes.data(), delta, &group.hessian[i * size], size);
    return x.stiffness * delta * delta;
  }

  Model& model_;
  std::vector<Coefficient>& all_;
  Numbers way_, image_;
};

}  // namespace jaxsan
