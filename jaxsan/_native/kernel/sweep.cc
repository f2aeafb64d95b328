// The mean loss and its gradient in one pass, and the rows' derivatives. See Data.sweep and terms.
// Sums are in double for float data too, so that the stopping test can be trusted.
#include "batch.h"
#include "classes.h"
#include "losses.h"

namespace jaxsan {
namespace {

// What a pass adds up after the gradient.
enum Total { kValue, kSize, kTotals };

// The totals of one member, with a lane for each row of a block.
struct Totals {
  double lanes[kTotals][kBlock] = {};

  // Adds a block of rows. `t` has their products with w, and is left with their margins.
  template <class T, class Loss>
  void add(const Data<T>& data, Loss loss, Index first, Index count, double* __restrict t,
           double* __restrict slopes) {
    double y[kBlock], weights[kBlock];
    if (const T* offsets = data.offsets()) add_scaled(t, 1, offsets + first, count);
    data.read_block(first, count, y, weights);
    for_terms(loss, t, y, [&](Index b, Terms unweighted) {
      const Terms terms = unweighted.times(weights[b]);
      lanes[kValue][b] += terms.value, lanes[kSize][b] += std::fabs(terms.value);
      slopes[b] = terms.slope;
    });
  }

  void add_to(double* totals) const {
    for (Index s = 0; s < kTotals; ++s) {
      for (Index b = 0; b < kBlock; ++b) totals[s] += lanes[s][b];
    }
  }
};

template <class S, class T, class Rows, class Loss>
void sweep_rows(S simd, const Data<T>& data, const Rows& rows, Loss loss, Index begin, Index end,
                const double* w, double* sum, double* totals, T* margins) {
  Totals own;
  for_blocks(rows, begin, end, [&](const auto& block, Index first, Index count) {
    double t[kBlock], slopes[kBlock];
    std::fill(t + count, t + kBlock, 0);
    multiply(simd, block, first, count, w, t);
    own.add(data, loss, first, count, t, slopes);
    accumulate(simd, block, first, count, slopes, sum);
    write(t, count, margins + first);
  });
  own.add_to(totals);
}

template <class S, class T, class Rows, class W>
void sweep_classes(S simd, const Data<T>& data, const Rows& rows, Index k, Index begin, Index end,
                   const W* w, double* sum, double* totals, T* margins) {
  Softmax<S> softmax(k);
  ClassBlock block(simd, rows, k);
  double* t = &softmax.t[0];
  block.for_rows(begin, end, [&](Index first, Index count) {
    block.multiply(w);
    for (Index j = first; j < first + count; ++j) {
      const double y = data.target(j), weight = data.weight(j);
      double* line = block.line(j - first);  // It has the products, and is left with the slopes.
      for (Index c = 0; c < k; ++c) margins[j * k + c] = t[c] = line[c] + data.offset(j * k + c);
      softmax.update();
      for (Index c = 0; c < softmax.width; c += S::kLanes)
        S::store(line + c, weight * (S::load(&softmax.p[c]) - softmax.label(y, c)));
      totals[kValue] += weight * softmax.value(y);
    }
    block.accumulate(sum);
  });
  totals[kSize] = totals[kValue];
}

template <class T> struct Sweep {
  static void run(Member& member) {
    Data<T> data(member);
    const bool has_classes = data.loss == kMultinomial;
    const auto params = member.input<T>().shaped(kAny, has_classes ? kAny : 1);
    const Index n = data.n, d = params.rows, k = params.columns;
    const auto means = member.output<T>().shaped(2), gradient = member.output<T>().shaped(d, k);
    T* margins = member.output<T>().shaped(n, k).data;

    data.with_rows(d, k, [&](const auto& rows) {
      const ClassLayout layout(rows, k);
      const Index width = has_classes ? layout.size : padded<double>(d);
      Parts parts(n, (rows.entries() + 16 * n) * k, width + kTotals);
      const double* sums;
      if (has_classes) {
        const ClassOperand w(layout, params.data);
        sums = parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
          sweep_classes(simd, data, rows, k, begin, end, w.data, sum, sum + width, margins);
        });
        layout.write(sums, 1.0 / n, gradient.data);
      } else {
        const Operand<T> w(params.data, d, data.is_sparse());
        sums = parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
          with_loss(data.loss, [&](auto loss) {
            sweep_rows(simd, data, rows, loss, begin, end, w.data, sum, sum + width, margins);
          });
        });
        for (Index i = 0; i < d; ++i) gradient[i] = sums[i] * (1.0 / n);
      }
      means[0] = sums[width + kValue] / n, means[1] = sums[width + kSize] / n;
    });
  }

  static bool run_together(const Call& call) {
    Batch<T> batch(call);
    const Index n = batch.data[0].n, d = batch.peek().template input<T>().rows;
    const LossId id = batch.data[0].loss;
    if (id == kMultinomial || !batch.has_panels(d)) return false;
    const auto w = batch.input_lines(d);
    const auto means = batch.outputs(2), gradients = batch.outputs(d), margins = batch.outputs(n);
    for (Data<T>& data : batch.data) data.with_rows(d, 1, [](const auto&) {});

    const Index width = padded<double>(d), stride = width + padded<double>(kTotals);
    Parts parts(n, n * (d / 8 + 4) * batch.size, batch.lines * stride);
    const double* sums = parts.run(call.pool, [&](auto simd, Index begin, Index end, double* sum) {
      Panel panel(d);
      std::vector<Totals> totals(batch.size);
      alignas(64) Panel::Lines t, slopes = {};
      panel.for_rows(batch.data[0], begin, end, [&](Index first, Index count) {
        for (Index line = 0; line < batch.size; line += kTile) {
          panel.multiply(simd, &w[line * d], t);
          for (Index m = line; m < std::min(line + kTile, batch.size); ++m) {
            with_loss(id, [&](auto loss) {
              for (Index b = 0; b < count; b += kBlock) {
                const Index rows = std::min(kBlock, count - b);
                totals[m].add(batch.data[m], loss, first + b, rows, t[m - line] + b,
                              slopes[m - line] + b);
                write(t[m - line] + b, rows, margins[m] + first + b);
              }
            });
          }
          panel.accumulate(simd, slopes, sum + line * stride, stride);
        }
      });
      for (Index m = 0; m < batch.size; ++m) totals[m].add_to(sum + m * stride + width);
    });
    for (Index m = 0; m < batch.size; ++m, sums += stride) {
      for (Index i = 0; i < d; ++i) gradients[m][i] = sums[i] * (1.0 / n);
      means[m][0] = sums[width + kValue] / n, means[m][1] = sums[width + kSize] / n;
    }
    return true;
  }
};

