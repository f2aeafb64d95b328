// The δ with β + δ = φ'(t − q δ) for one row. See project in row_steps.py.
#pragma once

#include "losses.h"

namespace jaxsan {

// TRUSTED, FIRST_RADIUS and MAX_REPEATS of row_steps.py.
struct Trust {
  double length, first_radius;
  Index repeats;
};

// Limits how far one Newton step may move a margin.
class Radius {
 public:
  explicit Radius(double first) : radius_(first) {}

  // The factor for a step of this length. It is `turning` if it opposes the last one.
  double shorten(double length, bool turning) {
    if (turning) radius_ = last_ / 2, turned_ = true;
    last_ = std::min(length, radius_);
    if (!turned_) radius_ *= 2;
    return last_ / length;
  }

 private:
  double radius_, last_ = 0;
  bool turned_ = false;
};

// (φ'(t) − β) / (1 + φ''(t) q).
inline double newton_step(LossId loss, double t, double y, double weight, double slope, double q) {
  if (loss == kLogistic) {  // With one division in place of two: the next step waits for this one.
    const Label label(y);
    const double tail = exponential(-std::fabs(t)), sum = 1 + tail, wrong = label.sign * t < 0;
    const double pull = -label.sign * weight;
    slope += pull * label.miss;
    return sum * ((pull * wrong - slope) + tail * (pull * (1 - wrong) - slope)) /
           (1 + tail * (2 + weight * q + tail));
  }
  const Terms phi = loss_terms(loss, t, y).times(weight);
  return (phi.slope - slope) / (1 + phi.curvature * q);
}

inline double project(const Trust& trust, LossId loss, double t, double y, double weight,
                      double slope, double q) {
  Radius radius(trust.first_radius);
  double delta = 0, last = 0;
  for (Index i = 0; i < trust.repeats; ++i) {
    const double step = newton_step(loss, t, y, weight, slope + delta, q);
    const double length = q * std::fabs(step);
    if (!(length > trust.length) || loss == kSquared) return delta + step;
    last = step * radius.shorten(length, step * last < 0);
    delta += last, t -= q * last;
  }
  return delta;
}

// The same for the k margins of the multinomial loss. `spare` holds 3 · padded(k) numbers.
template <class T>
void project_classes(const Trust& trust, const double* t, double y, double weight, const T* slopes,
                     double q, Index k, double* delta, double* spare) {
  double *p = spare, *step = p + padded<double>(k), *last = step + padded<double>(k);
  std::fill_n(delta, k, 0);
  std::fill_n(last, k, 0);
  Radius radius(trust.first_radius);
  for (Index i = 0; i < trust.repeats; ++i) {
    for (Index c = 0; c < k; ++c) p[c] = t[c] - q * delta[c];
    softmax(p, k, y);
    double weighted = 0, total = 0, largest = 0, agreement = 0;
    for (Index c = 0; c < k; ++c) {  // Sherman–Morrison, as in Multinomial.damped.
      const double inverse = 1 / (1 + weight * q * p[c]);
      step[c] = inverse * (weight * (p[c] - (c == y)) - slopes[c] - delta[c]);
      weighted += weight * q * p[c] * step[c];
      total += p[c] *= inverse;
    }
    for (Index c = 0; c < k; ++c) {
      step[c] += p[c] * (weighted / total);
      largest = std::max(largest, std::fabs(step[c]));
      agreement += step[c] * last[c];
    }
    const bool far = q * largest > trust.length;
    const double factor = far ? radius.shorten(q * largest, agreement < 0) : 1;
    for (Index c = 0; c < k; ++c) delta[c] += last[c] = factor * step[c];
    if (!far) return;
  }
}

}  // namespace jaxsan
