// Products of X with vectors, a block of rows at a time. Vectors are padded with zeros.
#pragma once

#include "rows.h"

namespace jaxsan {

constexpr Index kGroup = 4;  // Dense rows that share each load of w, and each store of the sum.

// What to do to each entry of X first.
struct Plain {
  template <class V> V operator()(V x) const { return x; }
};

struct Square {
  template <class V> auto operator()(V x) const { return 1.0 * x * x; }
};

// A vector as `multiply` reads it. Sparse rows need no padding, and their vectors can be huge.
template <class T> class Operand {
 public:
  Operand(const T* values, Index d, bool is_sparse)
      : copy_(is_sparse && std::is_same_v<T, double> ? 0 : padded<double>(d)), data(&copy_[0]) {
    if constexpr (std::is_same_v<T, double>) data = is_sparse ? values : data;
    if (data == &copy_[0]) std::copy_n(values, d, &copy_[0]);
  }

 private:
  Scratch<double> copy_;

 public:
  const double* data;
};

// t = X w for `count` rows from `first`.
template <class S, class Rows, class Entry = Plain>
void multiply(S, const Rows& rows, Index first, Index count, const double* w, double* t,
              Entry entry = {}) {
  for (Index b = 0; b < count; ++b) {
    const auto row = rows[first + b];
    const auto term = [&](Index i) { return entry(row.values[i]) * w[row.column(i)]; };
    double sum = 0;
    Index i = 0;
    for (; i + 3 < row.size; i += 4) {
      row.prefetch_beyond(i);
      sum += (term(i) + term(i + 1)) + (term(i + 2) + term(i + 3));
    }
    for (; i < row.size; ++i) sum += term(i);
    t[b] = sum;
  }
}

// sum += Xᵀ slopes for the same rows.
template <class S, class Rows, class Entry = Plain>
void accumulate(S, const Rows& rows, Index first, Index count, const double* slopes, double* sum,
                Entry entry = {}) {
  for (Index b = 0; b < count; ++b) {
    const auto row = rows[first + b];
    const double slope = slopes[b];
#pragma GCC unroll 4
    for (Index i = 0; i < row.size; ++i) sum[row.column(i)] += slope * entry(row.values[i]);
  }
}

// A whole block of dense rows that vectors can cover.
template <class T> struct DenseBlock : DenseRows<T> {};

template <class S, class T, class Entry = Plain>
void multiply(S, const DenseBlock<T>& rows, Index first, Index, const double* w, double* t,
              Entry entry = {}) {
  for (Index b = 0; b < kBlock; b += kGroup) {
    const T* a = rows[first + b].values;
    typename S::Vector sums[kGroup] = {};
    for (Index i = 0; i < rows.d; i += S::kLanes) {
      for (Index r = 0; r < kGroup; ++r) {
        sums[r] += entry(S::load(a + r * rows.d + i)) * S::load(w + i);
      }
    }
    for (Index r = 0; r < kGroup; ++r) t[b + r] = S::sum(sums[r]);
  }
}

template <class S, class T, class Entry = Plain>
void accumulate(S, const DenseBlock<T>& rows, Index first, Index, const double* slopes, double* sum,
                Entry entry = {}) {
  for (Index b = 0; b < kBlock; b += kGroup) {
    const T* a = rows[first + b].values;
    // Memory would idle during this half of the work, so fetch the next block meanwhile.
    const T* next = first + 2 * kBlock < rows.n ? a + kBlock * rows.d : a;
    for (Index i = 0; i < rows.d; i += S::kLanes) {
      auto total = S::load(sum + i);
      for (Index r = 0; r < kGroup; ++r) {
        total += slopes[b + r] * entry(S::load(a + r * rows.d + i));
        prefetch(next + r * rows.d + i);
      }
      S::store(sum + i, total);
    }
  }
}

// Calls body(rows, first, count) for each block from `first` to `end`.
template <class Rows, class Body>
void for_blocks(const Rows& rows, Index first, Index end, const Body& body) {
  for (; first < end; first += kBlock) body(rows, first, std::min(kBlock, end - first));
}

template <class T, class Body>
void for_blocks(const DenseRows<T>& rows, Index first, Index end, const Body& body) {
  for (; first + kBlock <= end && rows.can_overrun(first + kBlock - 1); first += kBlock) {
    body(DenseBlock<T>{rows}, first, kBlock);
  }
  for (; first < end; first += kBlock) body(rows, first, std::min(kBlock, end - first));
}

// y += scale · x, over the k classes of a multinomial model.
template <class Y, class X>
inline void add_scaled(Y* __restrict y, double scale, const X* __restrict x, Index k) {
  for (Index c = 0; c < k; ++c) y[c] += scale * x[c];
}

// Calls body(simd, count, c) for runs of `count` vectors that cover the classes from c to k
// exactly.
template <Index kCount = 4, int kBytes, class Body>
inline void for_classes(Simd<double, kBytes> simd, Index c, Index k, const Body& body) {
  for (; c + kCount * simd.kLanes <= k; c += kCount * simd.kLanes) body(simd, Count<kCount>{}, c);
  if constexpr (kCount > 1) for_classes<kCount / 2>(simd, c, k, body);
  else if constexpr (kBytes > 8) for_classes<1>(Simd<double, kBytes / 2>{}, c, k, body);
}

// t = aᵀW for one row and a (d, k) matrix, of which read(simd, place) gives a vector.
template <class S, class Row, class Read>
inline void multiply_row(S widest, const Row& row, const Read& read, Index k, double* t) {
  for_classes(widest, 0, k, [=](auto simd, auto count, Index c) {
    // Four sums are always under way, so that none waits for its last addition.
    constexpr Index kEntries = 4 / count;
    typename decltype(simd)::Vector sums[4] = {};
    const auto add = [&](Index i, auto* own) {
      const Index first = row.column(i) * k + c;
      for (Index v = 0; v < count; ++v)
        own[v] += double(row.values[i]) * read(simd, first + v * simd.kLanes);
    };
    Index i = 0;
    for (; i + kEntries <= row.size; i += kEntries) {
      for (Index e = 0; e < kEntries; ++e) add(i + e, sums + e * count);
    }
    for (; i < row.size; ++i) add(i, sums);
    for (Index v = count; v < 4; ++v) sums[v % count] += sums[v];
    for (Index v = 0; v < count; ++v) simd.store(t + c + v * simd.kLanes, sums[v]);
  });
}

template <class T> auto reader(const T* w) {
  return [w](auto simd, Index place) { return simd.load(w + place); };
}

// Hands (a ∘ scales) xᵀ to add(simd, place, vector). There may be no scales.
template <class S, class Row, class T, class Add>
inline void add_outer(S widest, const Row& row, const T* scales, const double* x, Index k,
                      const Add& add) {
  for_classes(widest, 0, k, [=](auto simd, auto count, Index c) {
    typename decltype(simd)::Vector amounts[count];
    for (Index v = 0; v < count; ++v) amounts[v] = simd.load(x + c + v * simd.kLanes);
    for (Index i = 0; i < row.size; ++i) {
      const Index column = row.column(i);
      const double entry = scales ? double(row.values[i]) * scales[column] : row.values[i];
      for (Index v = 0; v < count; ++v)
        add(simd, column * k + c + v * simd.kLanes, entry * amounts[v]);
    }
  });
}

// W += a xᵀ.
template <class S, class Row>
inline void add_outer(S widest, const Row& row, const double* x, Index k, double* w) {
  add_outer(
      widest, row, static_cast<const double*>(nullptr), x, k,
      [w](auto simd, Index place, auto v) { simd.store(w + place, simd.load(w + place) + v); });
}

}  // namespace jaxsan
