# How a worker waits for the others, and how it is stopped.

cdef enum:
    WORK_BETWEEN_POLLS = 1 << 22


cdef inline int stop_if_broken(Barrier* barrier) except -1 nogil:
    if barrier_is_broken(barrier):
        raise InterruptedError("the team was dismissed")
    return 0


cdef inline uint32_t arrive(Job* job) noexcept nogil:
    return 0 if job.barrier == NULL else barrier_arrive(job.barrier, job.seat.size)


cdef inline int wait_for_others(Job* job, uint32_t arrival, int64_t batch) except -1 nogil:
    if job.barrier != NULL:
        barrier_wait(job.barrier, arrival, job.seat.spin_nanoseconds)
        stop_if_broken(job.barrier)
    elif job.meet != NULL:
        with gil:
            (<object>job.meet)(batch)
    return 0


cdef inline int meet(Job* job, int64_t batch) except -1 nogil:
    return wait_for_others(job, arrive(job), batch)


cdef inline int poll(Job* job, int64_t work) except -1 nogil:
    """Now and then, let in Ctrl-C and the progress bar, or a team's order to stop."""
    job.unpolled += work + ROW_WORK
    if job.unpolled > WORK_BETWEEN_POLLS:
        job.unpolled = 0
        if job.barrier != NULL:
            stop_if_broken(job.barrier)
        elif job.poll != NULL:
            with gil:
                (<object>job.poll)()
    return 0


cdef inline Span rows_to_derive(const Job* job, int64_t rows) noexcept nogil:
    if job.seat.shares_derivatives:
        return Span(
            rows * job.seat.rank // job.seat.size, rows * (job.seat.rank + 1) // job.seat.size
        )
    return Span(0, rows)


def wait_at_barrier(barrier, uint32_t parties, int64_t spin_nanoseconds):
    cdef Barrier* words = <Barrier*>address(barrier)
    with nogil:
        barrier_wait(words, barrier_arrive(words, parties), spin_nanoseconds)
    stop_if_broken(words)


def break_barrier(barrier):
    """Every worker that waits at this barrier or polls it, now or later, raises."""
    barrier_break(<Barrier*>address(barrier))
