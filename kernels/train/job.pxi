# What a worker's pass over the rows is given. The enums mirror adabatch_mp/_modes.py, and the
# structs are filled from the named tuples in _plan.py and _worker.py.

cdef enum Loss:
    LOGISTIC, HINGE, SQUARED_HINGE, SQUARED, HUBER

cdef enum Estimate:
    PLAIN, SVRG, SAGA

cdef enum Rule:
    MEAN, COUNT, EXPECTED_COUNT, INVERSE_FREQUENCY, ADAGRAD

cdef enum Split:
    FEATURES, BATCH, EPOCH

cdef enum Update:
    DIRECT, PER_ENTRY, ACCUMULATED

# A feature's state is one row of a table: its weights, then these fields. 0 means absent.
cdef struct Layout:
    Py_ssize_t outputs
    Py_ssize_t stride
    Py_ssize_t count
    Py_ssize_t factor
    Py_ssize_t rarity
    Py_ssize_t gradient
    Py_ssize_t memory
    Update update
    int slot_bits  # if set, packed entries bring their own counts

cdef struct Method:
    Loss loss
    Estimate estimate
    Rule rule
    Split split
    int64_t batch_size
    double huber_delta
    double l2
    double l1
    bint uniform_penalty
    double intercept_rate

cdef struct Sweep:
    int64_t batches
    int64_t batches_per_run
    double step
    double step_drop  # from one batch to the next
    bint snapshot  # store SVRG's derivatives and full gradient; leave the weights

cdef extern from "platform/barrier.h" nogil:
    ctypedef struct Barrier:
        pass
    void barrier_wait(Barrier* barrier, uint32_t parties, int64_t spin_nanoseconds)

cdef struct Seat:
    int rank
    int size
    bint shares_derivatives
    int64_t spin_nanoseconds

cdef struct Job:
    Layout layout
    Method method
    Sweep sweep
    Seat seat

    # Read only.
    const int64_t* order
    int64_t rows
    const int64_t* starts  # of this worker's slice of each batch in `order`; NULL if it has all
    const int64_t* runs  # of batches, in the order to take them; NULL for their own
    const int64_t* spans
    Py_ssize_t span_stride
    const uint32_t* indptr  # of packed rows, in place of their spans; or NULL
    const void* targets
    Py_ssize_t target_width
    const void* sample_weight
    const void* reciprocals  # 1/c for each count c
    int64_t lookahead  # rows between the stages of prefetching
    bint one_valued  # each row has one value throughout
    bint packed_in_order  # they lie as in `order`, so `indptr` goes by position, not by row
    bint value_per_row  # `values` has just that one value, by position
    bint refetches  # a batch outgrows the cache, so its update must fetch it again

    # An owner's table is private. Lock-free workers share one, and race on its weights by
    # design: a lost update is a slightly shorter step.
    void* table
    void* intercept
    # Written by worker r in part r before a meeting, read by all after it. Batches alternate
    # between two sets, so a worker that runs ahead cannot overwrite what another still reads.
    void* margins
    Py_ssize_t margin_stride
    # With shares_derivatives these two are shared, each row written by one worker between the
    # two meetings of its batch. Otherwise they are private.
    void* derivatives
    void* stored_derivatives

    # Private.
    int32_t* touched
    void* scratch
    uint32_t stamp
    int64_t unpolled
    double loss

    Barrier* barrier
    void* meet  # a Python callable, used where there is no native barrier
    void* poll  # a Python callable, or NULL
    int64_t* batches_done  # written by worker 0, read by the progress bar; the race is harmless
