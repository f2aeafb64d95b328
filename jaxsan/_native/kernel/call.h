// The boundary with XLA: checked access to operands, batches and threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <exception>
#include <initializer_list>
#include <memory>
#include <stdexcept>
#include <string>
#include <thread>
#include <type_traits>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace jaxsan {

namespace ffi = xla::ffi;
using Index = int64_t;

constexpr Index kAny = -1;  // In an expected shape.

inline void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

// One member's part of an operand, of rank at most 2.
template <class T> struct Array {
  T* data = nullptr;
  Index rank = 0, rows = 1, columns = 1;

  Index size() const { return rows * columns; }
  T& operator[](Index i) const { return data[i]; }

  // Every operand passes through here before it is read: that keeps the loops in bounds.
  Array shaped(Index expected_rows, Index expected_columns = 1) const {
    require((expected_rows == kAny || rows == expected_rows) &&
                (expected_columns == kAny || columns == expected_columns),
            "an operand has the wrong shape");
    return *this;
  }

  // An empty operand stands for an absent one.
  T* optional(Index expected_rows, Index expected_columns = 1) const {
    return size() == 0 ? nullptr : shaped(expected_rows, expected_columns).data;
  }
};

// Runs task(0..count) on XLA's threads. The caller works too, so a busy pool cannot block it.
template <class Task> void parallel_for(ffi::ThreadPool& pool, Index count, const Task& task) {
  struct Progress {
    std::atomic<Index> next{0}, finished{0};
    std::atomic<bool> failed{false};
    std::exception_ptr error;
  };
  if (count == 1) return task(0);
  // Shared, because a helper may start after the call has returned. It then finds no task.
  auto progress = std::make_shared<Progress>();
  auto work = [progress, count, &task] {
    for (Index i; (i = progress->next++) < count; ++progress->finished) {
      try {
        task(i);
      } catch (...) {
        if (!progress->failed.exchange(true)) progress->error = std::current_exception();
      }
    }
  };
  for (Index i = 1; i < std::min<Index>(count, pool.num_threads()); ++i) {
    pool.Schedule(decltype(work)(work));
  }
  work();
  while (progress->finished < count) std::this_thread::yield();
  if (progress->failed) std::rethrow_exception(progress->error);
}

// The operands of one member of a vmap batch, handed out in order.
class Member {
 public:
  Member(ffi::RemainingArgs inputs, ffi::RemainingRets outputs, ffi::Dictionary attributes,
         ffi::ThreadPool& pool, const std::vector<Index>& batch, Index number)
      : pool(pool), inputs_(inputs), outputs_(outputs), attributes_(attributes), batch_(batch),
        number_(number) {}

  template <class T> Array<const T> input() {
    auto buffer = inputs_.get<ffi::AnyBuffer>(next_input_++);
    require(buffer.has_value(), "an input is missing");
    return slice<const T>(*buffer, /*may_be_shared=*/true);
  }

  template <class T> Array<T> output() {
    auto buffer = outputs_.get<ffi::AnyBuffer>(next_output_++);
    require(buffer.has_value(), "an output is missing");
    return slice<T>(**buffer, /*may_be_shared=*/false);
  }

  Index attribute(const char* name) const {
    auto value = attributes_.get<int64_t>(name);
    require(value.has_value(), "an attribute is missing");
    return *value;
  }

  Index attribute(const char* name, Index otherwise) const {
    return attributes_.contains(name) ? attribute(name) : otherwise;
  }

  double real_attribute(const char* name, double otherwise) const {
    auto value = attributes_.get<double>(name);
    return value.has_value() ? *value : otherwise;
  }

  ffi::ThreadPool& pool;

 private:
  template <class T> Array<T> slice(ffi::AnyBuffer buffer, bool may_be_shared) const {
    using Plain = std::remove_const_t<T>;
    constexpr auto type = std::is_same_v<Plain, double>     ? ffi::F64
                          : std::is_same_v<Plain, float>    ? ffi::F32
                          : std::is_same_v<Plain, uint32_t> ? ffi::U32
                                                            : ffi::S32;
    require(buffer.element_type() == type, "an operand has the wrong dtype");
    const auto shape = buffer.dimensions();
    const Index leading = batch_.size();
    Array<T> array;
    array.rank = Index(shape.size()) - leading;
    require(array.rank >= 0 && array.rank <= 2, "an operand has the wrong rank");
    if (array.rank >= 1) array.rows = shape[leading];
    if (array.rank == 2) array.columns = shape[leading + 1];
    Index offset = 0, stride = array.size(), rest = number_;
    for (Index axis = leading - 1; axis >= 0; rest /= batch_[axis--]) {
      const bool own = shape[axis] == batch_[axis];
      require(own || (may_be_shared && shape[axis] == 1), "an operand has the wrong batch shape");
      if (own) offset += rest % batch_[axis] * stride;
      stride *= shape[axis];
    }
    array.data = static_cast<T*>(buffer.untyped_data()) + offset;
    return array;
  }

  ffi::RemainingArgs inputs_;
  ffi::RemainingRets outputs_;
  ffi::Dictionary attributes_;
  const std::vector<Index>& batch_;
  Index number_;
  size_t next_input_ = 0, next_output_ = 0;
};

// Runs Kernel<T>::run for each member, where T is the dtype of the first input.
template <template <class> class Kernel>
ffi::Error handle(ffi::RemainingArgs inputs, ffi::RemainingRets outputs, ffi::Dictionary attributes,
                  ffi::ThreadPool pool) {
  try {
    auto first_input = inputs.get<ffi::AnyBuffer>(0);
    auto first_output = outputs.get<ffi::AnyBuffer>(0);
    auto rank = attributes.get<int64_t>("batch_rank");
    require(first_input.has_value() && first_output.has_value() && rank.has_value(),
            "an operand is missing");
    const auto shape = (*first_output)->dimensions();
    require(*rank >= 0 && *rank <= Index(shape.size()), "the batch has the wrong rank");
    const std::vector<Index> batch(shape.begin(), shape.begin() + *rank);
    Index members = 1;
    for (Index size : batch) members *= size;
    const bool is_double = first_input->element_type() == ffi::F64;
    parallel_for(pool, members, [&](Index number) {
      Member member(inputs, outputs, attributes, pool, batch, number);
      is_double ? Kernel<double>::run(member) : Kernel<float>::run(member);
    });
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("jaxsan kernel: ") + error.what());
  }
}

#define JAXSAN_EXPORT(symbol, Kernel)                                                          \
  extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* symbol(XLA_FFI_CallFrame*); \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                               \
      symbol, jaxsan::handle<Kernel>,                                                          \
      xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs().Ctx<xla::ffi::ThreadPool>())

}  // namespace jaxsan
