// Coordinate descent on a Newton model with an L1 term, over a working set. See Data.descend.
#include "visits.h"
#include "working_set.h"

namespace jaxsan {
namespace {

constexpr Index kLargestGram = 2048, kSampleRows = 256, kColumnSweeps = 200;
// A sweep's gain over the first one's, at which descent is of use.
constexpr double kSettled = 1e-2;
constexpr double kLongest = 100;  // Of an extrapolation, which multiplies rounding errors as much.

struct Coefficient {
  double start, value, grad, threshold, ridge;
  Index intercept;          // The slot of its class's intercept, or -1.
  double centre, bend = 0;  // The intercept moves by −centre with it. The curvature of that move.
};

// The coefficients after some sweep, and the effects of the move to them.
struct Iterate {
  Numbers values, effects;
};

// Goes on along the line from `old` through the current point, to the minimum on it. Sweeps zigzag
// down a narrow valley, and that line runs along it. This is the method of parallel tangents.
template <class Model> void extrapolate(Model& model, std::vector<Coefficient>& all, Iterate& old) {
  Numbers &move = old.values, &effects = old.effects;
  for (size_t i = 0; i < effects.size(); ++i) effects[i] = model.effects[i] - effects[i];
  double slope = 0, curvature = 0;
  std::vector<std::pair<double, double>> kinks;  // A length, and the jump of the slope there.
  for (size_t a = 0; a < all.size(); ++a) {
    const Coefficient& x = all[a];
    const double delta = move[a] = x.value - move[a], rise = x.threshold * std::fabs(delta);
    const bool shrinks = x.value * delta < 0;
    slope += delta * (x.grad + x.ridge * (x.value - x.start)) + (shrinks ? -rise : rise);
    curvature += x.ridge * delta * delta;
    if (shrinks) kinks.emplace_back(-x.value / delta, 2 * rise);
  }
  slope += model.product(move, effects, model.effects);
  curvature += model.product(move, effects, effects);
  if (!(slope < 0 && curvature > 0)) return;
  double length = std::min(-slope / curvature, kLongest);
  const auto is_near = [&](const auto& kink) { return kink.first < length; };
  kinks.erase(std::partition(kinks.begin(), kinks.end(), is_near), kinks.end());
  std::sort(kinks.begin(), kinks.end());
  for (const auto& [place, jump] : kinks) {
    if (place < length) length = std::clamp(-(slope += jump) / curvature, place, length);
  }
  for (size_t a = 0; a < all.size(); ++a) all[a].value += length * move[a];
  add_scaled(model.effects.data(), length, effects.data(), effects.size());
}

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
  Iterate older, old;
  for (Index sweep = 0; sweep < sweeps; ++sweep) {
    if (sweep % 2 == 0) {
      if (sweep >= 4) extrapolate(model, all, older);
      std::swap(older, old);
      old.effects = model.effects, old.values.resize(m);
      for (Index a = 0; a < m; ++a) old.values[a] = all[a].value;
    }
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
      std::vector<int32_t> places(m + 1);
      Numbers values(m + 1);
      for (Index j = 0; j < n; j += stride) {
        double length = 0;
        for (Index e = set.gather(rows[j], places.data(), values.data()); e-- > 0;)
          length += set.first_slots[places[e] + 1] - set.first_slots[places[e]];
        entries += stride * length;
        pairs += stride * (is_full(length, m) ? m * m / 32.0 : length * length / 2);
      }
      // By columns, a sweep reads each entry twice, and about twenty are needed: with classes,
      // which are coupled, far more.
      if (m <= kLargestGram && pairs + 8.0 * m * m <= (k > 1 ? 200 : 40) * entries) {
        Gram model(rows, set, curvature, Index(pairs) + rows.entries(), member.pool);
        const double sweeps = 30 * (pairs + rows.entries()) / (m * m + 64.0);
        vectorised<double>([&](auto) {
          settled[0] =
              descend(model, all, Index(std::clamp(sweeps, 100.0, 5000.0)),
                      [&](double first) { return std::clamp(first / noise / 100, 1e-14, 1e-5); });
        });
      } else {
        Columns<T> model(rows, set, curvature, member.pool);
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
