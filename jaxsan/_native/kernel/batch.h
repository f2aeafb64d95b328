// The members of a batch that share X. Their passes over it become products of matrices.
#pragma once

#include "outer.h"

namespace jaxsan {

// Some rows of X, dense and in double, both row by row and column by column.
// A `line` is a vector that belongs to one member, and the products take kTile lines at once.
class Panel {
 public:
  static constexpr Index kHeight = 4 * kBlock;
  using Lines = double[kTile][kHeight];

  explicit Panel(Index d)
      : d_(d), across_(stride_for(padded<double>(d))), rows_(kHeight * across_),
        columns_(d * kDown) {}

  // Calls body(first, count) with each panel of the rows from `begin` to `end`.
  template <class T, class Body>
  void for_rows(const Data<T>& data, Index begin, Index end, const Body& body) {
    for (Index first = begin; first < end; first += kHeight) {
      count_ = std::min(kHeight, end - first);
      data.with_matrix(d_, [&](const auto& rows) { read(rows, first); });
      body(first, count_);
    }
  }

  const double* column(Index i) const { return &columns_[i * kDown]; }

  // t = X w for each line. Most fits start at zero, where that saves half of their first pass.
  template <class S> void multiply(S simd, const double* w, Lines& t) const {
    std::fill_n(t[0], kTile * kHeight, 0);
    if (std::any_of(w, w + kTile * d_, [](double x) { return x != 0; }))
      add_product(simd, w, d_, column(0), kDown, d_, t[0], kHeight, count_);
  }

  // sum += Xᵀ terms for each line.
  template <class S> void accumulate(S simd, const Lines& terms, double* sum, Index stride) const {
    add_product(simd, terms[0], kHeight, &rows_[0], across_, count_, sum, stride, d_);
  }

  // `accumulate` then uses X ∘ X.
  void square() {
    for (Index i = 0; i < count_ * across_; ++i) rows_[i] *= rows_[i];
  }

 private:
  static constexpr Index kDown = stride_for(kHeight);

  template <class Rows> void read(const Rows& rows, Index first) {
    for (Index b = 0; b < count_; ++b) {
      const auto row = rows[first + b];
      double* __restrict target = &rows_[b * across_];
      if (Rows::kIsSparse) std::fill_n(target, rows.d, 0);
      for (Index i = 0; i < row.size; ++i) target[row.column(i)] = row.values[i];
    }
    for (Index b = 0, d = d_, step = across_; b < count_; b += Quad::kLanes) {
      const double* a = &rows_[b * step];
      double* target = &columns_[b];
      for (Index i = 0; i < d; ++i, ++a)
        Quad::store(target + i * kDown, Quad::Vector{a[0], a[step], a[2 * step], a[3 * step]});
    }
  }

  Index d_, across_, count_ = 0;
  Scratch<double> rows_, columns_;
};

// Like a Member, it hands out the operands in order, but those of all the members at once.
template <class T> class Batch {
 public:
  explicit Batch(const Call& call)
      : size(call.members()), lines((size + kTile - 1) / kTile * kTile) {
    for (Index m = 0; m < size && (m == 0 || data.back().has_matrix_of(data[0])); ++m)
      data.emplace_back(members_.emplace_back(call, m));
  }

  // The first member, as a copy from which the next operands can be read ahead.
  Member peek() const { return members_[0]; }

  // Whether X is shared, and whether panels pay: they must fit in the cache, and dense products are
  // only about eight times as fast as sparse ones.
  bool has_panels(Index d) const {
    Index entries = 0;
    data[0].with_matrix(d, [&](const auto& rows) { entries = rows.entries(); });
    return data.back().has_matrix_of(data[0]) && d <= 2048 && data[0].n * d <= 8 * entries;
  }

  template <class V = T> std::vector<const V*> inputs(Index rows, Index columns = 1) {
    std::vector<const V*> found;
    for (Member& x : members_) found.push_back(x.input<V>().shaped(rows, columns).data);
    return found;
  }

  std::vector<T*> outputs(Index rows, Index columns = 1) {
    std::vector<T*> found;
    for (Member& x : members_) found.push_back(x.output<T>().shaped(rows, columns).data);
    return found;
  }

  // The next input, of d entries, as lines one after another.
  std::vector<double> input_lines(Index d) {
    std::vector<double> found(lines * d);
    const auto vectors = inputs(d);
    for (Index m = 0; m < size; ++m) std::copy_n(vectors[m], d, &found[m * d]);
    return found;
  }

  const Index size, lines;  // The lines of the last tile may outnumber its members.
  std::vector<Data<T>> data;

 private:
  std::vector<Member> members_;
};

}  // namespace jaxsan
