// The Hessian of a working set, from a copy of its columns. A sweep is then a pass over those.
#pragma once

#include "working_set.h"

namespace jaxsan {

// It has the methods of Gram. Columns that are `kFull` keep their zeros, and need no row numbers.
template <class T, bool kFull> class Columns {
 public:
  template <class Rows>
  Columns(const Rows& rows, const WorkingSet& set, Curvature<T> curvature, const Pool& pool)
      : effects(rows.n * (curvature.k + bool(curvature.coupling))), set_(set),
        curvature_(curvature), n_(rows.n), starts_(set.columns.size() + 1),
        changes_(effects.data()), shared_(changes_ + n_ * curvature.k) {
    const Index parts = rows.entries() > 1 << 16 ? pool.size : 1;
    if constexpr (kFull) copy_full(rows, pool, parts);
    else copy_entries(rows, pool, parts);
  }

  double own(Index a) const {
    return sum(a, [&](Index, Index i, double value) { return value * value * row_curvature(i); });
  }

  double between(Index a, Index b) const {
    const T* coupling = curvature_.coupling;
    const Index other = set_.classes[b], end = starts_[set_.members[b] + 1];
    const bool is_same = set_.classes[a] == other;
    const auto weight = [&](Index j, Index i) {
      const double shared = coupling ? double(coupling[i]) * coupling[j * curvature_.k + other] : 0;
      return (is_same ? curvature_.diagonal[i] : 0) - shared;
    };
    if constexpr (kFull) {
      const T* of_b = &values_[end - n_];
      return sum(a, [&](Index j, Index i, double value) { return weight(j, i) * value * of_b[j]; });
    }
    double total = 0;
    for (Index e = starts_[set_.members[a]], f = starts_[set_.members[b]];
         e < starts_[set_.members[a] + 1] && f < end;) {
      const Index j = rows_[e], l = rows_[f], i = j * curvature_.k + set_.classes[a];
      total += j == l ? weight(j, i) * values_[e] * values_[f] : 0;
      e += j <= l, f += l <= j;
    }
    return total;
  }

  // Zero for a short column, which would not repay a move of the intercept with each of its own.
  double with_intercept(Index a, Index) const {
    const Index length = starts_[set_.members[a] + 1] - starts_[set_.members[a]];
    if (4 * length < n_) return 0;
    return sum(a, [&](Index, Index i, double value) { return value * row_curvature(i); });
  }

  double slope(Index a) const {
    const T* coupling = curvature_.coupling;
    if (!coupling) return sum(a, [&](Index j, Index, double value) { return value * changes_[j]; });
    return sum(a, [&](Index j, Index i, double value) {
      return value * (changes_[i] - coupling[i] * shared_[j]);
    });
  }

  void move(Index a, double delta) {
    const T *diagonal = curvature_.diagonal, *coupling = curvature_.coupling;
    const Index k = curvature_.k, c = set_.classes[a], start = starts_[set_.members[a]];
    const Index end = starts_[set_.members[a] + 1];
    if (kFull && k == 1) {
#pragma omp simd
      for (Index j = 0; j < n_; ++j) changes_[j] += delta * values_[start + j] * diagonal[j];
      return;
    }
    for (Index e = start; e < end; ++e) {
      const Index j = kFull ? e - start : rows_[e], i = j * k + c;
      changes_[i] += delta * values_[e] * diagonal[i];
      if (coupling) shared_[j] += delta * values_[e] * coupling[i];
    }
  }

  double product(const Numbers&, const Numbers& of_u, const Numbers& of_v) const {
    const Index margins = n_ * curvature_.k;
    double total = 0;
    for (Index i = 0; i < margins; ++i)
      total += curvature_.diagonal[i] > 0 ? of_u[i] * (of_v[i] / curvature_.diagonal[i]) : 0;
    for (Index i = margins; i < Index(of_u.size()); ++i) total -= of_u[i] * of_v[i];
    return total;
  }

  Numbers effects;  // The margins' moves times `diagonal`, and then each row's times `coupling`.

 private:
  // Each part of the rows counts its entries in each column, and so learns where to put them.
  template <class Rows> void copy_entries(const Rows& rows, const Pool& pool, Index parts) {
    const Index width = set_.columns.size();
    std::vector<Index> next(parts * width);
    const auto for_entries = [&](const auto& body) {
      parallel_for(pool, parts, [&](Index part) {
        std::vector<int32_t> places(width);
        std::vector<T> values(width);
        for (Index j = n_ * part / parts; j < n_ * (part + 1) / parts; ++j) {
          const Index count = set_.gather(rows[j], places.data(), values.data());
          for (Index e = 0; e < count; ++e) body(next[part * width + places[e]]++, j, values[e]);
        }
      });
    };
    for_entries([](Index, Index, T) {});
    for (Index i = 0, total = 0; i < width; starts_[++i] = total) {
      for (Index part = 0; part < parts; ++part)
        total += std::exchange(next[part * width + i], total);
    }
    rows_.reset(new int32_t[starts_.back()]), values_.reset(new T[starts_.back()]);
    for_entries([&](Index place, Index j, T value) { rows_[place] = j, values_[place] = value; });
  }

  void copy_full(const DenseRows<T>& rows, const Pool& pool, Index parts) {
    const Index width = set_.columns.size();
    for (Index place = 0; place <= width; ++place) starts_[place] = place * n_;
    values_.reset(new T[starts_.back()]);
    parallel_for(pool, parts, [&](Index part) {
      for (Index first = 0; first < n_; first += kBlock) {
        for (Index place = width * part / parts; place < width * (part + 1) / parts; ++place) {
          for (Index j = first; j < std::min(first + kBlock, n_); ++j)
            values_[place * n_ + j] = rows[j].values[set_.columns[place]];
        }
      }
    });
  }

  double row_curvature(Index i) const {
    const double coupling = curvature_.coupling ? curvature_.coupling[i] : 0;
    return curvature_.diagonal[i] - coupling * coupling;
  }

  // Of term(row, place of its margin, value) over a slot's column.
  template <class Term> double sum(Index a, const Term& term) const {
    const Index k = curvature_.k, c = set_.classes[a], end = starts_[set_.members[a] + 1];
    double total = 0;
    if constexpr (kFull) {
      const T* values = &values_[end - n_];
      if (k == 1) {
#pragma omp simd reduction(+ : total) simdlen(16)
        for (Index j = 0; j < n_; ++j) total += term(j, j, values[j]);
      }
      for (Index j = 0; k > 1 && j < n_; ++j) total += term(j, j * k + c, values[j]);
    } else {
      const auto at = [&](Index e) { return term(rows_[e], rows_[e] * k + c, values_[e]); };
      Index e = starts_[set_.members[a]];
      for (; e + 3 < end; e += 4) total += (at(e) + at(e + 1)) + (at(e + 2) + at(e + 3));
      for (; e < end; ++e) total += at(e);
    }
    return total;
  }

  const WorkingSet& set_;
  Curvature<T> curvature_;
  Index n_;
  std::vector<Index> starts_;
  std::unique_ptr<int32_t[]> rows_;
  std::unique_ptr<T[]> values_;
  double *changes_, *shared_;  // The two parts of `effects`.
};

}  // namespace jaxsan
