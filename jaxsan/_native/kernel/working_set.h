// The coefficients that coordinate descent may move, and their Hessian as a matrix.
#pragma once

#include <numeric>

#include "nonsmooth.h"
#include "outer.h"

namespace jaxsan {

constexpr Index kFirstEntrants = 128;  // Later, as many coefficients may enter as are in the set.
constexpr double kNearlyIn = 0.9;  // The share of its threshold at which a slope is a candidate.

using Numbers = std::vector<double>;

// The flat parameters that are off their kinks, and those that are nearest to leaving them. Also
// whether that is all that are near.
template <class T>
std::pair<std::vector<Index>, bool> may_move(const T* params, const T* grad,
                                             const Nonsmooth<T>& nonsmooth, Index size) {
  std::vector<Index> chosen;
  std::vector<std::pair<double, Index>> candidates;  // Past `size`, the label of a group.
  // Each group's squared pull as a share of its strength, or infinity if it is not at zero.
  Numbers pulls(nonsmooth.labels ? size + 1 : 0);
  for (Index i = 0; i < size; ++i) {
    const Limits x = nonsmooth[i];
    if (nonsmooth.is_grouped(i)) {
      const double pull = x.least(0, grad[i]) / nonsmooth.strengths[i];
      pulls[nonsmooth.labels[i]] += params[i] != 0 ? kUnbounded : pull * pull;
    } else if (params[i] == 0 && x.threshold > 0) {
      const double pull = std::fabs(grad[i]);
      if (pull > kNearlyIn * x.threshold && x.room(0, -grad[i]) > 0)
        candidates.emplace_back(-pull / x.threshold, i);
    } else if (size <= kFirstEntrants || (params[i] != x.low && params[i] != x.high) ||
               x.least(params[i], grad[i]) != 0) {
      chosen.push_back(i);
    }
  }
  const Index members =
      pulls.empty() ? 0 : size - std::count(nonsmooth.strengths, nonsmooth.strengths + size, 0);
  Index present = chosen.size(), groups = 0;
  for (Index label = 0; label < Index(pulls.size()); ++label) {
    const double pull = std::sqrt(pulls[label]);
    present += pull == kUnbounded, groups += pull > 0;
    if (pull > kNearlyIn && pull < kUnbounded) candidates.emplace_back(-pull, size + label);
  }
  const Index group_size = std::max<Index>(1, members / std::max<Index>(1, groups));
  const Index room = std::max((kFirstEntrants + group_size - 1) / group_size, present);
  const bool has_all = Index(candidates.size()) <= room;
  if (!has_all) {
    std::nth_element(candidates.begin(), candidates.begin() + room, candidates.end());
    candidates.resize(room);
  }
  for (const auto& [_, i] : candidates) {
    if (i < size) chosen.push_back(i);
    if (i >= size) pulls[i - size] = kUnbounded;
  }
  for (Index i = 0; nonsmooth.labels && i < size; ++i) {
    if (nonsmooth.is_grouped(i) && pulls[nonsmooth.labels[i]] == kUnbounded) chosen.push_back(i);
  }
  std::sort(chosen.begin(), chosen.end());
  return {chosen, has_all};
}

// The coefficients that may move, ordered by column and then by class. Each has a slot.
struct WorkingSet {
  std::vector<Index> columns, first_slots;  // Of each column in the set; the second has one more.
  std::vector<Index> members, classes;      // Of each slot: its column's place, and its class.
  std::vector<int32_t> places;              // Of each column of X in `columns`, or -1.

  // For some of the flat parameters of d columns and k classes, in increasing order.
  WorkingSet(const std::vector<Index>& chosen, Index d, Index k) : places(d, -1) {
    for (Index i : chosen) {
      if (places[i / k] < 0) {
        places[i / k] = columns.size();
        columns.push_back(i / k), first_slots.push_back(members.size());
      }
      members.push_back(places[i / k]), classes.push_back(i % k);
    }
    first_slots.push_back(members.size());
  }

  Index size() const { return members.size(); }

  // Writes the places and values of the row's entries that are in the set, and returns their count.
  // No branch asks whether an entry is in, since that cannot be predicted.
  template <class T, class Place, class Value>
  Index gather(const SparseRow<T>& row, Place* found, Value* values) const {
    const Index most = columns.size();
    Index count = 0;
    for (Index i = 0; i < row.size && count < most; ++i) {
      const int32_t place = places[row.column(i)];
      found[count] = place, values[count] = row.values[i], count += place >= 0;
    }
    return count;
  }

