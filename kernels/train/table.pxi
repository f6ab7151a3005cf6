# The adaptive rule's sums over a table's batch. A small lookup first adds up the rows of each cell,
# and then each cell is an entry of its features, as if it were one heavy row.


cdef inline int32_t* add_amount(
    const Job* job, const Adaptive* rule, real* state, int32_t feature, real value,
    const real* amount, int32_t* touched, Py_ssize_t outputs,
) noexcept nogil:
    """`amount` is a presence, and then a gradient for x = 1. See `add_adaptively`."""
    cdef uint32_t* place = <uint32_t*>(state + outputs + 1)
    cdef bint is_new = is_zero(state[outputs])
    touched[0] = feature
    if outputs > 1:
        if amount[0] == 0 or value == 0:
            return touched
        place[0] = touched - job.touched if is_new else place[0]
        state[outputs] += amount[0]
        add_scaled(<real*>rule.sums + place[0] * outputs, amount + 1, value, outputs)
    elif real is float:
        add_pair_float(state + 1, amount, value, FAINT)
    else:
        add_pair_double(state + 1, amount, value, FAINT)
    return touched + is_new


cdef inline int32_t* add_table_adaptively(
    const Job* job, const Adaptive* rule, Py_ssize_t rows, const real* derivatives,
    int32_t* touched, Py_ssize_t outputs, Py_ssize_t stride,
) noexcept nogil:
    """Sum the gradients of the batch whose cells were found last. Return the end of `touched`."""
    cdef Table table = job.table[0]
    cdef Small first = table.small[0], end = table.small[table.smalls]
    cdef Py_ssize_t i, c, number, width = 2 if outputs == 1 else table.sum_width
    cdef real presence, gain = rule.rates.gain, negligible = negligible_size(job, rule)
    cdef real* amounts = <real*>table.by_row
    cdef real* sums = <real*>table.sums
    cdef real* own
    cdef real* states = <real*>job.states
    cdef int32_t feature
    cdef const uint16_t* cells
    for i in range(rows):
        amounts[i * width] = presence = presence_of(negligible, derivatives + i * outputs, outputs)
        for c in range(outputs):
            amounts[i * width + 1 + c] = presence * gain * derivatives[i * outputs + c]
    memset(sums, 0, (end.first_cell - first.first_cell + PANEL) * width * sizeof(real))
    for number in range((table.smalls + PANEL - 1) // PANEL):
        cells = table.cells + number * PANEL * table.line
        own = sums + first_of_panel(&table, number * PANEL) * width
        if real is float:
            add_amounts_float(cells, table.line, amounts, rows, width, own)
        else:
            add_amounts_double(cells, table.line, amounts, rows, width, own)
    for i in range(first.first_entry, end.first_entry):
        feature = table.entry_features[i]
        touched = add_amount(
            job, rule, states + feature * stride, feature, <real>table.entry_values[i],
            sums + (table.entry_cells[i] - first.first_cell) * width, touched, outputs,
        )
    for number in range(table.larges):
        for i in range(rows):
            feature = table.features[number * table.line + i + WEIGHTS_AHEAD]
            prefetch_to_write(states + feature * stride)
            feature = table.features[number * table.line + i]
            touched = add_amount(
                job, rule, states + feature * stride, feature,
                <real>table.feature_values[number * table.line + i], amounts + i * width, touched,
                outputs,
            )
    return touched


cdef inline int take_table_margins(
    Job* job, int64_t turn, Span batch, real* sets, Py_ssize_t outputs, Py_ssize_t stride
) except -1 nogil:
    """Add this owner's lookups to its part of the margins."""
    cdef Py_ssize_t rows = batch.end - batch.begin
    cdef real* margins = margins_of(job, turn, job.seat.rank, sets)
    find_cells(job.table, job.order, batch)
    sum_effects(job.table, <real*>job.states, outputs, stride)
    add_table_margins(job.table, rows, <real*>job.states, outputs, stride, margins)
    return poll(job, rows * (job.table.smalls + job.table.larges) * outputs)
