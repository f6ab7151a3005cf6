"""Whether a training keeps its first epoch's batches, and whether its workers pack their rows."""

from dataclasses import replace

from .._data.problem import Problem
from .._data.table_rows import TableRows
from .._parallel import topology
from .dealing import dealing_pays
from .engine import model_bytes
from .placement import CACHE_BYTES, Placement
from .plan import Plan

# These three shape the model, and so how a checkpoint resumes. They must not depend on the workers
# or on the machine.
PACKING_PASSES = 4  # the fewest that pay: packing costs about two passes, and halves each
LOCK_FREE_PACKING_PASSES = 6
RUN_ROWS = 1024  # a long read, even for one of a dozen owners

COUNTING_PASSES = 12  # the fewest that pay for a pass that counts once and for all
MOST_REDIRECTED = 2**25  # entries; the fresh pages of a larger copy cost more than it saves


def plan_storage(plan: Plan, problem: Problem, placement: Placement, passes: int) -> Plan:
    """For about this many passes over the one problem."""
    # Packing renumbers the features, and a feature's first factors follow from its number.
    if isinstance(problem.rows, TableRows) or plan.settings.factors:
        return plan
    plan = _with_packing(plan, problem, placement, passes)
    if plan.slices_among(placement.workers) and passes > 1 and not plan.packs:
        return replace(plan, redirects=len(problem.matrix.indices) <= MOST_REDIRECTED)
    return plan


def _with_packing(plan: Plan, problem: Problem, placement: Placement, passes: int) -> Plan:
    settings, mode = plan.settings, plan.settings.mode_traits
    if passes < (LOCK_FREE_PACKING_PASSES if mode.lock_free else PACKING_PASSES):
        return plan
    # Kept batches give an entry the same weight 1/c_k in every epoch. That moves the optimum a
    # little, which matters under a penalty. SVRG and SAGA also converge more slowly on them.
    seeks_optimum = settings.penalised or mode.variance_reduced
    keeps = not settings.shuffle or (problem.is_large and not seeks_optimum)
    if keeps and plan.equal_batches:
        plan = replace(plan, batches_per_run=-(-RUN_ROWS // settings.batch_size))
    if dealing_pays(plan, problem.rows, placement.workers):  # dealers read the caller's rows
        return plan
    packs = _gains_from_packing(plan, placement.workers) and _has_room(problem, plan, placement)
    if packs and plan.batches_per_run and passes >= COUNTING_PASSES:
        plan = _with_counts_in_entries(plan)
    return replace(plan, packs=packs)


def _with_counts_in_entries(plan: Plan) -> Plan:
    """If the working state holds only a weight and c_k, and an entry has room for both its slot and
    c_k."""
    at, slot_bits = plan.layout, 32 - max(1, (plan.settings.batch_size - 1).bit_length())
    if (at.stride, at.count) != (2, 1) or plan.n_features > 2**slot_bits:
        return plan
    return replace(plan, layout=at._replace(stride=1, count=0, slot_bits=slot_bits))


def _gains_from_packing(plan: Plan, workers: int) -> bool:
    """Without kept batches, packing only makes the working state denser. Lock-free workers would
    then each need a copy of all X, as their rows change from epoch to epoch."""
    states_bytes = plan.n_features * plan.layout.stride * plan.dtype.itemsize
    owners = plan.split == "features" or workers == 1
    return bool(plan.batches_per_run) or (owners and states_bytes / workers > CACHE_BYTES)


def _has_room(problem: Problem, plan: Plan, placement: Placement) -> bool:
    rows, workers = problem.matrix, placement.workers
    copy = (4 + problem.dtype.itemsize) * (len(rows.indices) + workers * len(rows))
    others = model_bytes(rows.n_features, problem, plan.settings, plan.layout)
    if placement.copies_data:
        others += rows.indices.nbytes + rows.values.nbytes
    return len(rows.indices) < 2**32 and (  # a block's offsets have 32 bits
        copy < 2**26 or 2 * copy + others < topology.available_memory() / problem.group.on_machine
    )
