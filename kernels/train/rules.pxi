# The aggregation rules: w_k ← prox(w_k − γ·a_k·G_k).

from libc.math cimport expm1, log1p, sqrt

cdef double ADAGRAD_EPSILON = 1e-20

cdef enum:
    REMEMBERED_COUNTS = 1024


cdef inline double stored_factor(const Method* method, double p) noexcept nogil:
    """a_k for the rules that depend on the feature's frequency p alone."""
    cdef double B = method.batch_size
    if method.rule == EXPECTED_COUNT:
        return -expm1(B * log1p(-p)) / (p * B)
    return 1 / (p * B)


def set_frequencies(
    Method method, Layout layout, const uint32_t[::1] counts, int64_t rows, real[:, ::1] table
):
    """Store a_k and 1/p_k, where the layout has them, for features held by `counts` rows."""
    cdef Py_ssize_t k
    cdef uint32_t count
    cdef double[REMEMBERED_COUNTS] common  # nearly all features are rare, and expm1 is slow
    with nogil:
        for count in range(1, min(REMEMBERED_COUNTS, rows + 1)):
            common[count] = stored_factor(&method, count / <double>rows)
        for k in range(counts.shape[0]):
            count = max(counts[k], 1)
            if layout.rarity:
                table[k, layout.rarity] = rows / <double>count
            if layout.factor and count < REMEMBERED_COUNTS:
                table[k, layout.factor] = common[count]
            elif layout.factor:
                table[k, layout.factor] = stored_factor(&method, count / <double>rows)


cdef inline void descend(
    const Job* job, real* state, Py_ssize_t outputs, const real* gradient, uint32_t count,
    real step, bint penalised,
) noexcept nogil:
    """Move one feature, given its gradient summed over the `count` rows that hold it."""
    cdef const Method* method = &job.method
    cdef real* memory = state + job.layout.memory
    cdef real rarity = state[job.layout.rarity] if job.layout.rarity else <real>1
    cdef real factor, total, weight, shrink, l2 = method.l2, l1 = method.l1
    cdef real one = 1, row_share = 1.0 / job.rows  # a bare 1 would take float32 through double
    cdef Py_ssize_t c
    if job.layout.factor:
        factor = state[job.layout.factor]
    else:
        factor = (<const real*>job.reciprocals)[
            count if method.rule == COUNT else method.batch_size
        ]
    for c in range(outputs):
        total = gradient[c]
        if method.rule == ADAGRAD:
            memory[c] += total * total
            factor = 1 / sqrt(ADAGRAD_EPSILON + memory[c])
        elif method.estimate != PLAIN:
            total += count * rarity * memory[c]
            if method.estimate == SAGA:
                memory[c] += gradient[c] * row_share
        weight = state[c] - step * factor * total
        if penalised:
            shrink = step * factor * count * (rarity if method.uniform_penalty else one)
            if l1 > 0:
                weight -= max(min(weight, shrink * l1), -shrink * l1)
            weight /= one + shrink * l2
        state[c] = weight


cdef inline real rule_factor(
    const real* state, Py_ssize_t count, Py_ssize_t factor, const real* reciprocals, uint32_t stamp
) noexcept nogil:
    if count:
        return reciprocals[(<const uint32_t*>(state + count))[0] - stamp]
    return state[factor] if factor else 1


