# What a worker's sweep over the rows is given. The first five structs are filled, by name, from
# dicts that _engine/worker.py passes.

cdef extern from "platform/barrier.h" nogil:
    ctypedef struct Barrier:
        pass
    uint32_t barrier_arrive(Barrier* barrier, uint32_t parties)
    void barrier_wait(Barrier* barrier, uint32_t round, int64_t spin_nanoseconds)
    void barrier_break(Barrier* barrier)
    bint barrier_is_broken(Barrier* barrier)

cdef struct FeatureLayout:
    Py_ssize_t outputs
    Py_ssize_t stride
    Py_ssize_t count
    Py_ssize_t factor
    Py_ssize_t rarity
    Py_ssize_t gradient
    Py_ssize_t memory
    Py_ssize_t allowance
    Py_ssize_t slack
    Py_ssize_t unit
    Py_ssize_t vector
    Py_ssize_t vector_rows
    Py_ssize_t vector_squares
    int slot_bits

cdef struct Method:
    size_t loss  # the address of its function
    double loss_parameter
    size_t rule  # likewise
    bint sums_squares
    bint stores_derivatives  # SVRG and SAGA
    bint takes_snapshots  # SVRG
    int64_t batch_size
    double l2
    double l1
    bint uniform_penalty
    double intercept_rate  # the intercept's step over the features'; 0 leaves it alone

cdef struct Sweep:
    int64_t batches
    int64_t batches_per_run
    int64_t batches_per_block
    uint32_t stamp
    bint snapshot  # store SVRG's derivatives and full gradient, and leave the weights

cdef struct Steps:
    double first
    double last

cdef struct Seat:
    int rank
    int size
    bint shares_derivatives  # each takes a slice of a batch's derivatives, not all of them
    bint reports_rows  # in the signals; if workers have the same rows, only one does
    int64_t spin_nanoseconds

cdef struct FactorSteps:
    double first
    double last
    double gain
    double penalty
    double spread
    bint counts
    uint64_t seed

# See factors.pxi. The arrays are private.
cdef struct Factors:
    Py_ssize_t rank  # 0 for a linear model
    Py_ssize_t width  # the rank, rounded up to whole blocks
    int64_t features  # only those below this have factors
    int64_t room  # for the rows of a batch
    FactorSteps steps
    int32_t* places  # by feature: 1 + its place in the next two; 0 between batches
    int32_t* touched
    void* sums

# The common features of the lock-free modes: see common.pxi.
cdef struct Common:
    int64_t size  # the intercept follows them
    Span own  # the places of those that this worker merges
    bint divided  # they share that work out
    int64_t first_slot  # of its replica
    void* weights  # private if it merges them all; else each writes its own between two barriers
    void* posts  # shared: worker r writes row r just before the first of those
    int64_t posts_stride

cdef struct Job:
    FeatureLayout layout
    Method method
    Sweep sweep
    Steps steps
    Seat seat

    # Read only.
    const int64_t* order
    int64_t rows
    const int64_t* starts  # where each batch begins in `order`; NULL if all have batch_size rows
    const int64_t* runs  # of batches, in the order to take them; NULL for their own order
    const void* targets
    Py_ssize_t target_width
    const void* sample_weight
    const void* offsets  # one for each row, added to its margins; or NULL
    const void* by_count  # a_k for each count c_k

    # An owner's working state is private. Lock-free workers share one, and race on its weights by
    # design: a lost update is a slightly shorter step.
    void* states
    void* intercept
    # Worker r writes part r before a barrier, and all read it after. Batches alternate between
    # two sets, so that a worker that runs ahead cannot overwrite what another still reads.
    # Each set ends with room for a few more numbers, which a solver may pass on with them.
    void* margins
    Py_ssize_t margin_stride
    # With shares_derivatives these two are shared, and each row is written by one worker between
    # the two barriers of its batch. Otherwise they are private.
    void* derivatives
    void* stored_derivatives

    # Private.
    bint has_entries  # a table without text or lists has none
    Block block
    Table* table  # or NULL
    int32_t* touched
    void* scratch
    int64_t unpolled
    double* losses  # summed over each of `points` equal parts of the sweep's rows
    int64_t* rows_at_point
    int64_t points

    # For dealing.pxi. The hands are shared, and NULL if nothing is dealt.
    int32_t* hands
    void* hand_values
    int64_t hand_size
    const int64_t* cuts  # owner r has the features from cuts[r] to cuts[r + 1]
    void* by_row  # private: room for two numbers for each row of a batch

    Factors factors
    Common common  # its `posts` are NULL if no other worker has a slice of the batch

    Barrier* barrier
    void* meet  # a Python callable, used where there is no native barrier
    void* poll  # likewise, or NULL
    int64_t* batches_done  # written by worker 0 and read by the progress bar; the race is harmless


cdef inline real* margins_of(Job* job, int64_t batch, int part, real* margins) noexcept nogil:
    return margins + (2 * part + batch % 2) * job.margin_stride
