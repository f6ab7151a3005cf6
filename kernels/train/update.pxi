# Three ways to apply a batch's gradient. The layout's fields decide which one is used.
#
#   add_row          Without a penalty, most rules are linear in G, so rows go in one by one.
#   descend_row      Lock-free workers apply a penalty entry by entry: they cannot sum a batch.
#   accumulate_row   Otherwise G_k is summed first, and `descend_touched` moves each feature once.


cdef inline real unit_of(const Job* job, const real* state) noexcept nogil:
    """The caller's weight = unit × the working state's weight. Penalties act on the caller's."""
    return state[job.layout.unit] if job.layout.unit and state[job.layout.unit] else 1


cdef inline void descend(
    const Job* job, real* state, Py_ssize_t outputs, const real* gradient, uint32_t count,
    real step, bint penalised,
) noexcept nogil:
    """Move one feature, given its gradient summed over the `count` rows that hold it."""
    cdef const Method* method = &job.method
    cdef real* memory = state + job.layout.memory
    cdef real rarity = state[job.layout.rarity] if job.layout.rarity else <real>1
    cdef real factor, total, weight, shrink, l2 = method.l2, l1 = method.l1
    cdef real unit = unit_of(job, state)
    cdef real one = 1, row_share = 1.0 / job.rows  # a bare 1 would take float32 through double
    cdef Py_ssize_t c
    factor = state[job.layout.factor] if job.layout.factor else (<const real*>job.by_count)[count]
    for c in range(outputs):
        total = gradient[c]
        if method.stores_derivatives:
            total += count * rarity * memory[c]
            if not method.takes_snapshots:
                memory[c] += gradient[c] * row_share
        elif method.sums_squares:
            memory[c] += total * total
            factor = (<Rule>method.rule)(method.batch_size, memory[c])
        weight = state[c] - step * factor * total
        if penalised:
            shrink = step * factor * count * (rarity if method.uniform_penalty else one) * unit
            if l1 > 0:
                weight -= max(min(weight, shrink * l1), -shrink * l1)
            weight /= one + shrink * unit * l2
        state[c] = weight


cdef inline real rule_factor(
    const real* state, Py_ssize_t count, Py_ssize_t factor, const real* by_count, uint32_t stamp
) noexcept nogil:
    if count:
        return by_count[(<const uint32_t*>(state + count))[0] - stamp]
    return state[factor] if factor else 1


cdef inline real linear_scale(
    const Job* job, real step, Py_ssize_t count, Py_ssize_t factor
) noexcept nogil:
    """The plain mean has no field for a_k, so its 1/B goes with the step."""
    return -step if count or factor else -step / job.method.batch_size


