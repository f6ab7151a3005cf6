# The adaptive rule, of mode="auto". docs/defaults.rst gives its formulas and their reasons.
#
# The table holds u, and the model's weights are scale · u. Changing the scale is as if all steps
# so far had been that much longer or shorter. The scale, and the damping ε of each feature's first
# steps, are learnt from rows that have not been trained on yet.
#
# A feature's state is its `outputs` weights, then c_k, G_k and A_k, then what a penalty needs.

from libc.math cimport sqrtf

cdef extern from "train/quads.h" nogil:
    const bint HAS_QUADS
    int32_t* add_to_quads(
        float* table, const int32_t* entries, int64_t size, const float* values, bint one_valued,
        float presence, float derivative, int32_t* touched,
    )
    int64_t adapt_quads(
        float* table, const int32_t* touched, int64_t size, float step, float damping, bint learns,
        float* signals,
    )

cdef double SCALE_RATE = 0.2, DAMPING_RATE = 1.5
cdef double LEAST_SCALE = 0.02, LEAST_DAMPING = 1e-5, MOST_DAMPING = 100
cdef double NOISY_ROWS = 2048  # at first ε jumps about, so for these it counts as 0 in its mean
cdef double NEGLIGIBLE = 0.02  # of the mean size of a row's derivatives


cdef inline real largest_size(const real* derivatives, Py_ssize_t outputs) noexcept nogil:
    cdef Py_ssize_t c
    cdef real size = 0
    for c in range(outputs):
        size = max(size, max(derivatives[c], -derivatives[c]))
    return size


cdef inline void note_row(
    Job* job, const real* products, const real* derivatives, Py_ssize_t outputs
) noexcept nogil:
    """Add a row to the batch's signals. `products` is its x·u."""
    cdef Py_ssize_t c
    cdef double slope = 0
    for c in range(outputs):
        slope += <double>derivatives[c] * products[c]
    slope *= job.steps.loss_gain
    job.signals[SCALE_SLOPE] += slope
    job.signals[SCALE_SQUARES] += slope * slope
    job.signals[DERIVATIVE_SIZE] += largest_size(derivatives, outputs) * job.steps.slope_gain


cdef inline void post_signals(Job* job, real* own) noexcept nogil:
    """Before a meeting, put the last batch's signals where the other workers will read them."""
    cdef int signal
    for signal in range(SIGNALS):
        own[signal] = job.signals[signal] * (job.seat.speaks_for_rows or signal == DAMPING_SLOPE)
        job.signals[signal] = 0


cdef inline void tune(Job* job, const real* first, int64_t rows) noexcept nogil:
    """After a meeting, learn from the last batch, of this many rows. All workers do the same."""
    cdef Tuning* tuning = job.tuning
    cdef double[SIGNALS] total
    cdef double move, slope, least
    cdef int signal, part
    if rows == 0:
        return
    for signal in range(SIGNALS):
        total[signal] = 0
        for part in range(job.seat.size):
            total[signal] += first[2 * part * job.margin_stride + signal]
    tuning.derivative_size = total[DERIVATIVE_SIZE] / rows
    if not job.steps.ceiling:
        return
    # Update log(scale) and log(ε) by Adagrad. The moves are then relative, whatever the units.
    tuning.scale_squares += total[SCALE_SQUARES]
    move = SCALE_RATE * total[SCALE_SLOPE] / sqrt(tuning.scale_squares)
    least = min(tuning.scale, max(LEAST_SCALE, job.steps.floor))
    tuning.scale = min(max(tuning.scale * exp(-move), least), job.steps.ceiling)
    slope = total[DAMPING_SLOPE] * sqrt(tuning.damping * (1 + tuning.damping))
    tuning.damping_squares += slope * slope
    move = DAMPING_RATE * slope / sqrt(tuning.damping_squares)
    tuning.damping = min(max(tuning.damping * exp(move), LEAST_DAMPING), MOST_DAMPING)
    tuning.rows += rows
    if tuning.rows > NOISY_ROWS:
        tuning.mean_damping += (tuning.damping - tuning.mean_damping) * rows / tuning.rows


cdef inline double boost_of(const Tuning* tuning) noexcept nogil:
    """Heavy damping shortens the steps, and this makes up for it.

    When ε falls, the boost follows slowly. The scale has adapted to it, and cannot rise to replace
    it, as that would also multiply all that has been learnt.
    """
    return sqrt(1 + max(tuning.damping, tuning.mean_damping))


cdef inline real presence_of(
    real negligible, const real* derivatives, Py_ssize_t outputs
) noexcept nogil:
    """How much a row counts in G_k and c_k. One that is fitted well is left out, to save time.

    Its share falls gradually to 0. With a hard threshold, rounding could decide whether it counts.
    """
    cdef real one = 1, zero = 0, share = largest_size(derivatives, outputs) / negligible - one
    share = share if share < one else one  # with nothing negligible it was infinite, or NaN
    return share if share > zero else zero


cdef inline double negligible_size(const Job* job) noexcept nogil:
    """Each row brings a part of the penalty, so under one no row may be left out."""
    if job.method.l2 > 0 or job.method.l1 > 0:
        return 0
    return NEGLIGIBLE * job.tuning.derivative_size / job.steps.slope_gain


