// exp and log with no branch and no call, so that loops over rows vectorise. Good to 2 ulp.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>

namespace jaxsan {

template <class To, class From> inline To bit_cast(From x) {
  To result;
  std::memcpy(&result, &x, sizeof result);
  return result;
}

// exp(x) = 2^k exp(r), with |r| ≤ log(2)/2 and a Taylor series for exp(r).
inline double exponential(double x) {
  constexpr double kRound = 0x1.8p52;  // Adding it leaves the nearest integer in the low bits.
  const double shifted = x * 1.4426950408889634 + kRound, k = shifted - kRound;
  const double r = (x - k * 0x1.62e42fee00000p-1) - k * 0x1.a39ef35793c76p-33;
  const double r2 = r * r, r4 = r2 * r2;
  // In pairs, for a short chain of dependent operations: a row step waits for this result.
  const double low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
  const double middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
  const double high =
      (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
  const double series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
  const double result = series * bit_cast<double>((bit_cast<uint64_t>(shifted) + 1023) << 52);
  return x < -708 ? 0 : x > 709 ? std::numeric_limits<double>::infinity() : result;
}

// log(1 + x) for x in [0, 1], from the series of 2 atanh(s).
inline double log1p_unit(double x) {
  const bool large = x > 0.41421356237309503;  // Then log(1 + x) = log 2 + log((1 + x) / 2).
  const double s = (large ? x - 1 : x) / (large ? x + 3 : x + 2), s2 = s * s;
  const double s4 = s2 * s2, s8 = s4 * s4;
  const double low = (1 + s2 * (1.0 / 3)) + s4 * (1.0 / 5 + s2 * (1.0 / 7));
  const double middle = (1.0 / 9 + s2 * (1.0 / 11)) + s4 * (1.0 / 13 + s2 * (1.0 / 15));
  const double series = low + s8 * (middle + s8 * ((1.0 / 17 + s2 * (1.0 / 19)) + s4 * (1.0 / 21)));
  return 2 * s * series + (large ? 0.6931471805599453 : 0);
}

// log(x) for a normal x > 0, from its exponent and its fraction.
inline double logarithm(double x) {
  constexpr uint64_t kOne = uint64_t(1023) << 52, kBig = uint64_t(1023 + 52) << 52;
  const uint64_t bits = bit_cast<uint64_t>(x);
  const double exponent = bit_cast<double>(bits >> 52 | kBig) - (0x1p52 + 1023);
  return exponent * 0.6931471805599453 + log1p_unit(bit_cast<double>(bits << 12 >> 12 | kOne) - 1);
}

}  // namespace jaxsan
