// The part of the objective that is not smooth, for each of the flat parameters. See nonsmooth.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "call.h"

namespace jaxsan {

constexpr double kUnbounded = std::numeric_limits<double>::infinity();

// An L1 term and two bounds on one coefficient.
struct Limits {
  double threshold, low, high;

  double inside(double w) const { return w < low ? low : w > high ? high : w; }

  // The smallest subgradient at w, from the slope of the smooth part.
  double least(double w, double slope) const {
    const double shrunk = std::copysign(std::fmax(std::fabs(slope) - threshold, 0), slope);
    slope = w == 0 ? shrunk : slope + std::copysign(threshold, w);
    return (w <= low && slope > 0) || (w >= high && slope < 0) ? 0 : slope;
  }

  // The longest multiple of `move` that keeps w inside.
  double room(double w, double move) const {
    return move == 0 ? kUnbounded : ((move > 0 ? high : low) - w) / move;
  }
};

// Each array may be absent.
template <class T> struct Nonsmooth {
  const T *thresholds, *lows, *highs;
  const int32_t* labels;
  const T* strengths;  // Of each coefficient's group, or zero.
  Index size;

  Nonsmooth(Member& member, Index size)
      : thresholds(member.input<T>().optional(size)), lows(member.input<T>().optional(size)),
        highs(member.input<T>().optional(size)), labels(member.input<int32_t>().optional(size)),
        strengths(member.input<T>().optional(size)), size(size) {
    require(!lows == !highs && !labels == !strengths, "bounds and groups come in pairs");
  }

  Limits operator[](Index i) const {
    return {thresholds ? double(thresholds[i]) : 0, lows ? double(lows[i]) : -kUnbounded,
            highs ? double(highs[i]) : kUnbounded};
  }

  bool is_grouped(Index i) const {
    return strengths && strengths[i] > 0 && labels[i] >= 0 && labels[i] <= size;
  }
};

}  // namespace jaxsan
