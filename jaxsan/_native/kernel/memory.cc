// Zeros for a large table. Fresh memory is slow to touch, so this asks for huge pages first, and
// touches them on all cores. A table that is idle gets pages that are zeroed if it is ever used.
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "call.h"

namespace jaxsan {
namespace {

constexpr Index kHugePage = 2 << 20;

template <class T> struct Zeros {
  static void run(Member& member) {
    const auto out = member.output<T>();
    const Index step = kHugePage / sizeof(T), size = out.size();
#ifdef MADV_HUGEPAGE
    const uintptr_t first = (reinterpret_cast<uintptr_t>(out.data) + kHugePage - 1) & -kHugePage;
    const uintptr_t last = reinterpret_cast<uintptr_t>(out.data + size) & -kHugePage;
    if (first < last) {
      T* const inside = reinterpret_cast<T*>(first);
      madvise(inside, last - first, MADV_HUGEPAGE);
      if (member.attribute("idle") && madvise(inside, last - first, MADV_DONTNEED) == 0) {
        std::fill(out.data, inside, T(0));
        return std::fill(reinterpret_cast<T*>(last), out.data + size, T(0));
      }
    }
#endif
    parallel_for(member.pool, (size + 2 * step - 1) / (2 * step), [&](Index part) {
      std::fill(&out[2 * step * part], out.data + std::min(size, 2 * step * (part + 1)), T(0));
    });
  }
};

}  // namespace
}  // namespace jaxsan

JAXSAN_EXPORT(jaxsan_zeros, jaxsan::Zeros);
