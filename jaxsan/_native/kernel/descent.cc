// Coordinate descent on a Newton model with an L1 term, over a working set. See Data.descend.
#include <cmath>
#include <numeric>
#include <utility>

#include "blocks.h"
#include "visits.h"

namespace jaxsan {
namespace {

constexpr Index kFirstEntrants = 128;  // Later, as many coefficients may enter as are in the set.
constexpr double kNearlyIn = 0.9;  // The share of its threshold at which a slope is a candidate.
constexpr Index kLargestGram = 2048, kSampleRows = 256, kColumnSweeps = 200;
// A sweep's gain over the first one's, at which descent is of use.
constexpr double kSettled = 1e-2;

// The coefficients that may move, ordered by column and then by class. Each has a slot.
struct WorkingSet {
  std::vector<Index> columns, first_slots;  // Of each column in the set; the second has one more.
  std::vector<Index> members, classes;      // Of each slot: its column's place, and its class.
  std::vector<int32_t> places;              // Of each column of X in `columns`, or -1.
  bool has_ones;                            // Whether the last one is the ones that X leaves out.

  template <class T>
  WorkingSet(Array<const T> params, Array<const T> grad, Array<const T> thresholds, bool ones)
      : places(params.rows, -1) {
    const Index k = params.columns;
    std::vector<Index> chosen;
    std::vector<std::pair<double, Index>> candidates;
    for (Index j = 0; j < params.rows; ++j) {
      for (Index i = j * k; i < (j + 1) * k; ++i) {
        if (params[i] != 0 || thresholds[j] == 0) {
          chosen.push_back(i);
        } else if (std::fabs(grad[i]) > kNearlyIn * thresholds[j]) {
          candidates.emplace_back(-std::fabs(double(grad[i]) / thresholds[j]), i);
        }
      }
    }
    const Index room = std::max<Index>(kFirstEntrants, chosen.size());
    if (Index(candidates.size()) > room) {
      std::nth_element(candidates.begin(), candidates.begin() + room, candidates.end());
      candidates.resize(room);
    }
    for (const auto& candidate : candidates) chosen.push_back(candidate.second);
    std::sort(chosen.begin(), chosen.end());
    for (Index i : chosen) {
      if (places[i / k] < 0) {
        places[i / k] = columns.size();
        columns.push_back(i / k), first_slots.push_back(members.size());
      }
      members.push_back(places[i / k]), classes.push_back(i % k);
    }
    first_slots.push_back(members.size());
    has_ones = ones && !places.empty() && places.back() >= 0;
  }

  Index size() const { return members.size(); }

  // Calls body(place, value) for each entry of the row that is in the set.
  template <class T, class Body> void visit(const SparseRow<T>& row, const Body& body) const {
    for (Index i = 0; i < row.size; ++i) {
      if (const Index place = places[row.column(i)]; place >= 0) body(place, row.values[i]);
    }
    if (has_ones) body(columns.size() - 1, T(1));
  }

  template <class T, class Body> void visit(const DenseRow<T>& row, const Body& body) const {
    for (Index place = 0; place < Index(columns.size()) - has_ones; ++place) {
      if (const T value = row.values[columns[place]]; value != 0) body(place, value);
    }
    if (has_ones) body(columns.size() - 1, T(1));
  }
};

// Row j's Hessian in its k margins is diag(diagonal_j) − coupling_j coupling_jᵀ.
template <class T> struct Curvature {
  const T *diagonal, *coupling;
  Index k;
};

// Adds terms scale · v vᵀ to the lower triangle of a matrix. Full ones go a few at a time.
class OuterSum {
 public:
  OuterSum(double* sum, Index m) : sum_(sum), m_(m), held_(kGroup * m) {}

  static bool is_full(double count, Index m) { return m >= 32 && 3 * count >= m; }