cdef inline void add_row(
    const Job* job, Row row, const real* values, const real* derivatives, real scale, real* states,
    bint contended, Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) noexcept nogil:
    """states += scale · a_k · the row's gradient. The `count` or `factor` field gives a_k."""
    cdef const real* by_count = <const real*>job.by_count
    cdef uint32_t stamp = job.sweep.stamp
    cdef real* state
    cdef real amount, only = derivatives[0] * scale
    cdef real[4] moved
    cdef float* fetched[4]
    cdef int64_t j = 0, lane
    if outputs == 1 and only == 0:
        return
    while outputs == 1 and j + 4 <= row.size:  # a row's features differ, so four can move at once
        for lane in range(4 if contended else 0):  # another worker may have taken the line since
            prefetch_to_write(states + row.entries[j + lane + ENTRIES_AHEAD // 2] * stride)
        if real is float and HAS_PAIRS and stride == 2 and (count or factor):
            for lane in range(4):
                fetched[lane] = <float*>states + row.entries[j + lane] * stride
            move_four(fetched, <const float*>values, only, count, <const float*>by_count, stamp)
        else:
            for lane in range(4):
                state = states + row.entries[j + lane] * stride
                amount = values[lane] * rule_factor(state, count, factor, by_count, stamp)
                moved[lane] = state[0] + amount * only
            for lane in range(4):
                states[row.entries[j + lane] * stride] = moved[lane]
        j += 4
        values += 0 if row.one_valued else 4
    for j in range(j, row.size):
        state = states + row.entries[j] * stride
        amount = values[0] * rule_factor(state, count, factor, by_count, stamp)
        values += not row.one_valued
        if outputs == 1:
            state[0] += amount * only
        else:
            add_scaled(state, derivatives, amount * scale, outputs)


cdef inline void descend_row(
    const Job* job, Row row, const real* values, const real* derivatives, real step,
    Py_ssize_t outputs,
) noexcept nogil:
    cdef real* gradient = <real*>job.scratch
    cdef real* states = <real*>job.states
    cdef real* state
    cdef int64_t j, c
    for j in range(row.size):
        for c in range(outputs):
            gradient[c] = values[0] * derivatives[c]
        values += not row.one_valued
        if row.entries[j] < job.common.first_slot:  # common.pxi sees to the others
            state = states + row.entries[j] * job.layout.stride
            descend(job, state, outputs, gradient, 1, step, True)


cdef inline Py_ssize_t accumulate_row(
    const Job* job, Row row, const real* values, const real* derivatives, Py_ssize_t outputs,
    Py_ssize_t n_touched,
) noexcept nogil:
    """Add a row to G_k and c_k, and list the features that it is the first to touch."""
    cdef FeatureLayout at = job.layout
    cdef real* states = <real*>job.states
    cdef real* state
    cdef real only = derivatives[0]
    cdef int32_t* touched = job.touched + n_touched
    cdef uint32_t* count
    cdef int64_t j
    for j in range(row.size):
        state = states + row.entries[j] * at.stride
        count = <uint32_t*>(state + at.count)
        touched[0] = row.entries[j]  # kept only if new: a branch would mispredict
        touched += count[0] == 0
        count[0] += 1
        if outputs == 1:
            state[at.gradient] += only * values[0]
        else:
            add_scaled(state + at.gradient, derivatives, values[0], outputs)
        values += not row.one_valued
    return touched - job.touched


cdef inline void descend_each(
    Job job, Py_ssize_t n_touched, real step, Py_ssize_t outputs
) noexcept nogil:
    """The job comes by value, so the compiler knows that stores to the working state leave it
    alone."""
    cdef bint penalised = job.method.l2 > 0 or job.method.l1 > 0
    cdef real* state
    cdef uint32_t* count
    cdef Py_ssize_t t, c
    for t in range(n_touched):
        state = <real*>job.states + job.touched[t] * job.layout.stride
        count = <uint32_t*>(state + job.layout.count)
        descend(&job, state, outputs, state + job.layout.gradient, count[0], step, penalised)
        count[0] = 0
        for c in range(outputs):
            state[job.layout.gradient + c] = 0


cdef void descend_touched(Job job, Py_ssize_t n_touched, real step) noexcept nogil:
    """The first call lets the compiler treat the layout of SVRG and SAGA as constants."""
    cdef FeatureLayout at = job.layout
    cdef bint exact = job.method.stores_derivatives and not at.factor
    if exact and at.outputs == 1 and at.count == 1 and at.rarity == 2 and at.gradient == 3:
        descend_each(job, n_touched, step, 1)
    elif at.outputs == 1:
        descend_each(job, n_touched, step, 1)
    else:
        descend_each(job, n_touched, step, at.outputs)


cdef void descend_intercept(
    Job* job, const real* gradient, int64_t rows, real step, Py_ssize_t outputs
) noexcept nogil:
    cdef real* state = <real*>job.intercept
    if job.sweep.snapshot:
        add_scaled(state + job.layout.memory, gradient, <real>(1.0 / job.rows), outputs)
    else:
        descend(job, state, outputs, gradient, rows, <real>(step * job.method.intercept_rate), 0)
