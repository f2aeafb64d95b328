// An epoch of SAN's row steps, in the metric D = diag(scales) − centre·centreᵀ. See Data.walk.
//
// A step moves w by −δ D a, and in the first pass also by −D g, which is counted and never written.
// So w − anchor is total − elapsed·drift + centre_total·centre, and a step touches only its row's
// entries of total.
#include "classes.h"
#include "project.h"
#include "visits.h"

namespace jaxsan {
namespace {

// A row needs about as many visits as its leverage, and a pass has only n to give.
constexpr double kMostLeverage = 2;
constexpr Index kStepsAtOnce = kBlock / 2;  // The products of their rows grow as its square.

// The sum of the steps along one direction, and the same with each weighted by its share.
struct Steps {
  double total = 0, average = 0;

  void add(double step, double share) { total += step, average += share * step; }
};

template <class T> class Walk {
 public:
  static void run(Member& member) {
    Walk walk(member);
    walk.data.with_matrix(walk.d, [&](const auto& rows) {
      walk.plan(member.pool, rows);
      if (walk.data.loss == kMultinomial) return walk.many_margins(member.pool, rows);
      vectorised<double>([&walk, rows](auto simd) { walk.one_margin(simd, rows); });
    });
  }

 private:
  explicit Walk(Member& member) : data(member), n(data.n) {
    const auto given = member.input<T>().shaped(n, data.loss == kMultinomial ? kAny : 1);
    margins = given.data, k = given.columns;
    const T* first_slopes = member.input<T>().shaped(n, k).data;
    slopes.assign(first_slopes, first_slopes + n * k);
    curvatures = member.input<T>().shaped(n).data;
    const auto given_grad = member.input<T>().shaped(kAny, k);
    grad = given_grad.data, d = given_grad.rows;
    require(d > 0 && k > 0 && n <= INT32_MAX, "a size is out of range");
    scales = member.input<T>().shaped(d).data, centre = member.input<T>().shaped(d).data;
    damping = member.input<T>().shaped(1)[0];
    const auto words = member.input<uint32_t>().shaped(2);
    seed = uint64_t(words[0]) << 32 | words[1];
    averaged = member.attribute("averaged"), passes = member.attribute("passes");
    require(passes > 0, "there are no passes");
    proposal = member.output<T>().shaped(d, k).data;
    order = member.output<int32_t>().shaped(passes * n).data;
    centre_grad.resize(k), along_centre.resize(k);
  }

  // Finds each row's aᵀD a and a·centre, the factor on all of D, and the order.
  template <class Rows> void plan(const Pool& pool, const Rows& rows) {
    norms.resize(n + kBlock), overlaps.resize(n + kBlock);
    const Operand<T> s(scales, rows.d, Rows::kIsSparse), c(centre, rows.d, Rows::kIsSparse);
    Parts parts(n, 2 * rows.entries(), 1);
    const double total = *parts.run(pool, [&](auto simd, Index begin, Index end, double* sum) {
      for_blocks(rows, begin, end, [&](const auto& block, Index first, Index count) {
        multiply(simd, block, first, count, s.data, &norms[first], Square{});
        multiply(simd, block, first, count, c.data, &overlaps[first]);
        for (Index j = first; j < first + count; ++j) {
          norms[j] = std::max(norms[j] - overlaps[j] * overlaps[j], 0.0);
          *sum += clamped_leverage(curvatures[j] * norms[j]);
        }
      });
    });
    // If few visits are needed, the steps grow until their mean holds a whole step along −n D g.
    const double need = std::max(total / (kMostLeverage * n), mean_share());
    factor = 1 / std::max(std::min(need, 1.0), damping * need);
    std::vector<double> leverages(n);
    for (Index j = 0; j < n; ++j)
      leverages[j] = clamped_leverage(curvatures[j] * (norms[j] *= factor));
    Random random(seed);
    for (Index pass = 0; pass < passes; ++pass)
      draw_visits(leverages.data(), n, random, order + pass * n);
    if (k == 1) {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (Index i = 0; i < d; ++i) sum += double(centre[i]) * grad[i];
      centre_grad[0] = sum;
    }
    for (Index i = 0; k > 1 && i < d; ++i) add_scaled(&centre_grad[0], centre[i], grad + i * k, k);
  }

  // How much of the first pass's drift the mean of the last `averaged` iterates holds.
  double mean_share() const { return passes > 1 ? 1 : 1 - (averaged - 1) / (2 * n); }
  double scale(Index i) const { return factor * scales[i]; }
  double drift(Index i, Index c) const {
    return factor * (double(scales[i]) * grad[i * k + c] - centre[i] * centre_grad[c]);
  }

  // Calls step(j, next row, elapsed, share) for each step, with its row on the way to the cache.
  template <class Rows, class Step> void for_steps(const Rows& rows, const Step& step) const {
    const Index ahead = rows.entries() > 64 * n ? 4 : 8;  // Steps between a prefetch and its use.
    const Index end = passes * n;
    const auto at = [&](Index position) { return order[std::min(position, end - 1)]; };
    const double inverse = 1 / averaged;
    for (Index position = 0; position < end; ++position) {
      const Index j = at(position + ahead);
      rows.prefetch_start(at(position + 2 * ahead)), rows.prefetch_row(j), data.prefetch_row(j);
      prefetch(margins + j * k, k), prefetch(&slopes[j * k], k);
      prefetch(&norms[j]), prefetch(&overlaps[j]);
      const double share = std::min(1.0, (end - position) * inverse);
      step(at(position), at(position + 1), double(std::min(position + 1, n)), share);
    }
  }

  // What the centre adds to margin c of row j, and what a step δ does to it.
  double shared_move(Index j, Index c) const {
    return margins[j * k + c] + overlaps[j] * along_centre[c].total;
  }

  void shared_step(Index j, Index c, double delta, double share) {
    slopes[j * k + c] += delta;
    along_centre[c].add(factor * overlaps[j] * delta, share);
  }

  // The part of a step that does not depend on how the row is stored. Returns δ.
  double settle(Index j, double moved, double share) {
    const double t = shared_move(j, 0) + moved;
    const double delta = project(data.loss, t, data.target(j), data.weight(j), slopes[j], norms[j]);
    shared_step(j, 0, delta, share);
    return delta;
  }

  // Writes the mean of the last iterates. average(i, c) is that of `total`.
  template <class Average> void propose(const Average& average) {
    const double elapsed = n * mean_share();
    const auto write = [&](Index i, Index c, double own) {
      proposal[i * k + c] = own - elapsed * drift(i, c) + along_centre[c].average * centre[i];
    };
    for (Index i = 0; k == 1 && i < d; ++i) write(i, 0, average(i, 0));
    for (Index i = 0; k > 1 && i < d; ++i) {
      for (Index c = 0; c < k; ++c) write(i, c, average(i, c));
    }
  }

  // A step must wait for the exponential of the step before it. To fill that wait, the vectors lag
  // one step behind, and each margin is corrected by the product of the two rows.
  template <class S> void one_margin(S, const DenseRows<T>& rows) {
    const Index width = padded<double>(rows.d);
    Scratch<double> scratch(6 * width);
    Scratch<T> spare(padded<T>(rows.d));
    double *v = &scratch[0], *mean = v + width, *pull = mean + width, *own_scales = pull + width;
    double *older = own_scales + width, *newer = older + width;  // D a for the last two rows.
    for (Index i = 0; i < rows.d; ++i) pull[i] = drift(i, 0), own_scales[i] = scale(i);
    double older_delta = 0, older_shared = 0, newer_delta = 0, newer_shared = 0;
    for_steps(rows, [&](Index j, Index next, double elapsed, double share) {
      const T* a = rows.dense(j, &spare[0]);
      typename S::Vector moved{}, coupling{};
      for (Index i = 0; i < width; i += S::kLanes) {
        if (i >= 128) prefetch(rows[next].values + i);  // Its start is already on the way.
        const auto row = S::load(a + i), old = S::load(older + i);
        const auto current = S::load(v + i) - older_delta * old;
        S::store(v + i, current);
        S::store(mean + i, S::load(mean + i) - older_shared * old);
        S::store(older + i, row * S::load(own_scales + i));
        moved += row * (current - elapsed * S::load(pull + i));
        coupling += row * S::load(newer + i);
      }
      const double shift = S::sum(moved) - newer_delta * S::sum(coupling);
      std::swap(older, newer), older_delta = newer_delta, older_shared = newer_shared;
      newer_delta = settle(j, shift, share), newer_shared = newer_delta * share;
    });
    propose([&](Index i, Index) {
      return mean[i] - older_shared * older[i] - newer_shared * newer[i];
    });
  }

  template <class S> void one_margin(S, const SparseRows<T>& rows) {
    struct alignas(32) Column {  // Side by side, so that an entry of a row touches one cache line.
      double total, drift, average, scale;
    };
    const std::unique_ptr<Column[]> columns(new Column[rows.d]);
    for (Index i = 0; i < rows.d; ++i) columns[i] = {0, drift(i, 0), 0, scale(i)};
    using Pair = Simd<double, 16>::Vector;
    for_steps(rows, [&](Index j, Index, double elapsed, double share) {
      const auto row = rows[j];
      const auto term = [&](Index i) {
        const Column& column = columns[row.column(i)];
        return double(row.values[i]) * Pair{column.total, column.drift};
      };
      Pair moved{};
      Index i = 0;
      for (; i + 1 < row.size; i += 2) moved += term(i) + term(i + 1);
      if (i < row.size) moved += term(i);
      const double delta = settle(j, moved[0] - elapsed * moved[1], share);
      for (i = 0; i < row.size; ++i) {
        Column& column = columns[row.column(i)];
        const double change = delta * row.values[i] * column.scale;
        column.total -= change, column.average -= share * change;
      }
    });
    propose([&](Index i, Index) { return columns[i].average; });
  }

  // The same as `settle` with classes. The projection has what is `moved`, and is left with δ.
  template <class S> void settle(Index j, ClassProjection<S>& projection, double share) {
    for (Index c = 0; c < k; ++c) projection.t[c] += shared_move(j, c);
    projection.run(data.target(j), data.weight(j), &slopes[j * k], norms[j]);
    for (Index c = 0; c < k; ++c) shared_step(j, c, projection.delta[c], share);
  }

  std::vector<T> drifts() const {
    std::vector<T> found(d * k);
    for (Index i = 0; i < d; ++i) {
      for (Index c = 0; c < k; ++c) found[i * k + c] = drift(i, c);
    }
    return found;
  }

  void many_margins(const Pool&, const SparseRows<T>& rows) {
    std::vector<T> totals(d * k), pulls = drifts();
    T *const total = totals.data(), *const pull = pulls.data(), *const average = proposal;
    std::fill_n(average, d * k, T(0));
    vectorised<double>([&, rows](auto simd) {
      ClassProjection<decltype(simd)> projection(k);
      double* delta = &projection.delta[0];
      for_steps(rows, [&](Index j, Index, double elapsed, double share) {
        const auto moved = [=](auto part, Index place) {
          return part.load(total + place) - elapsed * part.load(pull + place);
        };
        multiply_row(simd, rows[j], moved, k, projection.t);
        settle(j, projection, share);
        for (Index c = 0; c < k; ++c) delta[c] *= factor;
        add_outer(simd, rows[j], scales, delta, k, [=](auto part, Index place, auto change) {
          part.store(total + place, part.load(total + place) - change);
          part.store(average + place, part.load(average + place) - share * change);
        });
      });
    });
    propose([&](Index i, Index c) { return average[i * k + c]; });
  }

  // On dense rows, `total` is read and written once for a block of steps, by matrix products.
  // Within a block, a margin is corrected by its row's products with the rows before it. The
  // columns are scaled by √D, so that those are plain products.
  void many_margins(const Pool& pool, const DenseRows<T>& rows) {
    std::vector<T> drifted(n * k), averaged_steps(n * k);  // Each row's a·drift, and Σ share·δ.
    multiply_classes(pool, rows, drifts().data(), k, drifted.data());
    std::vector<double> roots(d);
    for (Index i = 0; i < d; ++i) roots[i] = std::sqrt(scale(i));
    const Scratch<double> total(ClassLayout(rows, k).size);
    vectorised<double>([&, rows](auto simd) {
      ClassProjection<decltype(simd)> projection(k);
      ClassBlock block(simd, rows, k);
      double products[kBlock][kBlock], *t = projection.t, *delta = &projection.delta[0];
      Index position = 0;
      for_steps(rows, [&](Index j, Index, double elapsed, double share) {
        const Index b = position % kStepsAtOnce;
        if (b == 0) {
          block.take(order + position, std::min(kStepsAtOnce, passes * n - position), roots.data());
          block.multiply(&total[0]), block.overlaps(products);
        }
        for (Index c = 0; c < k; ++c) t[c] = block.line(b)[c] - elapsed * drifted[j * k + c];
        for (Index l = 0; l < b; ++l) add_scaled(t, products[b][l], block.line(l), k);
        settle(j, projection, share);
        for (Index c = 0; c < k; ++c) block.line(b)[c] = -delta[c];
        add_scaled(&averaged_steps[j * k], share, delta, k);
        if (++position % kStepsAtOnce == 0) block.accumulate(&total[0]);
      });
    });
    combine_classes(pool, rows, averaged_steps.data(), k, proposal);
    propose([&](Index i, Index c) { return -scale(i) * proposal[i * k + c]; });
  }

  Data<T> data;
  Index n, d, k, passes;
  uint64_t seed;
  double damping, averaged, factor = 1;
  const T *margins, *curvatures, *grad, *scales, *centre;
  T* proposal;
  int32_t* order;
  std::vector<T> slopes;  // β, SAN's table.
  std::vector<double> norms, overlaps, centre_grad;
  std::vector<Steps> along_centre;
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_walk, jaxsan::Walk);