template <class T> struct RowTerms {
  static void run(Member& member) {
    Data<T> data(member);
    const bool has_classes = data.loss == kMultinomial;
    const auto margins = member.input<T>().shaped(data.n, has_classes ? kAny : 1);
    const Index n = data.n, k = margins.columns;
    require(k > 0, "there are no classes");
    const auto slopes = member.output<T>().shaped(n, k),
               curvatures = member.output<T>().shaped(n, k);
    T* chances = has_classes ? member.output<T>().shaped(n, k).data : nullptr;
    const double reach = member.attribute("reach"), share = member.attribute("secant_share");
    // See Loss.secant.
    const auto at_least = [=](double curvature, double slope, double distance) {
      const double least = share * std::fabs(slope) / (1 + distance);
      return curvature < least ? least : curvature;
    };

    const auto one_margin = [&](auto loss, Index begin, Index end) {
      double t[kBlock], y[kBlock], weights[kBlock], first_terms[kBlock], second_terms[kBlock];
      for (Index first = begin; first < end; first += kBlock) {
        const Index count = std::min(kBlock, end - first);
        data.read_block(first, count, y, weights), read(&margins[first], count, t);
        for_terms(loss, t, y, [&](Index b, Terms terms) {
          const double distance = std::fabs(t[b] - (y[b] < reach ? y[b] : reach));
          first_terms[b] = terms.slope;
          second_terms[b] = at_least(terms.curvature, terms.slope, distance);
        });
        write(first_terms, count, &slopes[first]), write(second_terms, count, &curvatures[first]);
      }
    };
    const auto many_margins = [&](auto simd, Index begin, Index end) {
      Softmax<decltype(simd)> softmax(k);
      for (Index j = begin; j < end; ++j) {
        const double y = data.target(j), *t = &softmax.t[0], *p = &softmax.p[0];
        std::copy_n(&margins[j * k], k, &softmax.t[0]);
        softmax.update();
#pragma omp simd
        for (int c = 0; c < int(k); ++c) {
          const double slope = p[c] - (c == y ? 1 : 0);
          slopes[j * k + c] = slope, chances[j * k + c] = p[c];
          curvatures[j * k + c] = at_least(p[c] * (1 - p[c]), slope, 1 + std::fabs(t[c]));
        }
      }
    };
    Parts(n, 8 * n * k, 0).run(member.pool, [&](auto simd, Index begin, Index end, double*) {
      if (has_classes) return many_margins(simd, begin, end);
      with_loss(data.loss, [&](auto loss) { one_margin(loss, begin, end); });
    });
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_sweep, jaxsan::Sweep);
JAXSAN_EXPORT(jaxsan_terms, jaxsan::RowTerms);
