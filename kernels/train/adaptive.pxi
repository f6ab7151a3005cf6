# The adaptive rule of mode="auto". docs/internals/defaults.rst gives the formulas.
#
# The working state holds u, and the model's weights are scale · u. Changing the scale is as if all
# steps so far had been that much longer or shorter. The scale, and the damping ε of each feature's
# first steps, are learnt from rows that have not been trained on yet.
#
# A feature's state is its `outputs` weights, then c_k, G_k and A_k, then what a penalty needs.

cdef extern from "train/quads.h" nogil:
    const bint HAS_QUADS
    int32_t* add_to_quads(
        float* states, const int32_t* entries, int64_t size, const float* values, bint one_valued,
        float presence, float derivative, int32_t* touched,
    )
    int64_t adapt_quads(
        float* states, const int32_t* touched, int64_t size, float step, float damping, bint learns,
        float* signals,
    )

cdef double SCALE_RATE = 0.2, DAMPING_RATE = 1.5
cdef double LEAST_SCALE = 0.02, LEAST_DAMPING = 1e-5, MOST_DAMPING = 100
cdef double NEGLIGIBLE = 0.02  # of the mean size of a row's derivatives
cdef double FAINT = 1e-30  # too small to affect c_k, but not 0, so that a feature is listed once

# These two mirror `AdaptiveSteps` and `Tuning` in _solvers/adaptive/plan.py.
cdef struct Rates:
    double gain
    double slope_gain
    double loss_gain
    double weight_gain
    double intercept_rate
    bint tunes
    double least_scale
    double most_scale

cdef struct Tuning:
    double scale
    double scale_squares
    double damping
    double damping_squares
    double derivative_size
    double mean_damping
    double rows

# The signals from which the rule is tuned. Each is a sum over a batch, and over the workers.
cdef enum:
    SCALE_SLOPE
    SCALE_SQUARES
    DERIVATIVE_SIZE
    DAMPING_SLOPE
    SIGNALS

cdef struct Adaptive:
    Rates rates
    Tuning* tuning  # every worker has a copy, and all stay the same
    double[SIGNALS] signals
    void* sums  # private: G_k for several outputs
    void* errors  # NULL, or each row's largest derivative, by position. One worker writes each.


cdef inline bint is_zero(real count) noexcept nogil:
    """Comparing the bits takes fewer instructions than comparing floats. A count is never −0."""
    cdef uint64_t bits = 0
    memcpy(&bits, &count, sizeof(real))
    return bits == 0


cdef inline real largest_size(const real* derivatives, Py_ssize_t outputs) noexcept nogil:
    cdef Py_ssize_t c
    cdef real size = 0
    for c in range(outputs):
        size = max(size, max(derivatives[c], -derivatives[c]))
    return size


cdef inline void derive_batch(
    Job* job, Adaptive* rule, int64_t turn, Span batch, real* derivatives, Py_ssize_t outputs
) noexcept nogil:
    """Store the rows' derivatives, and sum the signals that they give."""
    cdef Span own = rows_to_derive(job, batch.end - batch.begin)
    cdef int64_t row, c, i = own.begin * outputs, size = (own.end - own.begin) * outputs
    cdef double slope, loss = 0
    cdef real scale = rule.tuning.scale
    cdef real* margins = <real*>job.scratch
    cdef real* products = margins + outputs  # x·u
    cdef real* derivative
    cdef int part
    # The owners' parts are summed for all rows at once, with `derivatives` as scratch space.
    memset(derivatives + i, 0, size * sizeof(real))
    for part in range(job.seat.size):
        add_scaled(
            derivatives + i, margins_of(job, turn, part, <real*>job.margins) + i, <real>1, size
        )
    for i in range(own.begin, own.end):
        row, derivative = job.order[batch.begin + i], derivatives + i * outputs
        memcpy(products, derivative, outputs * sizeof(real))
        start_margins(job, row, margins, outputs)
        add_scaled(margins, products, scale, outputs)
        if job.factors.rank:
            margins[0] += pairs_of(job, turn, i, job.seat.size, derivatives)
        loss += derive_row(job, row, margins, derivative, outputs)
        slope = 0
        for c in range(outputs):
            slope += <double>derivative[c] * products[c]
        slope *= rule.rates.loss_gain
        rule.signals[SCALE_SLOPE] += slope
        rule.signals[SCALE_SQUARES] += slope * slope
        rule.signals[DERIVATIVE_SIZE] += largest_size(derivative, outputs) * rule.rates.slope_gain
        if rule.errors != NULL and (job.seat.shares_derivatives or job.seat.rank == 0):
            (<real*>rule.errors)[batch.begin + i] = largest_size(derivative, outputs)
    add_to_curve(job, turn, batch, loss)


