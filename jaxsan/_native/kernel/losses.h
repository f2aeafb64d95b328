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
    const double tail = exponential(-std::fabs(t));
    return (*this)(t, y, tail, log1p_unit(tail));
  }

  Terms operator()(double t, double y, double tail, double log_of_sum) const {
    const Label label(y);
    const double z = label.sign * t, head = 1 / (1 + tail);
    return {log_of_sum - (z < 0 ? z : 0) + label.miss * z,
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

// (size + y) log(1 + exp(z)) − y t, for z = t − log(size).
struct NegativeBinomial {
  double size, log_size;

  explicit NegativeBinomial(double size) : size(size), log_size(std::log(size)) {}

  Terms operator()(double t, double y) const {
    const double z = t - log_size, tail = exponential(-std::fabs(z)), head = 1 / (1 + tail);
    const double share = z < 0 ? tail * head : head, rest = z < 0 ? head : tail * head;
    const double straight = z < 0 ? -y * t : size * z - y * log_size;
    return {(size + y) * log1p_unit(tail) + straight, size * share - y * rest,
            (size + y) * share * rest};
  }
};

constexpr Index kLogistic = 0, kSquared = 1, kMultinomial = 4;

// The multinomial loss of one row at a time. Its arrays are padded with classes of probability 0.
template <class S> class Softmax {
 public:
  explicit Softmax(Index k)
      : k(k), width((k + S::kLanes - 1) / S::kLanes * S::kLanes), t(width), p(width) {
    std::fill(&t[k], &t[width], -std::numeric_limits<double>::infinity());
  }

  // Sets the probabilities p from the margins t.
  void update() {
    typename S::Vector largest = S::load(&t[0]), sum{};
    for (Index c = S::kLanes; c < width; c += S::kLanes) largest = S::max(largest, S::load(&t[c]));
    const double shift = shift_ = S::max(largest), *margins = &t[0];
    double* odds = &p[0];
#pragma omp simd
    for (Index c = 0; c < width; ++c) odds[c] = exponential(margins[c] - shift);
    for (Index c = 0; c < width; c += S::kLanes) sum += S::load(odds + c);
    const double inverse = 1 / (sum_ = S::sum(sum));
    for (Index c = 0; c < width; c += S::kLanes) S::store(odds + c, inverse * S::load(odds + c));
  }

  double value(double y) const {
    return y >= 0 && y < k ? std::log(sum_) - (t[Index(y)] - shift_) : std::nan("");
  }

  // One at the label y and zero elsewhere, for the vector of classes from c.
  static typename S::Vector label(double y, Index c) {
    typename S::Vector classes{}, zero{};
    for (Index lane = 0; lane < S::kLanes; ++lane) classes[lane] = lane;
    return classes == y - c ? zero + 1 : zero;
  }

  const Index k, width;
  const Scratch<double> t, p;

 private:
  double shift_ = 0, sum_ = 1;
};

// Calls body(loss) for a loss of one margin.
template <class Body> inline auto with_loss(LossId id, const Body& body) {
  switch (id) {
    case kLogistic: return body(Logistic{});
    case kSquared: return body(Squared{});
    case 2: return body(PseudoHuber{});
    case 3: return body(Poisson{});
    case 5: return body(Tweedie(id.parameter));
    case 6: return body(NegativeBinomial(id.parameter));
  }
  throw std::invalid_argument("the loss is unknown");
}

// Calls body(b, terms) for each of a block's margins.
template <class Loss, class Body>
inline void for_terms(Loss loss, const double* t, const double* y, const Body& body) {
  for (Index b = 0; b < kBlock; ++b) body(b, loss(t[b], y[b]));
}

// In stages: the processor overlaps the rows of a short loop, but not those of a long one.
template <class Body>
inline void for_terms(Logistic loss, const double* t, const double* y, const Body& body) {
  double tails[kBlock], logs[kBlock];
  for (Index b = 0; b < kBlock; ++b) tails[b] = exponential(-std::fabs(t[b]));
  for (Index b = 0; b < kBlock; ++b) logs[b] = log1p_unit(tails[b]);
  for (Index b = 0; b < kBlock; ++b) body(b, loss(t[b], y[b], tails[b], logs[b]));
}

inline Terms loss_terms(LossId id, double t, double y) {
  return with_loss(id, [&](auto loss) { return loss(t, y); });
}

}  // namespace jaxsan
