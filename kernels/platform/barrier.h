/* A barrier between workers, in zeroed shared memory: spin, then yield, then sleep on a futex.

   Ordering, which must hold on ARM as well as x86:
   - Each arrival is a release on `arrived`, and the last one also acquires, so the last worker
     sees all that the others wrote before the barrier. Its store to `round` releases that, and
     its own writes, to every waiter, whose load of `round` acquires.
   - `arrived` is reset before `round` is released, so no worker can arrive at the next round
     ahead of the reset. `round` cannot advance before this worker arrives, so the load of it
     on entry is current. It is only compared for equality, so it may wrap.
   - A waiter writes `sleepers` then reads `round`; the last worker writes `round` then reads
     `sleepers`. All four are sequentially consistent, so one of the two sees the other's write:
     either the waiter does not sleep, or it is woken. The kernel compares `round` again before
     it sleeps, which covers a wake that comes in between.
   - `barrier_break` sets `broken` and then advances `round`. A worker that read the old round is
     released as usual. One that reads the new round also sees `broken`, and does not wait.

   There is no timeout, so a suspended job resumes. If a worker fails, the supervisor kills the
   other processes, or breaks the barrier to stop the other threads. */
#include <stdint.h>

/* The gaps give `arrived` and `round` cache lines of their own, wherever the barrier lies. */
typedef struct {
    char before[128];
    uint32_t arrived;
    char between[128];
    uint32_t round;
    uint32_t sleepers;
    uint32_t broken;
    char after[128];
} Barrier;

static inline int barrier_is_broken(Barrier *barrier) {
    return __atomic_load_n(&barrier->broken, __ATOMIC_ACQUIRE);
}

#if defined(__linux__) && !defined(ADABATCH_PORTABLE)
#include <limits.h>
#include <sched.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define HAS_NATIVE_BARRIER 1
enum { SHARED_FUTEX_WAIT = 0, SHARED_FUTEX_WAKE = 1 }; /* musl has no linux/futex.h */
enum { YIELD_NANOSECONDS = 20000000 };

static inline int64_t nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* Spin for `limit`, and then for a while offer the core to whoever else wants it. Sleeping would
   halt an idle virtual core, which a busy host is slow to wake. The others then wait and sleep in
   their turn, at every batch, and training takes several times as long. */
static inline int spin_until_released(Barrier *barrier, uint32_t round, int64_t limit) {
    int64_t start = nanoseconds(), waited = 0;
    while (waited < YIELD_NANOSECONDS) {
        if (waited > limit) sched_yield();
        for (int i = 0; i < 16; i++) {
            if (__atomic_load_n(&barrier->round, __ATOMIC_ACQUIRE) != round) return 1;
#if defined(__x86_64__)
            __builtin_ia32_pause();
#elif defined(__aarch64__)
            __asm__ volatile("yield");
#endif
        }
        waited = nanoseconds() - start;
    }
    return 0;
}

/* Returns the round to pass to `barrier_wait`. A worker may do private work between the two. */
static uint32_t barrier_arrive(Barrier *barrier, uint32_t parties) {
    uint32_t round = __atomic_load_n(&barrier->round, __ATOMIC_ACQUIRE);
    if (__atomic_add_fetch(&barrier->arrived, 1, __ATOMIC_ACQ_REL) == parties) {
        __atomic_store_n(&barrier->arrived, 0, __ATOMIC_RELAXED);
        __atomic_store_n(&barrier->round, round + 1, __ATOMIC_SEQ_CST);
        if (__atomic_load_n(&barrier->sleepers, __ATOMIC_SEQ_CST))
            syscall(SYS_futex, &barrier->round, SHARED_FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
    }
    return round;
}

/* The caller must then check `barrier_is_broken`. */
static void barrier_wait(Barrier *barrier, uint32_t round, int64_t spin_nanoseconds) {
    if (barrier_is_broken(barrier) || __atomic_load_n(&barrier->round, __ATOMIC_ACQUIRE) != round)
        return;
    if (spin_nanoseconds && spin_until_released(barrier, round, spin_nanoseconds)) return;
    __atomic_add_fetch(&barrier->sleepers, 1, __ATOMIC_SEQ_CST);
    while (__atomic_load_n(&barrier->round, __ATOMIC_SEQ_CST) == round)
        syscall(SYS_futex, &barrier->round, SHARED_FUTEX_WAIT, round, NULL, NULL, 0);
    __atomic_sub_fetch(&barrier->sleepers, 1, __ATOMIC_RELAXED);
}

static void barrier_break(Barrier *barrier) {
    __atomic_store_n(&barrier->broken, 1, __ATOMIC_SEQ_CST);
    __atomic_add_fetch(&barrier->round, 1, __ATOMIC_SEQ_CST);
    syscall(SYS_futex, &barrier->round, SHARED_FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}
#else
#define HAS_NATIVE_BARRIER 0
#define barrier_break(barrier) (void)(barrier)
#define barrier_arrive(barrier, parties) 0
#define barrier_wait(barrier, round, spin_nanoseconds) __builtin_trap()
#endif