cdef inline int meet_and_tune(
    Job* job, Adaptive* rule, int64_t turn, int64_t rows, real* sets
) except -1 nogil:
    """Meet, and add up all workers' signals of the previous batch, which had `rows` rows."""
    cdef Py_ssize_t at = job.margin_stride - SIGNALS
    cdef real* own = margins_of(job, turn, job.seat.rank, sets) + at
    cdef double[SIGNALS] total
    cdef int signal, part
    for signal in range(SIGNALS):
        own[signal] = rule.signals[signal] * (job.seat.reports_rows or signal == DAMPING_SLOPE)
        rule.signals[signal] = total[signal] = 0
    meet(job, turn)
    if rows:
        for part in range(job.seat.size):
            for signal in range(SIGNALS):
                total[signal] += margins_of(job, turn, part, sets)[at + signal]
        rule.tuning.derivative_size = total[DERIVATIVE_SIZE] / rows
        if rule.rates.tunes:
            tune(rule.tuning, &rule.rates, total, rows)
    return 0


cdef inline void tune(
    Tuning* tuning, const Rates* rates, const double* signals, int64_t rows
) noexcept nogil:
    """Update log(scale) and log(ε) by Adagrad. The moves are then relative, whatever the units."""
    cdef double move, slope, least = min(tuning.scale, max(LEAST_SCALE, rates.least_scale))
    tuning.scale_squares += signals[SCALE_SQUARES]
    move = SCALE_RATE * signals[SCALE_SLOPE] / sqrt(tuning.scale_squares)
    tuning.scale = min(max(tuning.scale * exp(-move), least), rates.most_scale)
    slope = signals[DAMPING_SLOPE] * sqrt(tuning.damping * (1 + tuning.damping))
    tuning.damping_squares += slope * slope
    move = DAMPING_RATE * slope / sqrt(tuning.damping_squares)
    tuning.damping = min(max(tuning.damping * exp(move), LEAST_DAMPING), MOST_DAMPING)
    tuning.rows += rows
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


cdef inline double negligible_size(const Job* job, const Adaptive* rule) noexcept nogil:
    """Each row brings a part of the penalty, so under one no row may be left out."""
    if job.method.l2 > 0 or job.method.l1 > 0:
        return 0
    return NEGLIGIBLE * rule.tuning.derivative_size / rule.rates.slope_gain


cdef inline int32_t* add_adaptively(
    const Job* job, const Adaptive* rule, Row row, const real* values, const real* derivatives,
    real presence, int32_t* touched, Py_ssize_t outputs, Py_ssize_t stride,
) noexcept nogil:
    """Add a row to G_k and c_k, and list the features that it is the first to touch.

    With several outputs G_k would double the working state. It is then kept in `rule.sums`, at the
    feature's place in the list, and the working state's field holds that place.
    """
    cdef real gain = presence * <real>rule.rates.gain
    cdef real* states = <real*>job.states
    cdef real* state
    cdef uint32_t* place
    cdef int64_t j
    if real is float and HAS_QUADS and outputs == 1 and stride == 4:
        return add_to_quads(
            <float*>states, row.entries, row.size, <const float*>values, row.one_valued, presence,
            gain * derivatives[0], touched,
        )
    for j in range(row.size):
        state = states + row.entries[j] * stride
        touched[0] = row.entries[j]  # kept only if new: a branch would mispredict
        if outputs == 1:
            state[2] += gain * derivatives[0] * values[0]
        else:
            place = <uint32_t*>(state + outputs + 1)
            place[0] = place[0] if state[outputs] else touched - job.touched
            add_scaled(
                <real*>rule.sums + place[0] * outputs, derivatives, gain * values[0], outputs
            )
        touched += state[outputs] == 0
        state[outputs] += presence
        values += not row.one_valued
    return touched


cdef inline real adapt_feature(
    real* state, const real* gradient, real* step, real damping, Py_ssize_t outputs
) noexcept nogil:
    """With AdaBatch's average g = G/c:

        A += g²
        u −= step · g / √(ε/c² + A)  =  step · G / √(ε + c²·A)

    Leave in `step` what multiplied G. Return the feature's part of the damping's slope.
    """
    cdef real one = 1, count = max(state[outputs], one), squared = 0, agreement = 0
    cdef real* memory = state + outputs + 2
    cdef real before = damping + count * count * memory[0]
    cdef Py_ssize_t c
    for c in range(outputs):
        squared += gradient[c] * gradient[c]
        agreement += gradient[c] * state[c]
    memory[0] += squared / (count * count)
    step[0] /= root(before + squared)
    add_scaled(state, gradient, -step[0], outputs)
    return agreement / before


cdef inline void penalise(
    const Job* job, const Adaptive* rule, real* state, real step, Py_ssize_t outputs
) noexcept nogil:
    """The proximal step. L1 shrinkage that a zero weight cannot use is saved, to cancel later
    gradients. Otherwise each batch's noise would move the weight off 0 again.

    The allowance is the total shrinkage so far, and the slack is the part of it that is used.
    """
    cdef FeatureLayout at = job.layout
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
        state[c] /= one + step * unit * <real>(job.method.l2 * rule.tuning.scale)


