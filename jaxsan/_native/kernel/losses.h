// The built-in losses, numbered as Loss.native_id numbers them in losses.py.
#pragma once

#include <cmath>

#include "elementary.h"
#include "rows.h"

namespace jaxsan {

struct Terms {
  double value, slope, curvature;

  // A row of weight zero is absent, even if its loss overflows.
  Terms times(double weight) const {
    const bool absent = weight == 0;
    return {absent ? 0 : weight * value, absent ? 0 : weight * slope,
            absent ? 0 : weight * curvature};
  }
};

// A logistic target is its nearer label, ±1, and how far it is from that. See Logistic.encode.
struct Label {
  double sign, miss;
  explicit Label(double y) : sign(y > 0.5 ? 1 : -1), miss(y > 0.5 ? 1 - y : y < 0 ? 0 : y) {}
};

struct Logistic {
  Terms operator()(double t, double y) const {
    const Label label(y);
    const double z = label.sign * t, tail = exponential(-std::fabs(z)), head = 1 / (1 + tail);
    return {log1p_unit(tail) - (z < 0 ? z : 0) + label.miss * z,
            label.sign * (label.miss - (z < 0 ? head : tail * head)), tail * head * head};
  }
};

struct Squared {
  Terms operator()(double t, double y) const { return {0.5 * (t - y) * (t - y), t - y, 1}; }
};

struct PseudoHuber {
  Terms operator()(double t, double y) const {
    const double r = t - y, root = std::sqrt(1 + r * r), inverse = 1 / root;
    return {r * r / (root + 1), r * inverse, inverse * inverse * inverse};
  }
};

struct Poisson {
  Terms operator()(double t, double y) const {
    const double mean = exponential(t);
    return {mean - y * t, mean - y, mean};
  }
};

struct Tweedie {
  double up, down, over_up, over_down;

  explicit Tweedie(double power)
      : up(2 - power), down(power - 1), over_up(up > 0 ? 1 / up : 0),
        over_down(down > 0 ? 1 / down : 0) {}

  Terms operator()(double t, double y) const {
    const bool is_zero = y == 0;
    const double log_y = logarithm(y), rising = exponential(up * t);
    const double falling = is_zero ? 0 : y * exponential(-down * t);
    const double both = is_zero ? 0 : exponential(up * log_y), limit = both * (t - log_y);
    return {(up > 0 ? (rising - both) * over_up : limit) +
                (down > 0 ? (falling - both) * over_down : -limit),
            rising - falling, up * rising + down * falling};
  }
};

constexpr Index kLogistic = 0, kSquared = 1, kMultinomial = 4;

// Turns k margins into probabilities, in place, and returns the multinomial loss. `t` is padded.
inline double softmax(double* t, Index k, double y) {
  const double largest = *std::max_element(t, t + k);
  const bool is_label = y >= 0 && y < k;
  const double own = is_label ? t[Index(y)] - largest : std::nan("");
  double sum = 0;
  for (Index c = 0; c < padded<double>(k); ++c) t[c] = exponential(t[c] - largest);
  std::fill(t + k, t + padded<double>(k), 0);
  for (Index c = 0; c < k; ++c) sum += t[c];
  for (Index c = 0; c < k; ++c) t[c] *= 1 / sum;
  return std::log(sum) - own;
}

// Calls body(loss) for a loss of one margin.
template <class Body> inline auto with_loss(LossId id, const Body& body) {
  switch (id) {
    case kLogistic: return body(Logistic{});
    case kSquared: return body(Squared{});
    case 2: return body(PseudoHuber{});
    case 3: return body(Poisson{});
    case 5: return body(Tweedie(id.parameter));
  }
  throw std::invalid_argument("the loss is unknown");
}

inline Terms loss_terms(LossId id, double t, double y) {
  return with_loss(id, [&](auto loss) { return loss(t, y); });
}

}  // namespace jaxsan