  void add(double scale, const Index* slots, const double* values, Index count) {
    if (is_full(count, m_)) {
      for (Index a = 0; a < count; ++a) held_[waiting_ * m_ + slots[a]] = values[a];
      scales_[waiting_] = scale;
      if (++waiting_ == kGroup) flush();
      return;
    }
    for (Index a = 0; a < count; ++a) {
      double* line = sum_ + slots[a] * m_;
      const double factor = scale * values[a];
      for (Index b = 0; b <= a; ++b) line[slots[b]] += factor * values[b];
    }
  }

  void flush() {
    const double* __restrict v = held_.data();
    for (Index a = 0; a < m_; ++a) {
      double* __restrict line = sum_ + a * m_;
      double factors[kGroup];
      for (Index r = 0; r < kGroup; ++r) factors[r] = scales_[r] * v[r * m_ + a];
      for (Index b = 0; b <= a; ++b) {
        double total = line[b];
        for (Index r = 0; r < kGroup; ++r) total += factors[r] * v[r * m_ + b];
        line[b] = total;
      }
    }
    std::fill(held_.begin(), held_.end(), 0), waiting_ = 0;
  }

 private:
  double* sum_;
  Index m_, waiting_ = 0;
  std::vector<double> held_;
  double scales_[kGroup] = {};
};

// The Hessian H of the set as a matrix: dear to make, and a sweep then costs no pass over X.
class Gram {
 public:
  template <class Rows, class T>
  Gram(const Rows& rows, const WorkingSet& set, Curvature<T> curvature, Index work,
       const Pool& pool)
      : m_(set.size()), matrix_(m_ * m_), slopes_(m_) {
    Parts parts(rows.n, work, m_ * m_);
    const double* sums = parts.run(pool, [&](auto, Index begin, Index end, double* sum) {
      const Index m = m_, k = curvature.k;
      OuterSum outer(sum, m);
      // The row's entries. With several classes, all of them and then those of each class.
      const Index lists = curvature.coupling ? k + 1 : 1, room = set.columns.size();
      std::vector<Index> slots(m + (lists - 1) * room), counts(k);
      std::vector<double> values(slots.size());
      for (Index j = begin; j < end; ++j) {
        Index count = 0;
        if (!curvature.coupling) {
          set.visit(rows[j], [&](Index place, double value) {
            if (count < m) slots[count] = place, values[count++] = value;
          });
          outer.add(curvature.diagonal[j], slots.data(), values.data(), count);
          continue;
        }
        set.visit(rows[j], [&](Index place, double value) {
          for (Index s = set.first_slots[place]; s < set.first_slots[place + 1]; ++s) {
            const Index c = set.classes[s], own = m + c * room + counts[c];
            if (count == m || counts[c] == room) return;
            slots[own] = slots[count] = s, values[own] = value, ++counts[c];
            values[count++] = value * curvature.coupling[j * k + c];
          }
        });
        outer.add(-1, slots.data(), values.data(), count);
        for (Index c = 0; c < k; ++c) {
          const Index own = m + c * room, length = std::exchange(counts[c], 0);
          outer.add(curvature.diagonal[j * k + c], slots.data() + own, values.data() + own, length);
        }
      }
      outer.flush();
    });
    for (Index a = 0; a < m_; ++a) {
      for (Index b = 0; b <= a; ++b) matrix_[a * m_ + b] = matrix_[b * m_ + a] = sums[a * m_ + b];
    }
  }

  double own(Index a) const { return matrix_[a * m_ + a]; }
  double with_intercept(Index a, Index b) const { return matrix_[a * m_ + b]; }
  double slope(Index a) const { return slopes_[a]; }
  void move(Index a, double delta) { add_scaled(slopes_.data(), delta, &matrix_[a * m_], m_); }

