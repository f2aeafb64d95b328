// The data of a GLM, in the order of Data in data.py.
#pragma once

#include <optional>

#include "elementary.h"
#include "simd.h"

namespace jaxsan {

constexpr Index kBlock = 32;  // Rows whose losses are computed together while they are in cache.

// The empty statement stops GCC from deleting, as useless, a function that only prefetches.
inline void prefetch(const void* address) {
  __builtin_prefetch(address, 0, 2);  // Into L2, which can await more lines at once than L1.
  asm volatile("");
}

// Asks for the start of a row that a coming step needs. The hardware follows on from there.
template <class T> inline void prefetch(const T* data, Index count, Index most_bytes = 1024) {
  const char* bytes = reinterpret_cast<const char*>(data);
  const Index size = std::min<Index>(count * sizeof(T), most_bytes);
  for (Index i = 0; i < size; i += 64) prefetch(bytes + i);
  if (size > 0) prefetch(bytes + size - 1);
}

template <class T> struct DenseRow {
  const T* values;
  Index size;

  Index column(Index i) const { return i; }
  void prefetch_beyond(Index) const {}
};

template <class T> struct SparseRow {
  const T* values;
  const int32_t* columns;
  Index size;
  uint32_t last_column;

  // Clamped, so that a corrupt index gives a wrong number and never a wild access.
  Index column(Index i) const { return std::min(uint32_t(columns[i]), last_column); }

  // For a pass over the rows in order. The address may lie past the arrays, and is never read.
  void prefetch_beyond(Index i) const {
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(values + i) + 3072));
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(columns + i) + 2048));
  }
};

template <class T> struct DenseRows {
  static constexpr bool kIsSparse = false;
  const T* values;
  Index n, d;

  Index entries() const { return n * d; }
  DenseRow<T> operator[](Index j) const { return {values + j * d, d}; }
  void prefetch_start(Index) const {}
  void prefetch_row(Index j) const { prefetch(values + j * d, d); }

  // Whether whole vectors can cover row j. They reach into the next rows, so not at the end.
  bool can_overrun(Index j) const { return j * d + padded<T>(d) <= n * d; }

  // Row j, readable up to padded(d). What follows entry d must meet zeros.
  const T* dense(Index j, T* scratch) const {
    if (can_overrun(j)) return values + j * d;
    std::copy_n(values + j * d, d, scratch);
    return scratch;
  }
};

template <class T> struct SparseRows {
  static constexpr bool kIsSparse = true;
  const T* values;
  const int32_t *columns, *starts;
  Index n, d, capacity;

  Index entries() const { return std::clamp<Index>(starts[n], 0, capacity); }

  SparseRow<T> operator[](Index j) const {
    const Index start = std::clamp<Index>(starts[j], 0, capacity);
    const Index end = std::clamp<Index>(starts[j + 1], start, capacity);
    return {values + start, columns + start, end - start, uint32_t(d - 1)};
  }

  void prefetch_start(Index j) const { prefetch(starts + j); }

  void prefetch_row(Index j) const {
    const auto row = (*this)[j];
    prefetch(row.values, row.size, 16384);  // The hardware is busy with the scattered columns.
    prefetch(row.columns, row.size, 16384);
  }

  const T* dense(Index j, T* scratch) const {
    const auto row = (*this)[j];
    std::fill_n(scratch, d, T(0));
    for (Index i = 0; i < row.size; ++i) scratch[row.column(i)] = row.values[i];
    return scratch;
  }
};

using Quad = Simd<double, 32>;  // The compiler's own copy of a block is slow to start.

// Copies up to a block of numbers, and pads it with zeros.
template <class T> inline void read(const T* source, Index count, double* __restrict block) {
  if (count < kBlock) {
    std::fill(std::copy_n(source, count, block), block + kBlock, 0);
    return;
  }
#pragma GCC unroll 8
  for (Index b = 0; b < kBlock; b += Quad::kLanes) Quad::store(block + b, Quad::load(source + b));
}

template <class T> inline void write(const double* block, Index count, T* __restrict target) {
  if (count < kBlock) return void(std::copy_n(block, count, target));
#pragma GCC unroll 8
  for (Index b = 0; b < kBlock; b += Quad::kLanes) Quad::store(target + b, Quad::load(block + b));
}

// Loss.native_id, and Loss.native_parameter.
struct LossId {
  Index number;
  double parameter;

  operator Index() const { return number; }
};

