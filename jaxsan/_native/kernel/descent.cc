// Coordinate descent on a Newton model with a nonsmooth term, over a working set. See Data.descend.
#include <map>

#include "columns.h"
#include "coordinates.h"

namespace jaxsan {
namespace {

constexpr Index kLargestGram = 2048, kSampleRows = 256, kColumnSweeps = 200;
// A sweep's gain over the first one's, at which descent is of use.
constexpr double kSettled = 1e-2;
// Over Σ H_kk w_k²: the gain of moves by the last few digits, and of those after the first ten.
constexpr double kRounding = 1e-28, kExact = 1e-21;
constexpr double kLongest = 100;  // Of an extrapolation, which multiplies rounding errors as much.

// The coefficients after some sweep, and the effects of the move to them.
struct Iterate {
  Numbers values, effects;
};

// Goes on along the line from `old` through the current point, to the minimum on it. Sweeps zigzag
// down a narrow valley, and that line runs along it. This is the method of parallel tangents.
template <class Model>
void extrapolate(Model& model, std::vector<Coefficient>& all, const std::vector<Group>& groups,
                 Iterate& old) {
  Numbers &move = old.values, &effects = old.effects;
  for (size_t i = 0; i < effects.size(); ++i) effects[i] = model.effects[i] - effects[i];
  double slope = 0, curvature = 0, longest = kLongest;
  std::vector<std::pair<double, double>> kinks;  // A length, and the jump of the slope there.
  for (size_t a = 0; a < all.size(); ++a) {
    const Coefficient& x = all[a];
    const double delta = move[a] = x.value - move[a], rise = x.threshold * std::fabs(delta);
    const bool shrinks = x.value * delta < 0;
    slope += delta * (x.grad + x.ridge * (x.value - x.start)) + (shrinks ? -rise : rise);
    curvature += x.ridge * delta * delta;
    if (shrinks) kinks.emplace_back(-x.value / delta, 2 * rise);
    longest = std::min(longest, x.room(x.value, delta));
  }
  for (const Group& group : groups) {
    double squares = 0, along = 0, moves = 0;
    for (Index a : group.slots)
      squares += all[a].value * all[a].value, along += all[a].value * move[a],
          moves += move[a] * move[a];
    const double norm = std::sqrt(squares), radial = norm > 0 ? along / norm : std::sqrt(moves);
    slope += group.strength * radial;
    if (norm > 0) curvature += group.strength * std::fmax(moves - radial * radial, 0) / norm;
    if (radial < 0)
      longest = std::min(longest, norm / -radial / 2);  // That curvature grows inwards.
  }
  if (!(longest > 0)) return;
  slope += model.product(move, effects, model.effects);
  curvature += model.product(move, effects, effects);
  if (!(slope < 0 && curvature > 0)) return;
  double length = std::min(-slope / curvature, longest);
  const auto is_near = [&](const auto& kink) { return kink.first < length; };
  kinks.erase(std::partition(kinks.begin(), kinks.end(), is_near), kinks.end());
  std::sort(kinks.begin(), kinks.end());
  for (const auto& [place, jump] : kinks) {
    if (place < length) length = std::clamp(-(slope += jump) / curvature, place, length);
  }
  for (size_t a = 0; a < all.size(); ++a)
    all[a].value = all[a].inside(all[a].value + length * move[a]);
  add_scaled(model.effects.data(), length, effects.data(), effects.size());
}

// Sweeps until the gain has fallen by aim(first gain, Σ H_kk w_k²). Returns whether it fell by
// kSettled.
template <class Model, class Aim>
bool descend(Model& model, std::vector<Coefficient>& all, std::vector<Group>& groups, Index sweeps,
             const Aim& aim) {
  const Index m = all.size();
  Coordinates<Model> coordinates(model, all, groups);
  // The slots that are in no group, and from m on, the groups.
  std::vector<Index> order(m + groups.size());
  std::iota(order.begin(), order.end(), 0);
  for (const Group& group : groups) {
    for (Index a : group.slots) order[a] = -1;
  }
  order.erase(std::remove(order.begin(), order.end(), -1), order.end());
  Random random(1);
  double first = 0, gain = 0, size = 0;
  Iterate older, old;
  for (Index sweep = 0; sweep < sweeps; ++sweep) {
    if (sweep % 2 == 0) {
      if (sweep >= 4) extrapolate(model, all, groups, older);
      std::swap(older, old);
      old.effects = model.effects, old.values.resize(m);
      for (Index a = 0; a < m; ++a) old.values[a] = all[a].value;
    }
    // In a fixed order, correlated columns are far slower.
    random.shuffle(order.data(), order.size());
    gain = 0, coordinates.is_stuck = false;
    for (Index a : order)
      gain += a < m ? coordinates.visit(a) : coordinates.visit(groups[a - m], random);
    if (sweep == 0) {
      first = gain;
      for (const Coefficient& x : all) size += x.stiffness * x.value * x.value;
    }
    if (!(gain > aim(first, size) * first + kRounding * size)) break;
  }
  return gain <= kSettled * first && !coordinates.is_stuck;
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
    const auto ridges = member.input<T>().shaped(d, k);
    const Nonsmooth<T> nonsmooth(member, d * k);
    const double noise = member.input<T>().shaped(1)[0];
    const auto point = member.output<T>().shaped(d, k), settled = member.output<T>().shaped(1);
    std::copy_n(params.data, d * k, point.data), settled[0] = false;

    const auto [chosen, has_all] = may_move(params.data, grad.data, nonsmooth, d * k);
    const WorkingSet set(chosen, d, k);
    const Index m = set.size();
    const bool has_intercept =
        member.attribute("intercept") && m >= k && chosen[m - k] == (d - 1) * k;
    std::vector<Coefficient> all;
    std::vector<Group> groups;
    std::map<int32_t, Index> numbers;  // Of the groups, by their labels.
    double in_groups = 0;              // The entries of their own Hessians.
    for (Index a = 0; a < m; ++a) {
      const Index i = chosen[a], intercept = has_intercept && a < m - k ? m - k + i % k : -1;
      all.push_back({nonsmooth[i], params[i], params[i], grad[i], ridges[i], intercept});
      if (!nonsmooth.is_grouped(i)) continue;
      const auto [place, is_new] = numbers.emplace(nonsmooth.labels[i], groups.size());
      if (is_new) groups.push_back({nonsmooth.strengths[i]});
      groups[place->second].slots.push_back(a);
      in_groups += 2 * groups[place->second].slots.size();
    }
    if (in_groups > kLargestGram * kLargestGram) return;

    // A sweep on a matrix is cheap. So they go far, or until they have cost thirty times `work`.
    // But the minimum over a set that is still growing is not worth finding exactly.
    const double least_gain = has_all ? kExact : kUnbounded;
    const auto on_gram = [&](Gram model, double work) {
      const Index sweeps = std::clamp(30 * work / (m * m + 64.0), 100.0, 5000.0);
      vectorised<double>([&](auto) {
        settled[0] = descend(model, all, groups, sweeps, [&](double first, double size) {
          return std::fmin(std::fmax(first / noise / 100, least_gain * size / first), 1e-5);
        });
      });
    };
    const auto on_columns = [&](auto&& model) {
      vectorised<double>([&](auto) {
        settled[0] = descend(model, all, groups, kColumnSweeps, [&](double first, double) {
          return std::clamp(first / noise, 1e-6, kSettled);
        });
      });
    };
    data.with_matrix(d, [&](const auto& rows) {
      if (member.attribute("is_hessian")) {
        require(n == d && k == 1, "a Hessian has the wrong shape");
        return on_gram(Gram(rows, set), m * m * (m / 32.0));  // That is the work of factoring it.
      }
      const Index stride = n / kSampleRows + 1;
      double entries = 0, pairs = 0;
      std::vector<int32_t> places(m);
      Numbers values(m);
      for (Index j = 0; j < n; j += stride) {
        double length = 0;
        for (Index e = set.gather(rows[j], places.data(), values.data()); e-- > 0;)
          length += set.first_slots[places[e] + 1] - set.first_slots[places[e]];
        entries += stride * length;
        pairs += stride * (is_full(length, m) ? m * m / 32.0 : length * length / 2);
      }
      // By columns, a sweep reads each entry twice, and about twenty are needed: with classes,
      // which are coupled, far more. Each column of a group is also read for each of the others.
      const double readings = (k > 1 ? 200 : 40) + in_groups / std::max<Index>(m, 1);
      if (m <= kLargestGram && pairs + 8.0 * m * m <= readings * entries) {
        const double work = pairs + rows.entries();
        return on_gram(Gram(rows, set, curvature, Index(work), member.pool), work);
      }
      if constexpr (!std::decay_t<decltype(rows)>::kIsSparse) {
        if (is_full(entries / n, m))
          return on_columns(Columns<T, true>(rows, set, curvature, member.pool));
      }
      on_columns(Columns<T, false>(rows, set, curvature, member.pool));
    });
    for (Index a = 0; a < m; ++a) point[chosen[a]] = all[a].value;
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_descent, jaxsan::Descent);