 private:
  Index m_;
  std::vector<double> matrix_, slopes_;
};

// The same from the set's columns, and what the moves so far have done to each row.
template <class T> class Columns {
 public:
  template <class Rows>
  Columns(const Rows& rows, const WorkingSet& set, Curvature<T> curvature)
      : set_(set), curvature_(curvature), starts_(set.columns.size() + 1),
        changes_(rows.n * curvature.k), shared_(rows.n) {
    for (Index j = 0; j < rows.n; ++j) set.visit(rows[j], [&](Index i, T) { ++starts_[i + 1]; });
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    rows_.reset(new int32_t[starts_.back()]), values_.reset(new T[starts_.back()]);
    std::vector<Index> next = starts_;
    for (Index j = 0; j < rows.n; ++j) {
      set.visit(rows[j], [&](Index i, T value) { rows_[next[i]] = j, values_[next[i]++] = value; });
    }
  }

  double own(Index a) const {
    return sum(a, [&](Index, Index i, double value) { return value * value * bend(i); });
  }

  // Zero for a short column, which would not repay a move of the intercept with each of its own.
  double with_intercept(Index a, Index) const {
    const Index length = starts_[set_.members[a] + 1] - starts_[set_.members[a]];
    if (4 * length < Index(shared_.size())) return 0;
    return sum(a, [&](Index, Index i, double value) { return value * bend(i); });
  }

  double slope(Index a) const {
    const T* coupling = curvature_.coupling;
    if (!coupling) return sum(a, [&](Index j, Index, double value) { return value * changes_[j]; });
    return sum(a, [&](Index j, Index i, double value) {
      return value * (changes_[i] - coupling[i] * shared_[j]);
    });
  }

  void move(Index a, double delta) {
    const Index k = curvature_.k, c = set_.classes[a], end = starts_[set_.members[a] + 1];
    for (Index e = starts_[set_.members[a]]; e < end; ++e) {
      const Index j = rows_[e], i = j * k + c;
      changes_[i] += delta * values_[e] * curvature_.diagonal[i];
      if (curvature_.coupling) shared_[j] += delta * values_[e] * curvature_.coupling[i];
    }
  }

 private:
  double bend(Index i) const {
    const double coupling = curvature_.coupling ? curvature_.coupling[i] : 0;
    return curvature_.diagonal[i] - coupling * coupling;
  }

  // Of term(row, place of its margin, value) over a slot's column.
  template <class Term> double sum(Index a, const Term& term) const {
    const Index k = curvature_.k, c = set_.classes[a], end = starts_[set_.members[a] + 1];
    const auto at = [&](Index e) { return term(rows_[e], rows_[e] * k + c, values_[e]); };
    double total = 0;
    Index e = starts_[set_.members[a]];
    for (; e + 3 < end; e += 4) total += (at(e) + at(e + 1)) + (at(e + 2) + at(e + 3));
    for (; e < end; ++e) total += at(e);
    return total;
  }

  const WorkingSet& set_;
  Curvature<T> curvature_;
  std::vector<Index> starts_;
  std::unique_ptr<int32_t[]> rows_;
  std::unique_ptr<T[]> values_;
  std::vector<double> changes_, shared_;
};

struct Coefficient {
  double start, value, grad, threshold, ridge;
  Index intercept;          // The slot of its class's intercept, or -1.
  double centre, bend = 0;  // The intercept moves by −centre with it. The curvature of that move.
};

// Sweeps until the gain has fallen by aim(first gain). Returns whether it fell by kSettled.
template <class Model, class Aim>
bool descend(Model& model, std::vector<Coefficient>& all, Index sweeps, const Aim& aim) {
  const Index m = all.size();
  for (Index a = m - 1; a >= 0; --a) {  // The intercepts come last, and are needed first.
    Coefficient& x = all[a];
    const double own = model.own(a), pivot = x.intercept < 0 ? 0 : all[x.intercept].bend;
    const double mixed = pivot > 0 ? model.with_intercept(a, x.intercept) : 0;
    x.centre = pivot > 0 ? mixed / pivot : 0;
    x.bend = (own - x.centre * mixed > 1e-13 * own ? own - x.centre * mixed : 0) + x.ridge;
  }
  std::vector<Index> order(m);
  std::iota(order.begin(), order.end(), 0);
  Random random(1);
  double first = 0, gain = 0;
  bool is_stuck = false;
  for (Index sweep = 0; sweep < sweeps; ++sweep) {
    random.shuffle(order.data(), m);  // In a fixed order, correlated columns are far slower.
    gain = 0, is_stuck = false;
    for (Index a : order) {
      Coefficient& x = all[a];
      double slope = x.grad + model.slope(a) + x.ridge * (x.value - x.start);
      if (x.centre != 0) slope -= x.centre * (all[x.intercept].grad + model.slope(x.intercept));
      const double pull = x.bend * x.value - slope;
      const bool is_zero = std::fabs(pull) < x.threshold;
      if (!is_zero && !(x.bend > 0)) {
        is_stuck |= slope != 0;
        continue;
      }
      const double delta =
          is_zero ? -x.value : -(slope + std::copysign(x.threshold, pull)) / x.bend;
      if (!(std::fabs(delta) > 1e-15 * std::fabs(x.value))) continue;
      x.value += delta, gain += x.bend * delta * delta;
      model.move(a, delta);
      if (x.centre == 0) continue;
      all[x.intercept].value -= x.centre * delta;
      model.move(x.intercept, -x.centre * delta);
    }
    if (sweep == 0) first = gain;
    if (!(gain > aim(first) * first)) break;
  }
  return gain <= kSettled * first && !is_stuck;
}

template <class T> struct Descent {
  static void run(Member& member) {
    Data<T> data(member);
    const auto params = member.input<T>();
    const Index n = data.n, d = params.rows, k = params.columns;
    const auto grad = member.input<T>().shaped(d, k);
    const Curvature<T> curvature{member.input<T>().shaped(n, k).data,
                                 member.input<T>().optional(n, k), k};
    require(k == 1 || (k > 1 && curvature.coupling), "classes need a coupling");
    const auto thresholds = member.input<T>().shaped(d), ridges = member.input<T>().shaped(d);
    const double noise = member.input<T>().shaped(1)[0];
    const auto point = member.output<T>().shaped(d, k), settled = member.output<T>().shaped(1);

    const WorkingSet set(params, grad, thresholds, data.has_ones);
    const Index m = set.size();
    const bool has_intercept = member.attribute("intercept") && d > 0 && thresholds[d - 1] == 0;
    std::vector<Coefficient> all;
    for (Index a = 0; a < m; ++a) {
      const Index j = set.columns[set.members[a]], i = j * k + set.classes[a];
      const Index intercept = has_intercept && j < d - 1 ? m - k + set.classes[a] : -1;
      all.push_back({params[i], params[i], grad[i], thresholds[j], ridges[j], intercept, 0});
    }

    data.with_matrix(d, [&](const auto& rows) {
      const Index stride = n / kSampleRows + 1;
      double entries = 0, pairs = 0;
      for (Index j = 0; j < n; j += stride) {
        double length = 0;
        set.visit(rows[j],
                  [&](Index i, T) { length += set.first_slots[i + 1] - set.first_slots[i]; });
        entries += stride * length;
        pairs += stride * (OuterSum::is_full(length, m) ? m * m / 16.0 : length * length / 2);
      }
      // By columns, a sweep reads each entry twice, and about twenty are needed: with classes,
      // which are coupled, far more.
      if (m <= kLargestGram && pairs + 8.0 * m * m <= (k > 1 ? 200 : 40) * entries) {
        Gram model(rows, set, curvature, Index(pairs) + rows.entries(), member.pool);
        const double sweeps = 30 * (pairs + rows.entries()) / (m * m + 64.0);
        vectorised<double>([&](auto) {
          settled[0] =
              descend(model, all, Index(std::clamp(sweeps, 100.0, 5000.0)),
                      [&](double first) { return std::clamp(first / noise / 100, 1e-9, 1e-5); });
        });
      } else {
        Columns<T> model(rows, set, curvature);
        settled[0] = descend(model, all, kColumnSweeps, [&](double first) {
          return std::clamp(first / noise, 1e-6, kSettled);
        });
      }
    });
    std::fill_n(point.data, point.size(), T(0));
    for (Index a = 0; a < m; ++a)
      point[set.columns[set.members[a]] * k + set.classes[a]] = all[a].value;
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_descent, jaxsan::Descent);
