// The boundary with XLA and with Python: checked access to operands, and batches.
#pragma once

#include <cstring>
#include <numeric>
#include <optional>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsan {

namespace ffi = xla::ffi;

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

// The types of operands, in the order of _DTYPES in library.py.
enum Type { kFloat64, kFloat32, kInt32, kUInt32, kOther };

struct Buffer {
  void* data;
  Index type, rank;
  const Index* shape;
  uint64_t shared = 0;  // Bit k is set if it lacks axis k of the batch.
};

struct Call {
  std::vector<Buffer> inputs, outputs;
  std::function<std::optional<double>(const char*)> attribute;
  Pool pool;
  std::vector<Index> batch;  // The leading axes that vmap has added.

  Index members() const {
    return std::accumulate(batch.begin(), batch.end(), Index(1), std::multiplies<>());
  }
};

// The operands of one member of a vmap batch, handed out in order.
class Member {
 public:
  Member(const Call& call, Index number) : pool(call.pool), call_(call), number_(number) {}

  template <class T> Array<const T> input() {
    require(next_input_ < call_.inputs.size(), "an input is missing");
    return slice<const T>(call_.inputs[next_input_++]);
  }

  template <class T> Array<T> output() {
    require(next_output_ < call_.outputs.size(), "an output is missing");
    return slice<T>(call_.outputs[next_output_++]);
  }

  double attribute(const char* name) const {
    const auto value = call_.attribute(name);
    require(value.has_value(), "an attribute is missing");
    return *value;
  }

  const Pool& pool;

 private:
  template <class T> Array<T> slice(const Buffer& buffer) const {
    using Plain = std::remove_const_t<T>;
    constexpr Type type = std::is_same_v<Plain, double>     ? kFloat64
                          : std::is_same_v<Plain, float>    ? kFloat32
                          : std::is_same_v<Plain, uint32_t> ? kUInt32
                                                            : kInt32;
    require(buffer.type == type, "an operand has the wrong dtype");
    const auto& batch = call_.batch;
    const Index leading = batch.size() - __builtin_popcountll(buffer.shared), *shape = buffer.shape;
    Array<T> array;
    array.rank = buffer.rank - leading;
    require(array.rank >= 0 && array.rank <= 2, "an operand has the wrong rank");
    if (array.rank >= 1) array.rows = shape[leading];
    if (array.rank == 2) array.columns = shape[leading + 1];
    Index offset = 0, stride = array.size(), rest = number_;
    for (Index axis = batch.size() - 1, own = leading; axis >= 0; rest /= batch[axis--]) {
      if (buffer.shared >> axis & 1) continue;
      require(shape[--own] == batch[axis], "an operand has the wrong batch shape");
      offset += rest % batch[axis] * stride, stride *= batch[axis];
    }
    array.data = static_cast<T*>(buffer.data) + offset;
    return array;
  }

  const Call& call_;
  Index number_;
  size_t next_input_ = 0, next_output_ = 0;
};

constexpr Index kFewestTogether = 8;  // For fewer members, rearranging X costs more than it saves.

// A kernel may offer to run all the members at once, and says whether it has.
template <class Kernel>
auto run_together(const Call& call, int) -> decltype(Kernel::run_together(call)) {
  return call.members() >= kFewestTogether && Kernel::run_together(call);
}

template <class Kernel> bool run_together(const Call&, long) { return false; }

template <class Kernel> void run_typed(const Call& call) {
  if (run_together<Kernel>(call, 0)) return;
  parallel_for(call.pool, call.members(), [&](Index number) {
    Member member(call, number);
    Kernel::run(member);
  });
}

// Runs Kernel<T> for each member, where T is the dtype of the first input.
template <template <class> class Kernel> void run_members(const Call& call) {
  require(!call.inputs.empty(), "an input is missing");
  call.inputs[0].type == kFloat64 ? run_typed<Kernel<double>>(call)
                                  : run_typed<Kernel<float>>(call);
}

inline Buffer buffer_of(const ffi::AnyBuffer& x) {
  constexpr ffi::DataType types[kOther] = {ffi::F64, ffi::F32, ffi::S32, ffi::U32};
  return {x.untyped_data(), std::find(types, types + kOther, x.element_type()) - types,
          Index(x.dimensions().size()), x.dimensions().begin()};
}

template <template <class> class Kernel>
ffi::Error from_xla(ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                    ffi::Dictionary attributes, ffi::ThreadPool pool) {
  try {
    Call call;
    for (size_t i = 0; i < inputs.size(); ++i)
      call.inputs.push_back(buffer_of(*inputs.get<ffi::AnyBuffer>(i)));
    for (size_t i = 0; i < outputs.size(); ++i)
      call.outputs.push_back(buffer_of(**outputs.get<ffi::AnyBuffer>(i)));
    call.attribute = [&](const char* name) {
      const auto value = attributes.get<double>(name);
      return value.has_value() ? std::optional(*value) : std::nullopt;
    };
    call.pool = {pool.num_threads(), [&](Job job) { pool.Schedule(std::move(job)); }};
    const Index rank = call.attribute("batch_rank").value_or(-1);
    require(!call.outputs.empty(), "an output is missing");
    require(rank >= 0 && rank <= call.outputs[0].rank, "the batch has the wrong rank");
    call.batch.assign(call.outputs[0].shape, call.outputs[0].shape + rank);
    for (size_t i = 0; rank > 0 && i < inputs.size(); ++i) {
      call.inputs[i].shared = call.attribute(("shared_" + std::to_string(i)).c_str()).value_or(0);
      require(call.inputs[i].shared >> rank == 0, "an operand has the wrong batch shape");
    }
    run_members<Kernel>(call);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("jaxsan kernel: ") + error.what());
  }
}

// `words` has the number of threads, of inputs and of outputs, and then each operand's address,
// type, rank and shape. Each of the `names` ends in a zero. Returns an error, or null.
template <template <class> class Kernel>
const char* from_python(const Index* words, const char* names, const double* values) {
  try {
    Call call;
    call.pool = Helpers::pool(words[0]);
    const Index inputs = words[1], outputs = words[2], *next = words + 3;
    for (Index i = 0; i < inputs + outputs; ++i, next += 3 + next[2]) {
      const Buffer buffer{reinterpret_cast<void*>(next[0]), next[1], next[2], next + 3};
      (i < inputs ? call.inputs : call.outputs).push_back(buffer);
    }
    call.attribute = [&](const char* wanted) -> std::optional<double> {
      const double* value = values;
      for (const char* name = names; *name; name += std::strlen(name) + 1, ++value) {
        if (std::strcmp(name, wanted) == 0) return *value;
      }
      return std::nullopt;
    };
    run_members<Kernel>(call);
    return nullptr;
  } catch (const std::bad_alloc&) {
    return "out of memory";
  } catch (const std::exception& error) {
    thread_local std::string message;
    return (message = error.what()).c_str();
  }
}

#define JAXSAN_VISIBLE extern "C" __attribute__((visibility("default")))

#define JAXSAN_EXPORT(symbol, Kernel)                                                  \
  JAXSAN_VISIBLE const char* symbol##_on_host(const int64_t* words, const char* names, \
                                              const double* values) {                  \
    return jaxsan::from_python<Kernel>(words, names, values);                          \
  }                                                                                    \
  JAXSAN_VISIBLE XLA_FFI_Error* symbol(XLA_FFI_CallFrame*);                            \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                       \
      symbol, jaxsan::from_xla<Kernel>,                                                \
      xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs().Ctx<xla::ffi::ThreadPool>())

}  // namespace jaxsan