cdef inline int32_t* add_rows_adaptively(
    const Job* job, const Adaptive* rule, Span rows, const real* derivatives, Py_ssize_t outputs,
    Py_ssize_t stride,
) noexcept nogil:
    """Sum the gradients of some of the block's rows. Return the end of the touched features."""
    cdef Block block = job.block
    cdef int32_t* touched = job.touched
    cdef real presence, negligible = negligible_size(job, rule)
    cdef real[4] copies
    cdef int64_t i
    for i in range(rows.begin, rows.end):
        presence = presence_of(negligible, derivatives, outputs)
        if presence > 0:
            touched = add_adaptively(
                job, rule, row_of(&block, i), values_of(&block, i, copies), derivatives, presence,
                touched, outputs, stride,
            )
        derivatives += outputs
    return touched


cdef inline bint add_to_sums(
    Hand hand, int64_t j, const real* pairs, real* states, Py_ssize_t stride, int32_t* touched
) noexcept nogil:
    """Add an entry to c_k and G_k. Return whether its feature is newly touched."""
    cdef int32_t feature = hand.features[j]
    cdef real* state = states + feature * stride
    cdef const real* pair = pairs + 2 * <int64_t>hand.rows[j]
    cdef bint is_new = is_zero(state[1])
    touched[0] = feature
    state[1] += pair[0]
    state[2] += pair[1] * (<real*>hand.values)[j]
    return is_new


cdef inline int32_t* add_dealt_adaptively(
    Job* job, const Adaptive* rule, int64_t turn, int64_t rows, const real* derivatives,
    Py_ssize_t stride,
) noexcept nogil:
    """As `add_adaptively`, for a whole batch and one output."""
    cdef real* states = <real*>job.states
    cdef real* pairs = <real*>job.by_row  # what each row adds to c_k, and to G_k for x = 1
    cdef int32_t* touched = job.touched
    cdef real presence, gain = rule.rates.gain, negligible = negligible_size(job, rule)
    cdef int dealer
    cdef int64_t i, j, lane, size, n = 0
    cdef Hand hand
    for i in range(rows):
        presence = presence_of(negligible, derivatives + i, 1)
        pairs[2 * i], pairs[2 * i + 1] = presence + <real>FAINT, presence * gain * derivatives[i]
    for dealer in range(job.seat.size):
        hand = dealt_by(job, turn, dealer, <real*>job.hand_values)
        size = hand.bounds[1] - hand.bounds[0]
        for j in range(0, size - 3, 4):
            for lane in range(4):
                n += add_to_sums(hand, j + lane, pairs, states, stride, touched + n)
        for j in range(size & ~3, size):
            n += add_to_sums(hand, j, pairs, states, stride, touched + n)
    return touched + n


cdef inline int adapt_features(
    Job* job, Adaptive* rule, const int32_t* touched, real step, Py_ssize_t outputs,
    Py_ssize_t stride, bint penalised,
) except -1 nogil:
    """Move the listed features, and clear their c_k and G_k. Prefetches read past the list."""
    cdef real own_step, one = 1, damping = rule.tuning.damping
    cdef real[4] slopes
    cdef real* state
    cdef real* gradient
    cdef int64_t t = 0
    step *= <real>boost_of(rule.tuning)
    memset(slopes, 0, sizeof(slopes))
    if real is float and HAS_QUADS and outputs == 1 and stride == 4 and not penalised:
        t = adapt_quads(
            <float*>job.states, job.touched, touched - job.touched, step, damping, rule.rates.tunes,
            <float*>slopes,
        )
    for t in range(t, touched - job.touched):
        prefetch_bytes(<real*>job.states + job.touched[t + 8] * stride, stride * sizeof(real))
        state, own_step = <real*>job.states + job.touched[t] * stride, step
        gradient = state + 2 if outputs == 1 else <real*>rule.sums + t * outputs
        slopes[t % 4] += adapt_feature(state, gradient, &own_step, damping, outputs)
        if penalised:
            own_step = own_step * max(state[outputs], one) * <real>rule.rates.gain
            penalise(job, rule, state, own_step, outputs)
        state[outputs] = 0
        memset(gradient, 0, outputs * sizeof(real))
    rule.signals[DAMPING_SLOPE] = rule.rates.weight_gain * (
        (slopes[0] + slopes[1]) + (slopes[2] + slopes[3])
    )
    return poll(job, (touched - job.touched) * outputs)


cdef void adapt_intercept(
    Job* job, const Adaptive* rule, const real* derivatives, int64_t rows, real step,
    Py_ssize_t outputs,
) noexcept nogil:
    """The intercept is not multiplied by the scale, so its step is, to keep pace."""
    cdef real* state = <real*>job.intercept
    cdef real* gradient = intercept_gradient(job, derivatives, rows, True, outputs)
    cdef Py_ssize_t c
    for c in range(outputs):
        gradient[c] *= rule.rates.slope_gain
    state[outputs] = rows
    step *= rule.rates.intercept_rate * rule.tuning.scale * boost_of(rule.tuning)
    adapt_feature(state, gradient, &step, <real>rule.tuning.damping, outputs)