cdef inline void add_row(
    const Job* job, const index_t* indices, const real* values, int64_t size,
    const real* derivatives, real scale, real* table,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) noexcept nogil:
    """table += scale·a_k·(the row's gradient). Without a penalty these rules are linear in G,
    so each row can be applied on its own, with a_k from the `count` or `factor` field if any."""
    cdef const real* reciprocals = <const real*>job.reciprocals
    cdef uint32_t stamp = job.stamp
    cdef real* state
    cdef real amount, only = derivatives[0] * scale
    cdef real[4] moved
    cdef float* states[4]
    cdef int64_t j = 0, value_step = 0 if job.one_valued else 4
    cdef int lane
    cdef bint paired = real is float and HAS_FOURS and stride == 2 and (count or factor)
    paired = paired and job.method.batch_size <= 1 << 24  # `move_four` holds a count in a float
    if outputs == 1 and only == 0:
        return
    while outputs == 1 and j + 4 <= size:  # a row's features differ, so four can move at once
        if paired:
            for lane in range(4):
                states[lane] = <float*>table + indices[j + lane] * stride
            move_four(states, <const float*>values, only, count, stamp)
        else:
            for lane in range(4):
                state = table + indices[j + lane] * stride
                amount = values[lane] * rule_factor(state, count, factor, reciprocals, stamp)
                moved[lane] = state[0] + amount * only
            for lane in range(4):
                table[indices[j + lane] * stride] = moved[lane]
        j += 4
        values += value_step
    indices += j
    for j in range(size - j):
        state = table + indices[j] * stride
        amount = values[j] * rule_factor(state, count, factor, reciprocals, stamp)
        if outputs == 1:
            state[0] += amount * only
        else:
            add_scaled(state, derivatives, amount * scale, outputs)


cdef inline void descend_row(
    const Job* job, const index_t* indices, const real* values, int64_t size,
    const real* derivatives, real step, Py_ssize_t outputs,
) noexcept nogil:
    """Apply a row with its share of the penalty, for workers that cannot sum over a batch."""
    cdef real* gradient = <real*>job.scratch
    cdef int64_t j
    cdef Py_ssize_t c
    for j in range(size):
        for c in range(outputs):
            gradient[c] = values[j] * derivatives[c]
        descend(
            job, <real*>job.table + indices[j] * job.layout.stride, outputs, gradient, 1, step, True
        )


cdef inline Py_ssize_t accumulate_row(
    const Job* job, const index_t* indices, const real* values, int64_t size,
    const real* derivatives, Py_ssize_t outputs, Py_ssize_t n_touched,
) noexcept nogil:
    """Add a row to G_k and c_k, and list the features that it is the first to touch."""
    cdef Layout at = job.layout
    cdef real* table = <real*>job.table
    cdef real* state
    cdef real only = derivatives[0]
    cdef int32_t* touched = job.touched + n_touched
    cdef uint32_t* count
    cdef int64_t j
    for j in range(size):
        state = table + indices[j] * at.stride
        count = <uint32_t*>(state + at.count)
        touched[0] = <int32_t>indices[j]  # kept only if new: a branch would mispredict
        touched += count[0] == 0
        count[0] += 1
        if outputs == 1:
            state[at.gradient] += only * values[j]
        else:
            add_scaled(state + at.gradient, derivatives, values[j], outputs)
    return touched - job.touched


cdef inline void descend_each(
    Job job, Py_ssize_t n_touched, real step, Py_ssize_t outputs
) noexcept nogil:
    """The job comes by value, so that stores to the table cannot be taken to change it."""
    cdef bint penalised = job.method.l2 > 0 or job.method.l1 > 0
    cdef real* state
    cdef uint32_t* count
    cdef Py_ssize_t t, c
    for t in range(n_touched):
        state = <real*>job.table + job.touched[t] * job.layout.stride
        count = <uint32_t*>(state + job.layout.count)
        descend(&job, state, outputs, state + job.layout.gradient, count[0], step, penalised)
        count[0] = 0
        for c in range(outputs):
            state[job.layout.gradient + c] = 0


cdef void descend_touched(Job job, Py_ssize_t n_touched, real step) noexcept nogil:
    """Give the compiler the exact solvers' layout as constants. The last call serves any."""
    cdef Layout at = job.layout
    cdef bint exact = job.method.estimate != PLAIN and job.method.rule != ADAGRAD and not at.factor
    if exact and at.outputs == 1 and at.count == 1 and at.rarity == 2 and at.gradient == 3:
        descend_each(job, n_touched, step, 1)
    elif at.outputs == 1:
        descend_each(job, n_touched, step, 1)
    else:
        descend_each(job, n_touched, step, at.outputs)