template <class T> class Data {
 public:
  explicit Data(Member& member)
      : values_(member.input<T>()), columns_(member.input<int32_t>()),
        starts_(member.input<int32_t>()), targets_(member.input<T>().shaped(kAny)),
        weights_(member.input<T>().optional(targets_.rows)), offsets_(member.input<T>()),
        n(targets_.rows), loss{Index(member.attribute("loss")), member.attribute("parameter")} {
    require(n > 0, "there are no rows");
  }

  // Checks the offsets against k margins a row, and goes on as with_matrix.
  template <class Body> void with_rows(Index d, Index k, const Body& body) {
    require(k > 0, "there are no classes");
    offsets_.data = offsets_.optional(n, k);
    with_matrix(d, body);
  }

  // Checks X against d columns, and calls body(rows).
  template <class Body> void with_matrix(Index d, const Body& body) const {
    require(d > 0, "there are no parameters");
    if (!is_sparse()) return body(DenseRows<T>{values_.shaped(n, d).data, n, d});
    const Index capacity = values_.shaped(kAny).rows;
    body(SparseRows<T>{values_.data, columns_.shaped(capacity).data, starts_.shaped(n + 1).data, n,
                       d, capacity});
  }

  bool is_sparse() const { return starts_.size() != 0; }
  bool has_matrix_of(const Data& other) const {
    return values_.data == other.values_.data && columns_.data == other.columns_.data &&
           starts_.data == other.starts_.data;
  }
  double target(Index j) const { return targets_[j]; }
  double weight(Index j) const { return weights_ ? weights_[j] : 1; }
  // A block of targets and weights from `first`. Past the end, the weights are zero.
  void read_block(Index first, Index count, double* y, double* weights) const {
    read(targets_.data + first, count, y);
    if (weights_) return read(weights_ + first, count, weights);
    for (Index b = 0; b < kBlock; ++b) weights[b] = int(b) < int(count) ? 1 : 0;
  }
  const T* offsets() const { return offsets_.data; }
  double offset(Index place) const { return offsets_.data ? offsets_[place] : 0; }

  void prefetch_row(Index j) const {
    prefetch(targets_.data + j);
    if (weights_) prefetch(weights_ + j);
  }

  void prefetch_offset(Index j) const {
    if (offsets_.data) prefetch(offsets_.data + j);
  }

 private:
  Array<const T> values_;
  Array<const int32_t> columns_, starts_;
  Array<const T> targets_;
  const T* weights_;
  Array<const T> offsets_;

 public:
  const Index n;
  const LossId loss;
};

// Splits the rows into parts for the threads. The parts depend on the data alone, so that sums
// over them do not depend on the number of threads.
class Parts {
 public:
  // `work` counts multiplications. Each part has a sum of `width` numbers to clear and to add up.
  Parts(Index n, Index work, Index width)
      : n_(n), count_(count_for(work, width)), width_(width), sums_(count_) {}

  // Runs loop(simd, first, end, sum) for each part, and returns the total of their sums.
  template <class Loop> const double* run(const Pool& pool, const Loop& loop) {
    parallel_for(pool, count_, [&](Index part) {
      // Fresh memory is slow to touch, so each thread clears its own.
      double* sum = &sums_[part].emplace(padded<double>(width_))[0];
      vectorised<double>([&](auto simd) { loop(simd, start(part), start(part + 1), sum); });
    });
    double* total = &(*sums_[0])[0];
    for (Index part = 1; part < count_; ++part) {
      for (Index i = 0; i < width_; ++i) total[i] += (*sums_[part])[i];
    }
    return total;
  }

 private:
  // A power of two, to divide evenly over the cores. The second part is worth more than the rest.
  static Index count_for(Index work, Index width) {
    Index count = work >= std::max<Index>(4 * width, 1 << 16) ? 2 : 1;
    while (count < 16 && work >= 2 * count * std::max<Index>(128 * width, 1 << 15)) count *= 2;
    return count;
  }

  Index start(Index part) const {
    return std::min(n_, (n_ + kBlock - 1) / kBlock * part / count_ * kBlock);
  }

  Index n_, count_, width_;
  std::vector<std::optional<Scratch<double>>> sums_;
};

// The order of the steps. An entry that is no row is never used as one.
struct Order {
  Array<const int32_t> indices;
  Index n;

  bool is_row(Index j) const { return j >= 0 && j < n; }

  template <class Body> void look_ahead(Index step, const Body& body) const {
    if (step < indices.rows && is_row(indices[step])) body(indices[step]);
  }
};

}  // namespace jaxsan