  template <class T, class Place, class Value>
  Index gather(const DenseRow<T>& row, Place* found, Value* values) const {
    const Index most = columns.size();
    Index count = 0;
    for (Index place = 0; place < most; ++place) {
      const T value = row.values[columns[place]];
      found[count] = place, values[count] = value, count += value != 0;
    }
    return count;
  }
};

// Row j's Hessian in its k margins is diag(diagonal_j) − coupling_j coupling_jᵀ.
template <class T> struct Curvature {
  const T *diagonal, *coupling;
  Index k;
};

// Whether a vector of length m with `count` entries is quicker to treat as a full one.
inline bool is_full(double count, Index m) { return 4 * count >= m; }

// The Hessian H of the set as a matrix: dear to make, and a sweep then costs no pass over X.
class Gram {
 public:
  template <class Rows, class T>
  Gram(const Rows& rows, const WorkingSet& set, Curvature<T> curvature, Index work,
       const Pool& pool)
      : effects(set.size()), m_(set.size()), matrix_(m_ * m_) {
    const Index m = m_, k = curvature.k, stride = stride_for(padded<double>(m));
    Parts parts(rows.n, work, padded<double>(m) * stride);
    const double* sums = parts.run(pool, [&](auto simd, Index begin, Index end, double* sum) {
      OuterSum<decltype(simd)> outer(sum, m, stride);
      const auto add = [&](double scale, const int32_t* slots, const double* values, Index count) {
        if (!is_full(count, m)) return add_sparse_outer(scale, slots, values, count, stride, sum);
        double *v = outer.next(scale < 0), root = std::sqrt(std::fabs(scale));
        if (count == m) {
          for (Index a = 0; a < m; ++a) v[a] = root * values[a];
          return;
        }
        std::fill_n(v, m, 0);
        for (Index a = 0; a < count; ++a) v[slots[a]] = root * values[a];
      };
      // The row's entries. With several classes, those of all slots and then those of each class.
      const Index room = set.columns.size(), listed = curvature.coupling ? m + k * room : 0;
      std::vector<int32_t> places(room), slots(listed), counts(k);
      Numbers entries(room), values(listed);
      for (Index j = begin; j < end; ++j) {
        const Index length = set.gather(rows[j], places.data(), entries.data());
        if (!curvature.coupling) {
          add(curvature.diagonal[j], places.data(), entries.data(), length);
          continue;
        }
        Index count = 0;
        for (Index e = 0; e < length; ++e) {
          const Index last = set.first_slots[places[e] + 1];
          for (Index s = set.first_slots[places[e]]; s < last && count < m; ++s) {
            const Index c = set.classes[s], own = m + c * room + counts[c];
            if (counts[c] == room) continue;  // Only a corrupt row repeats a column.
            ++counts[c];
            slots[own] = slots[count] = s, values[own] = entries[e];
            values[count++] = entries[e] * curvature.coupling[j * k + c];
          }
        }
        add(-1, slots.data(), values.data(), count);
        for (Index c = 0; c < k; ++c) {
          const Index own = m + c * room, size = std::exchange(counts[c], 0);
          add(curvature.diagonal[j * k + c], slots.data() + own, values.data() + own, size);
        }
      }
      outer.flush();
    });
    for (Index a = 0; a < m; ++a) {
      for (Index b = 0; b <= a; ++b) matrix_[a * m + b] = matrix_[b * m + a] = sums[a * stride + b];
    }
  }

  // From the whole Hessian, of a model with no classes.
  template <class Rows>
  Gram(const Rows& whole, const WorkingSet& set)
      : effects(set.size()), m_(set.size()), matrix_(m_ * m_) {
    std::vector<int32_t> places(m_);
    Numbers values(m_);
    for (Index a = 0; a < m_; ++a) {
      const Index count = set.gather(whole[set.columns[a]], places.data(), values.data());
      for (Index e = 0; e < count; ++e) matrix_[a * m_ + places[e]] = values[e];
    }
  }

  double own(Index a) const { return matrix_[a * m_ + a]; }
  double between(Index a, Index b) const { return matrix_[a * m_ + b]; }
  double with_intercept(Index a, Index b) const { return between(a, b); }
  double slope(Index a) const { return effects[a]; }
  void move(Index a, double delta) { add_scaled(effects.data(), delta, &matrix_[a * m_], m_); }

  // uᵀH v, from the move u and the effects of u and of v.
  double product(const Numbers& u, const Numbers&, const Numbers& of_v) const {
    return std::inner_product(u.begin(), u.end(), of_v.begin(), 0.0);
  }

  Numbers effects;  // H times the move so far.

 private:
  Index m_;
  Numbers matrix_;
};

}  // namespace jaxsan
