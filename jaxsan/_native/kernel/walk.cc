// The row steps of adaptive_san. See step in row_steps.py, which names everything here.
#include "blocks.h"
#include "project.h"

namespace jaxsan {
namespace {

template <class T> struct Walk {
  explicit Walk(Member& member) : data(member), n(data.n) {
    order = {member.input<int32_t>().shaped(n), n};
    const auto span = member.input<int32_t>().shaped(3);
    first = std::clamp<Index>(span[0], 0, n), end = std::clamp<Index>(span[1], first, n);
    inverse_averaged = 1.0 / span[2];
    const auto radii = member.input<T>().shaped(2);
    trust = {radii[0], radii[1], member.attribute("repeats")};
    const auto given = member.input<T>().shaped(n, data.loss == kMultinomial ? kAny : 1);
    margins = given.data, k = given.columns;
    norms = member.input<T>().shaped(n).data;
    const auto given_drift = member.input<T>().shaped(kAny, k);
    drift = given_drift.data, d = given_drift.rows;
    columns = member.attribute("columns");
    require(d > 0 && k > 0, "there are no parameters");
    transformed = member.input<float>().optional(n, d);
    scales = member.input<T>().optional(d);
    overlaps = member.input<T>().optional(n);
    require(transformed ? d == padded<double>(d) : scales && overlaps, "the metric is missing");
    slopes = member.output<T>().shaped(n, k).data;
    total = member.output<T>().shaped(d, k).data, centre_total = member.output<T>().shaped(k).data;
    average = member.output<T>().shaped(d, k).data;
    centre_average = member.output<T>().shaped(k).data;
  }

  // Calls step(j, next row, elapsed, share) for each step, with its row on the way to the cache.
  template <class Rows, class Step> void for_steps(const Rows& rows, const Step& step) const {
    const Index ahead = rows.entries() > 64 * n ? 4 : 8;  // Steps between a prefetch and its use.
    for (Index position = first; position < end; ++position) {
      order.look_ahead(position + 2 * ahead, [&](Index j) { rows.prefetch_start(j); });
      order.look_ahead(position + ahead, [&](Index j) {
        rows.prefetch_row(j);
        data.prefetch_row(j);
        prefetch(margins + j * k), prefetch(slopes + j * k), prefetch(norms + j);
        if (k > 1) prefetch(margins + j * k, k), prefetch(slopes + j * k, k);
        if (overlaps) prefetch(overlaps + j);
      });
      const Index j = order.indices[position];
      if (!order.is_row(j)) continue;
      Index next = j;
      order.look_ahead(position + 1, [&](Index row) { next = row; });
      step(j, next, position + 1.0, std::min(1.0, (n - position) * inverse_averaged));
    }
  }

  // The part of a step that does not depend on how the row is stored. Returns δ.
  double settle(Index j, double moved, double share, double& sum, double& average_sum) const {
    const double overlap = overlaps ? overlaps[j] : 0, t = margins[j] + overlap * sum + moved;
    const double delta =
        project(trust, data.loss, t, data.target(j), data.weight(j), slopes[j], norms[j]);
    slopes[j] += delta;
    sum += overlap * delta;
    average_sum += overlap * delta * share;
    return delta;
  }

  // A step must wait for the exponential of the step before it. To fill that wait, the vectors lag
  // one step behind, and each margin is corrected by the product of the two rows.
  template <bool kScaled, class S, class Entry>
  void one_margin(S, const DenseRows<Entry>& rows) const {
    const Index width = padded<double>(d);
    Scratch<double> scratch(6 * width);
    Scratch<Entry> spare(padded<Entry>(d));
    double *v = &scratch[0], *mean = v + width, *pull = mean + width, *scale = pull + width;
    double *older = scale + width, *newer = older + width;  // D a for the last two rows.
    std::copy_n(total, d, v), std::copy_n(average, d, mean), std::copy_n(drift, d, pull);
    if (kScaled) std::copy_n(scales, d, scale);
    double sum = centre_total[0], average_sum = centre_average[0];
    double older_delta = 0, older_shared = 0, newer_delta = 0, newer_shared = 0;
    for_steps(rows, [&](Index j, Index next, double elapsed, double share) {
      const Entry* a = kScaled ? rows.dense(j, &spare[0]) : rows[j].values;
      typename S::Vector moved{}, coupling{};
      for (Index i = 0; i < width; i += S::kLanes) {
        if (i >= 128) prefetch(rows[next].values + i);  // Its start is already on the way.
        const auto row = S::load(a + i), old = S::load(older + i);
        const auto current = S::load(v + i) - older_delta * old;
        S::store(v + i, current);
        S::store(mean + i, S::load(mean + i) - older_shared * old);
        S::store(older + i, kScaled ? row * S::load(scale + i) : row);
        moved += row * (current - elapsed * S::load(pull + i));
        coupling += row * S::load(newer + i);
      }
      const double shift = S::sum(moved) - newer_delta * S::sum(coupling);
      std::swap(older, newer), older_delta = newer_delta, older_shared = newer_shared;
      newer_delta = settle(j, shift, share, sum, average_sum), newer_shared = newer_delta * share;
    });
    for (Index i = 0; i < d; ++i) {
      total[i] = v[i] - older_delta * older[i] - newer_delta * newer[i];
      average[i] = mean[i] - older_shared * older[i] - newer_shared * newer[i];
    }
    centre_total[0] = sum, centre_average[0] = average_sum;
  }

  template <bool kScaled, class S> void one_margin(S, const SparseRows<T>& rows) const {
    struct alignas(32) Column {  // Side by side, so that an entry of a row touches one cache line.
      double total, drift, average, scale;
    };
    if (rows.entries() < 2 * d) {  // Too few entries to repay the copy.
      struct View {
        T &total, &average;
        const T &drift, &scale;
      };
      return sparse_steps(rows,
                          [&](Index i) { return View{total[i], average[i], drift[i], scales[i]}; });
    }
    const std::unique_ptr<Column[]> packed(new Column[d]);
    for (Index i = 0; i < d; ++i) packed[i] = {total[i], drift[i], average[i], scales[i]};
    sparse_steps(rows, [&](Index i) -> Column& { return packed[i]; });
    for (Index i = 0; i < d; ++i) total[i] = packed[i].total, average[i] = packed[i].average;
  }

  template <class At> void sparse_steps(const SparseRows<T>& rows, const At& at) const {
    using Pair = Simd<double, 16>::Vector;
    double sum = centre_total[0], average_sum = centre_average[0];
    for_steps(rows, [&](Index j, Index, double elapsed, double share) {
      const auto row = rows[j];
      const auto term = [&](Index i) {
        const auto& column = at(row.column(i));
        return double(row.values[i]) * Pair{column.total, column.drift};
      };
      Pair moved{};
      Index i = 0;
      for (; i + 1 < row.size; i += 2) moved += term(i) + term(i + 1);
      if (i < row.size) moved += term(i);
      const double delta = settle(j, moved[0] - elapsed * moved[1], share, sum, average_sum);
      for (i = 0; i < row.size; ++i) {
        auto&& column = at(row.column(i));
        const double change = delta * row.values[i] * column.scale;
        column.total -= change, column.average -= share * change;
      }
    });
    centre_total[0] = sum, centre_average[0] = average_sum;
  }

  template <class S, class Rows> void many_margins(S simd, const Rows& rows) const {
    ClassProjection<S> projection(k);
    double *t = projection.t, *delta = &projection.delta[0];
    T *const total = this->total, *const average = this->average;
    const T* const drift = this->drift;
    for_steps(rows, [&](Index j, Index, double elapsed, double share) {
      auto row = rows[j];
      if (transformed) row.size = std::min(row.size, columns);  // The rest is padding.
      const double overlap = overlaps ? overlaps[j] : 0;
      const auto moved = [=](auto part, Index place) {
        return part.load(total + place) - elapsed * part.load(drift + place);
      };
      multiply_row(simd, row, moved, k, t);
      add_scaled(t, 1, margins + j * k, k);
      if (overlaps) add_scaled(t, overlap, centre_total, k);
      projection.run(trust, data.target(j), data.weight(j), slopes + j * k, norms[j]);
      add_scaled(slopes + j * k, 1, delta, k);
      if (overlaps) add_scaled(centre_total, overlap, delta, k);
      if (overlaps) add_scaled(centre_average, overlap * share, delta, k);
      add_outer(simd, row, scales, delta, k, [=](auto part, Index place, auto change) {
        part.store(total + place, part.load(total + place) - change);
        part.store(average + place, part.load(average + place) - share * change);
      });
    });
  }

  template <bool kScaled, class Rows> void over(const Rows& rows) const {
    vectorised<double>([walk = *this, rows](auto simd) {
      if (walk.data.loss == kMultinomial) return walk.many_margins(simd, rows);
      walk.template one_margin<kScaled>(simd, rows);
    });
  }

  static void run(Member& member) {
    Walk walk(member);
    if (walk.transformed)
      return walk.over<false>(DenseRows<float>{walk.transformed, walk.n, walk.d});
    walk.data.with_matrix(walk.d, [&](const auto& rows) { walk.over<true>(rows); });
  }

  Data<T> data;
  Order order;
  Trust trust;
  Index n, d, columns, k, first, end;
  double inverse_averaged;
  const float* transformed;  // The rows of a full metric. A diagonal one has the next two.
  const T *scales, *overlaps;
  const T *margins, *norms, *drift;
  T *slopes, *total, *centre_total, *average, *centre_average;
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_walk, jaxsan::Walk);
