// The δ with β + δ = φ'(t − q δ) for one row.
#pragma once

#include "blocks.h"
#include "losses.h"

namespace jaxsan {

// A Newton step that moves a margin by less than this is trusted. After a longer one comes another.
constexpr double kTrusted = 0.3, kFirstRadius = 2;
constexpr Index kMostRepeats = 40;

// Limits how far one Newton step may move a margin. It doubles until the root is passed, and then
// halves at every turn.
class Radius {
 public:
  // The factor for a step of this length. It is `turning` if it opposes the last one.
  double shorten(double length, bool turning) {
    if (turning) radius_ = last_ / 2, turned_ = true;
    last_ = std::min(length, radius_);
    if (!turned_) radius_ *= 2;
    return last_ / length;
  }

 private:
  double radius_ = kFirstRadius, last_ = 0;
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

inline double project(LossId loss, double t, double y, double weight, double slope, double q) {
  Radius radius;
  double delta = 0, last = 0;
  for (Index i = 0; i < kMostRepeats; ++i) {
    const double step = newton_step(loss, t, y, weight, slope + delta, q);
    const double length = q * std::fabs(step);
    if (!(length > kTrusted) || loss == kSquared) return delta + step;
    last = step * radius.shorten(length, step * last < 0);
    delta += last, t -= q * last;
  }
  return delta;
}

// The same for the k margins of the multinomial loss. The caller fills `t`, and reads `delta`.
template <class S> class ClassProjection {
 public:
  explicit ClassProjection(Index k)
      : softmax_(k), slopes_(softmax_.width), step_(softmax_.width), last_(softmax_.width),
        t(&softmax_.t[0]), delta(softmax_.width) {}

  template <class T> void run(double y, double weight, const T* slopes, double q) {
    using Vector = typename S::Vector;
    const auto for_vectors = [width = softmax_.width](const auto& body) {
      for (Index c = 0; c < width; c += S::kLanes) body(c);
    };
    double* p = &softmax_.p[0];
    std::copy_n(slopes, softmax_.k, &slopes_[0]);
    for_vectors([&](Index c) { S::store(&delta[c], Vector{}), S::store(&last_[c], Vector{}); });
    Radius radius;
    for (Index i = 0; i < kMostRepeats; ++i) {
      softmax_.update();
      Vector weighted{}, total{}, largest{}, agreement{};
      for_vectors([&](Index c) {  // Sherman–Morrison, as in Multinomial.damped.
        const Vector own = S::load(p + c), inverse = 1 / (1 + weight * q * own);
        const Vector slope = weight * (own - softmax_.label(y, c));
        const Vector step = inverse * (slope - S::load(&slopes_[c]) - S::load(&delta[c]));
        S::store(&step_[c], step), S::store(p + c, own * inverse);
        weighted += own * step, total += own * inverse;
      });
      const double mean = weight * q * S::sum(weighted) / S::sum(total);
      for_vectors([&](Index c) {
        const Vector step = S::load(&step_[c]) + mean * S::load(p + c);
        S::store(&step_[c], step);
        largest = S::max(S::abs(step), largest), agreement += step * S::load(&last_[c]);
      });
      const double length = q * S::max(largest);
      const bool far = length > kTrusted;
      const double factor = far ? radius.shorten(length, S::sum(agreement) < 0) : 1;
      for_vectors([&](Index c) {
        const Vector step = factor * S::load(&step_[c]);
        S::store(&last_[c], step), S::store(&delta[c], S::load(&delta[c]) + step);
      });
      if (!far) return;
      add_scaled(t, -q, &last_[0], softmax_.k);
    }
  }

 private:
  Softmax<S> softmax_;
  const Scratch<double> slopes_, step_, last_;

 public:
  double* const t;
  const Scratch<double> delta;
};

}  // namespace jaxsan
