// Products of X with vectors. See GLM.multiply, GLM.combine and GLM.moments.
#include "blocks.h"

namespace jaxsan {
namespace {

template <class T> struct Multiply {
  static void run(Member& member) {
    Data<T> data(member);
    const auto vector = member.input<T>();
    const Index d = vector.rows, k = vector.columns;
    const auto out = member.output<T>().shaped(data.n, k);
    const bool squared = member.attribute("squared");
    const Operand<T> w(vector.data, k == 1 ? d : 0, data.is_sparse());

    data.with_matrix(d, [&](const auto& rows) {
      Parts(data.n, rows.entries() * k, 0)
          .run(member.pool, [&](auto simd, Index begin, Index end, double*) {
            Scratch<double> t(std::max(kBlock, k));
            if (k != 1) {
              for (Index j = begin; j < end; ++j) {
                multiply_row(simd, rows[j], reader(vector.data), k, &t[0]);
                std::copy_n(&t[0], k, &out[j * k]);
              }
              return;
            }
            for_blocks(rows, begin, end, [&](const auto& block, Index first, Index count) {
              if (squared) multiply(simd, block, first, count, w.data, &t[0], Square{});
              else multiply(simd, block, first, count, w.data, &t[0]);
              write(&t[0], count, &out[first]);
            });
          });
    });
  }
};

template <class T> struct Combine {
  static void run(Member& member) {
    Data<T> data(member);
    const auto terms = member.input<T>().shaped(data.n, kAny);
    const Index k = terms.columns;
    const auto out = member.output<T>().shaped(kAny, k);

    data.with_matrix(out.rows, [&](const auto& rows) {
      Parts parts(data.n, rows.entries() * k, padded<double>(out.size()));
      const double* sums =
          parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
            Scratch<double> own(padded<double>(k));
            for (Index j = begin; j < end; ++j) {
              std::copy_n(&terms[j * k], k, &own[0]);
              add_outer(simd, rows[j], &own[0], k, sum);
            }
          });
      std::copy_n(sums, out.size(), out.data);
    });
  }
};

template <class T> struct Moments {
  static void run(Member& member) {
    Data<T> data(member);
    const auto weights = member.input<T>().shaped(data.n);
    const auto means = member.output<T>().shaped(kAny);
    const Index d = means.rows, width = padded<double>(d);
    const auto squares = member.output<T>().shaped(d);

    data.with_matrix(d, [&](const auto& rows) {
      Parts parts(data.n, 2 * rows.entries(), 2 * width);
      const double* sums =
          parts.run(member.pool, [&](auto simd, Index begin, Index end, double* sum) {
            for_blocks(rows, begin, end, [&](const auto& block, Index first, Index count) {
              double own[kBlock];
              read(&weights[first], count, own);
              if (std::count(own, own + count, 0) == count) return;
              accumulate(simd, block, first, count, own, sum);
              accumulate(simd, block, first, count, own, sum + width, Square{});
            });
          });
      std::copy_n(sums, d, means.data);
      std::copy_n(sums + width, d, squares.data);
    });
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_multiply, jaxsan::Multiply);
JAXSAN_EXPORT(jaxsan_combine, jaxsan::Combine);
JAXSAN_EXPORT(jaxsan_moments, jaxsan::Moments);
