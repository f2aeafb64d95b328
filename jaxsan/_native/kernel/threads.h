// Runs tasks side by side: on XLA's threads within a compiled program, and else on our own.
#pragma once

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <deque>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>

namespace jaxsan {

using Index = int64_t;
using Job = std::function<void()>;

struct Pool {
  Index size;  // The caller's thread counts as one.
  std::function<void(Job)> schedule;
};

// Threads that live as long as the process.
class Helpers {
 public:
  // A forked child has none of its parent's threads, and so starts its own.
  static Pool pool(Index size) {
    static std::atomic<Helpers*> shared{nullptr};
    Helpers* helpers = shared;
    if (!helpers || helpers->process_ != getpid()) shared = helpers = new Helpers;
    return {size, [helpers, size](Job job) { helpers->add(std::move(job), size - 1); }};
  }

 private:
  // A solve calls again this soon, and waking a thread takes as long as a small pass.
  static constexpr std::chrono::microseconds kAlert{300};

  void add(Job job, Index wanted) {
    std::lock_guard lock(mutex_);
    for (; started_ < wanted; ++started_) std::thread([this] { work(); }).detach();
    jobs_.push_back(std::move(job)), ++waiting_;
    has_job_.notify_one();
  }

  void work() {
    for (;;) {
      const auto until = std::chrono::steady_clock::now() + kAlert;
      while (!waiting_ && std::chrono::steady_clock::now() < until) std::this_thread::yield();
      std::unique_lock lock(mutex_);
      has_job_.wait(lock, [this] { return !jobs_.empty(); });
      const Job job = std::move(jobs_.front());
      jobs_.pop_front(), --waiting_;
      lock.unlock();
      job();
    }
  }

  const pid_t process_ = getpid();
  std::mutex mutex_;
  std::condition_variable has_job_;
  std::deque<Job> jobs_;
  std::atomic<Index> waiting_{0};
  Index started_ = 0;
};

// Runs task(0..count). The caller works too, so a busy pool cannot block it.
template <class Task> void parallel_for(const Pool& pool, Index count, const Task& task) {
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
  for (Index i = 1; i < std::min(count, pool.size); ++i) pool.schedule(work);
  work();
  while (progress->finished < count) std::this_thread::yield();
  if (progress->failed) std::rethrow_exception(progress->error);
}

}  // namespace jaxsan
