// Products of X with vectors. See multiply, combine and moments in data.py.
#include "batch.h"
#include "classes.h"

namespace jaxsan {
namespace {

template <class T> struct Multiply {
  static void run(Member& member) {
    Data<T> data(member);
    const auto vector = member.input<T>();
    const Index d = vector.rows, k = vector.columns;
    const auto out = member.output<T>().shaped(data.n, k);
    const bool squared = member.attribute("squared");
    require(k == 1 || !squared, "the squares multiply one vector");

    data.with_matrix(d, [&](const auto& rows) {
      if (k != 1) return multiply_classes(member.pool, rows, vector.data, k, out.data);
      const Operand<T> w(vector.data, rows.d, data.is_sparse());
      Parts(data.n, rows.entries(), 0)
          .run(member.pool, [&](auto simd, Index begin, Index end, double*) {
            double t[kBlock];
            for_blocks(rows, begin, end, [&](const auto& block, Index first, Index count) {
              if (squared) multiply(simd, block, first, count, w.data, t, Square{});
              else multiply(simd, block, first, count, w.data, t);
              write(t, count, &out[first]);
            });
          });
    });
  }

  static bool run_together(const Call& call) {
    Batch<T> batch(call);
    const auto vector = batch.peek().template input<T>();
    const Index n = batch.data[0].n, d = vector.rows;
    if (vector.columns != 1 || batch.peek().attribute("squared") || !batch.has_panels(d))
      return false;
    const auto w = batch.input_lines(d);
    const auto outs = batch.outputs(n);
    Parts(n, n * d / 8 * batch.size, 0)
        .run(call.pool, [&](auto simd, Index begin, Index end, double*) {
          Panel panel(d);
          alignas(64) Panel::Lines t;
          panel.for_rows(batch.data[0], begin, end, [&](Index first, Index count) {
            for (Index m = 0; m < batch.size; ++m) {
              if (m % kTile == 0) panel.multiply(simd, &w[m * d], t);
              std::copy_n(t[m % kTile], count, outs[m] + first);
            }
          });
        });
    return true;
  }
};

// Xᵀ terms, and (X ∘ X)ᵀ terms if there is a place for `squares`.
template <class T>
void combine_one(const Member& member, const Data<T>& data, const T* terms, Array<T> out,
                 T* squares) {
  const Index d = out.rows, width = padded<double>(d), powers = squares ? 2 : 1;
  data.with_matrix(d, [&](const auto& rows) {
    Parts parts(data.n, rows.entries() * powers, powers * width);
    const double* sums =
        parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
          for_blocks(rows, begin, end, [&](const auto& block, Index first, Index count) {
            double own[kBlock];
            read(terms + first, count, own);
            accumulate(simd, block, first, count, own, sum);
            if (squares) accumulate(simd, block, first, count, own, sum + width, Square{});
          });
        });
    std::copy_n(sums, d, out.data);
    if (squares) std::copy_n(sums + width, d, squares);
  });
}

// The same for a batch. With 2 `powers`, it has the squares too.
template <class T> bool combine_together(const Call& call, Index powers) {
  Batch<T> batch(call);
  const auto out = batch.peek().template output<T>();
  const Index n = batch.data[0].n, d = out.rows, width = padded<double>(d);
  if (out.columns != 1 || !batch.has_panels(d)) return false;
  const auto terms = batch.inputs(n);
  Parts parts(n, n * d / 8 * batch.size, powers * batch.lines * width);
  const double* sums = parts.run(call.pool, [&](auto simd, Index begin, Index end, double* sum) {
    Panel panel(d);
    alignas(64) Panel::Lines own = {};
    panel.for_rows(batch.data[0], begin, end, [&](Index first, Index count) {
      for (Index power = 0; power < powers; ++power) {
        if (power) panel.square();
        for (Index line = 0; line < batch.size; line += kTile) {
          for (Index m = line; m < std::min(line + kTile, batch.size); ++m)
            std::copy_n(terms[m] + first, count, own[m - line]);
          panel.accumulate(simd, own, sum + (power * batch.lines + line) * width, width);
        }
      }
    });
  });
  for (Index power = 0; power < powers; ++power, sums += batch.lines * width) {
    const auto outs = batch.outputs(d);
    for (Index m = 0; m < batch.size; ++m) std::copy_n(sums + m * width, d, outs[m]);
  }
  return true;
}

template <class T> struct Combine {
  static bool run_together(const Call& call) { return combine_together<T>(call, 1); }

  static void run(Member& member) {
    Data<T> data(member);
    const auto terms = member.input<T>().shaped(data.n, kAny);
    const Index k = terms.columns;
    const auto out = member.output<T>().shaped(kAny, k);
    if (k == 1) return combine_one<T>(member, data, terms.data, out, nullptr);

    data.with_matrix(out.rows, [&](const auto& rows) {
      combine_classes(member.pool, rows, terms.data, k, out.data);
    });
  }
};

template <class T> struct Moments {
  static bool run_together(const Call& call) { return combine_together<T>(call, 2); }

  static void run(Member& member) {
    Data<T> data(member);
    const auto weights = member.input<T>().shaped(data.n);
    const auto means = member.output<T>().shaped(kAny);
    combine_one(member, data, weights.data, means, member.output<T>().shaped(means.rows).data);
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_multiply, jaxsan::Multiply);
JAXSAN_EXPORT(jaxsan_combine, jaxsan::Combine);
JAXSAN_EXPORT(jaxsan_moments, jaxsan::Moments);