cdef inline int32_t* add_adaptively(
    const Job* job, Row row, const real* values, const real* derivatives, real presence,
    int32_t* touched, Py_ssize_t outputs, Py_ssize_t stride,
) noexcept nogil:
    """Add a row to G_k and c_k, and list the features that it is the first to touch.

    With several outputs G_k would double the table. It is then kept in `job.sums`, at the
    feature's place in the list, and the table's field holds that place.
    """
    cdef real gain = presence * <real>job.steps.gain
    cdef real* table = <real*>job.table
    cdef real* state
    cdef uint32_t* place
    cdef int64_t j
    if real is float and HAS_QUADS and outputs == 1 and stride == 4:
        return add_to_quads(
            <float*>table, row.entries, row.size, <const float*>values, row.one_valued, presence,
            gain * derivatives[0], touched,
        )
    for j in range(row.size):
        state = table + row.entries[j] * stride
        touched[0] = row.entries[j]  # kept only if new: a branch would mispredict
        if outputs == 1:
            state[2] += gain * derivatives[0] * values[0]
        else:
            place = <uint32_t*>(state + outputs + 1)
            place[0] = place[0] if state[outputs] else touched - job.touched
            add_scaled(<real*>job.sums + place[0] * outputs, derivatives, gain * values[0], outputs)
        touched += state[outputs] == 0
        state[outputs] += presence
        values += not row.one_valued
    return touched


cdef inline real adapt_feature(
    const Job* job, real* state, real* sums, real step, real damping, Py_ssize_t outputs,
    bint penalised,
) noexcept nogil:
    """Move one feature, and clear its c_k and G_k. Return its part of the damping's slope."""
    cdef real* squares = state + outputs + 2
    cdef real one = 1, fresh = 0, agreement = 0, count = max(state[outputs], one)
    cdef real before = damping + count * count * squares[0]
    cdef Py_ssize_t c
    for c in range(outputs):
        fresh += sums[c] * sums[c]
        agreement += sums[c] * state[c]
    squares[0] += fresh / (count * count)
    step /= sqrtf(before + fresh) if real is float else sqrt(before + fresh)
    add_scaled(state, sums, -step, outputs)
    if penalised:
        penalise(job, state, step * count * <real>job.steps.gain, outputs)
    state[outputs] = 0
    memset(sums, 0, outputs * sizeof(real))
    return agreement / before


cdef inline void penalise(
    const Job* job, real* state, real step, Py_ssize_t outputs
) noexcept nogil:
    """The proximal step. L1 shrinkage that a zero weight cannot use is saved, to cancel later
    gradients. Otherwise each batch's noise would move the weight off 0 again.

    The allowance is the total shrinkage so far, and the slack is the part of it that is used.
    """
    cdef Layout at = job.layout
    cdef real one = 1, unit = unit_of(job, state), free
    cdef Py_ssize_t c
    step *= unit * (state[at.rarity] if job.method.uniform_penalty else one)
    if at.allowance:
        state[at.allowance] += step * <real>job.method.l1
    for c in range(outputs):
        if at.allowance:
            free = state[c] + state[at.slack + c]
            state[at.slack + c] = max(min(free, state[at.allowance]), -state[at.allowance])
            state[c] = free - state[at.slack + c]
        state[c] /= one + step * unit * <real>(job.method.l2 * job.tuning.scale)


cdef inline int32_t* add_rows_adaptively(
    const Job* job, Span rows, const real* derivatives, Py_ssize_t outputs, Py_ssize_t stride
) noexcept nogil:
    """Sum the gradients of some of the block's rows. Return the end of the touched features."""
    cdef Block block = job.block
    cdef int32_t* touched = job.touched
    cdef real presence, negligible = negligible_size(job)
    cdef real[4] copies
    cdef int64_t i
    for i in range(rows.begin, rows.end):
        presence = presence_of(negligible, derivatives, outputs)
        if presence > 0:
            touched = add_adaptively(
                job, row_of(&block, i), values_of(&block, i, copies), derivatives, presence,
                touched, outputs, stride,
            )
        derivatives += outputs
    return touched


cdef inline int adapt_features(
    Job* job, const int32_t* touched, real step, Py_ssize_t outputs, Py_ssize_t stride
) except -1 nogil:
    """Move the listed features. Prefetches read past the list's end, where there is padding."""
    cdef bint penalised = stride > outputs + 3  # only a penalty adds fields
    cdef real damping = job.tuning.damping
    cdef real[4] slopes
    cdef real* state
    cdef int64_t t = 0
    step *= <real>boost_of(job.tuning)
    memset(slopes, 0, sizeof(slopes))
    if real is float and HAS_QUADS and outputs == 1 and stride == 4:
        t = adapt_quads(
            <float*>job.table, job.touched, touched - job.touched, step, damping,
            job.steps.ceiling > 0, <float*>slopes,
        )
    for t in range(t, touched - job.touched):
        prefetch_bytes(<real*>job.table + job.touched[t + 8] * stride, stride * sizeof(real))
        state = <real*>job.table + job.touched[t] * stride
        slopes[t % 4] += adapt_feature(
            job, state, state + 2 if outputs == 1 else <real*>job.sums + t * outputs, step,
            damping, outputs, penalised,
        )
    job.signals[DAMPING_SLOPE] = job.steps.weight_gain * (
        (slopes[0] + slopes[1]) + (slopes[2] + slopes[3])
    )
    return poll(job, (touched - job.touched) * outputs)


cdef void adapt_intercept(
    Job* job, real* sums, int64_t rows, real step, Py_ssize_t outputs
) noexcept nogil:
    """The intercept is not multiplied by the scale, so its step is, to keep pace."""
    cdef real* state = <real*>job.intercept
    cdef Py_ssize_t c
    for c in range(outputs):
        sums[c] *= job.steps.slope_gain
    state[outputs] = rows
    step *= job.steps.intercept_rate * job.tuning.scale * boost_of(job.tuning)
    adapt_feature(job, state, sums, step, <real>job.tuning.damping, outputs, False)
