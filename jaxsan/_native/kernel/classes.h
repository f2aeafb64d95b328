// Products of X with a (d, k) matrix, which has a column for each class. On dense rows they go a
// block at a time, so that the matrix is read once for the whole block.
#pragma once

#include "outer.h"

namespace jaxsan {

// Where the entries of such a matrix lie. For dense rows it is padded to whole tiles.
template <class Rows> struct ClassLayout {
  ClassLayout(const Rows& rows, Index k)
      : d(rows.d), k(k), stride(Rows::kIsSparse ? k : padded<double>(k)),
        size(padded<double>(Rows::kIsSparse ? d * k : padded<double>(d) * stride)) {}

  // Writes `scale` times a matrix of this layout to one with no padding.
  template <class Out> void write(const double* matrix, double scale, Out* out) const {
    for (Index i = 0; i < d; ++i) {
      for (Index c = 0; c < k; ++c) out[i * k + c] = scale * matrix[i * stride + c];
    }
  }

  const Index d, k, stride, size;
};

// A given matrix in that layout. Sparse rows read it where it is, since it can be huge.
template <class Rows, class T> class ClassOperand {
 public:
  ClassOperand(const ClassLayout<Rows>& layout, const T* values)
      : copy_(Rows::kIsSparse ? 0 : layout.size) {
    if constexpr (Rows::kIsSparse) {
      data = values;
    } else {
      data = &copy_[0];
      for (Index i = 0; i < layout.d; ++i)
        std::copy_n(values + i * layout.k, layout.k, &copy_[i * layout.stride]);
    }
  }

  const std::conditional_t<Rows::kIsSparse, T, double>* data;

 private:
  Scratch<double> copy_;
};

// A block of rows A, and a `line` of k numbers for each, which together are the matrix L.
template <class S, class Rows> class ClassBlock {
 public:
  ClassBlock(S, const Rows& rows, Index k)
      : rows_(rows), layout_(rows, k), across_(stride_for(padded<double>(rows.d))),
        lines_(kBlock * padded<double>(k)), copy_(Rows::kIsSparse ? 0 : kBlock * across_) {}

  double* line(Index b) const { return &lines_[b * padded<double>(layout_.k)]; }

  // Calls body(first, count) with each block of the rows from `begin` to `end`.
  template <class Body> void for_rows(Index begin, Index end, const Body& body) {
    for (first_ = begin; first_ < end; first_ += kBlock) {
      count_ = std::min(kBlock, end - first_);
      for (Index b = 0; !Rows::kIsSparse && b < count_; ++b)
        std::copy_n(rows_[first_ + b].values, rows_.d, row(b));
      body(first_, count_);
    }
  }

  // In place of that, takes the dense rows that are `listed`, with their columns scaled.
  void take(const int32_t* listed, Index count, const double* scales) {
    count_ = count;
    for (Index b = 0; b < count; ++b) {
      const auto* values = rows_[listed[b]].values;
      double* __restrict target = row(b);
      for (Index i = 0; i < rows_.d; ++i) target[i] = scales[i] * values[i];
    }
  }

  // L = A W.
  template <class W> void multiply(const W* w) const {
    const Index d = rows_.d, k = layout_.k, stride = layout_.stride;
    if constexpr (Rows::kIsSparse) {
      for (Index b = 0; b < count_; ++b)
        multiply_row(S{}, rows_[first_ + b], reader(w), k, line(b));
    } else {
      std::fill_n(line(0), kBlock * stride, 0);
      for (Index i = 0; i < d; i += kDepth) {
        for (Index b = 0; b < count_; b += kTile)
          add_product(S{}, row(b) + i, across_, w + i * stride, stride, std::min(kDepth, d - i),
                      line(b), stride, k);
      }
    }
  }

  // sum += Aᵀ L.
  void accumulate(double* sum) const {
    const Index k = layout_.k, stride = layout_.stride;
    if constexpr (Rows::kIsSparse) {
      for (Index b = 0; b < count_; ++b) add_outer(S{}, rows_[first_ + b], line(b), k, sum);
    } else {
      for (Index i = 0; i < rows_.d; i += kTile)
        add_product(S{}, row(0) + i, 1, line(0), stride, count_, sum + i * stride, stride, k, 1,
                    across_);
    }
  }

  // The lower triangle of A Aᵀ, for dense rows.
  void overlaps(double (&found)[kBlock][kBlock]) const {
    for (Index b = 0; b < count_; b += kTile) {
      for (Index l = 0; l < b + kTile; l += 2) {
        typename S::Vector sums[kTile][2] = {};
        for (Index i = 0; i < rows_.d; i += S::kLanes) {
          for (Index r = 0; r < kTile; ++r) {
            for (Index v = 0; v < 2; ++v)
              sums[r][v] += S::load(row(b + r) + i) * S::load(row(l + v) + i);
          }
        }
        for (Index r = 0; r < kTile; ++r) {
          for (Index v = 0; v < 2; ++v) found[b + r][l + v] = S::sum(sums[r][v]);
        }
      }
    }
  }

 private:
  static constexpr Index kDepth = 64;  // So many rows of W stay in the cache for all the tiles.

  double* row(Index b) const { return &copy_[b * across_]; }

  const Rows rows_;
  const ClassLayout<Rows> layout_;
  Index across_, first_ = 0, count_ = 0;
  Scratch<double> lines_, copy_;
};

// out = X W.
template <class Rows, class T>
void multiply_classes(const Pool& pool, const Rows& rows, const T* w, Index k, T* out) {
  const ClassOperand operand(ClassLayout(rows, k), w);
  Parts(rows.n, rows.entries() * k, 0).run(pool, [&](auto simd, Index begin, Index end, double*) {
    ClassBlock block(simd, rows, k);
    block.for_rows(begin, end, [&](Index first, Index count) {
      block.multiply(operand.data);
      for (Index b = 0; b < count; ++b) std::copy_n(block.line(b), k, out + (first + b) * k);
    });
  });
}

// out = Xᵀ terms.
template <class Rows, class T>
void combine_classes(const Pool& pool, const Rows& rows, const T* terms, Index k, T* out) {
  const ClassLayout layout(rows, k);
  Parts parts(rows.n, rows.entries() * k, layout.size);
  const double* sums = parts.run(pool, [&](auto simd, Index begin, Index end, double* sum) {
    ClassBlock block(simd, rows, k);
    block.for_rows(begin, end, [&](Index first, Index count) {
      for (Index b = 0; b < count; ++b) std::copy_n(terms + (first + b) * k, k, block.line(b));
      block.accumulate(sum);
    });
  });
  layout.write(sums, 1, out);
}

}  // namespace jaxsan
