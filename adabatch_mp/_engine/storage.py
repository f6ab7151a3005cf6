"""Whether a run keeps its first epoch's batches, and whether its workers pack their rows."""

from .._data.problem import Problem
from .._method.modes import Split
from .._method.options import Options
from .._parallel import topology
from .._parallel.threads import LARGEST_BLOCK
from .engine import model_bytes
from .plan import Plan, Update
from .worker import CACHE_BYTES

# These three shape the model, and how a checkpoint resumes, so neither the workers nor the
# machine may move them.
PACKING_PASSES = 4  # the fewest that pay: packing costs about two, and halves each
LOCK_FREE_PACKING_PASSES = 6
RUN_ROWS = 1024  # a long read, even for one of a dozen owners


def plan_storage(plan: Plan, problem: Problem, options: Options, passes: int) -> Plan:
    """For about this many passes over the one problem."""
    races = options.mode_traits.lock_free and not options.mode_traits.sequential
    if passes < (LOCK_FREE_PACKING_PASSES if races else PACKING_PASSES):
        return plan
    if _keeps_batches(problem, options):
        plan = plan._replace(batches_per_run=-(-RUN_ROWS // plan.method.batch_size))
    if _gains_from_packing(plan, options.workers or 1) and _has_room(problem, options):
        plan = _packed(plan, problem)
    return plan


def _keeps_batches(problem: Problem, options: Options) -> bool:
    """Kept batches give each entry a fixed weight 1/c_k. That moves the optimum a little, which
    matters under a penalty; and SVRG and SAGA converge more slowly on them."""
    exact = options.penalised or options.mode_traits.variance_reduced
    return not options.shuffle or (problem.is_large and not exact)


def _gains_from_packing(plan: Plan, workers: int) -> bool:
    """With new batches the gain is a denser table, and lock-free workers would each need all X."""
    table_bytes = plan.n_features * plan.layout.stride * plan.dtype.itemsize
    owners = plan.method.split == Split.FEATURES or workers == 1
    return bool(plan.batches_per_run) or (owners and table_bytes / workers > CACHE_BYTES)


def _has_room(problem: Problem, options: Options) -> bool:
    rows, workers, real = problem.rows, options.workers or 1, problem.dtype.itemsize
    copy = (4 + real) * (len(rows.indices) + workers * len(rows))
    others = model_bytes(rows.n_features, problem, options)
    if workers > 1 and options.start_method != "fork":
        others += rows.indices.nbytes + rows.values.nbytes
    return len(rows.indices) < 2**32 and (  # for offsets of 32 bits
        copy < 2**26 or 2 * copy + others < topology.available_memory() / problem.group.on_machine
    )


def _packed(plan: Plan, problem: Problem) -> Plan:
    """A kept batch's counts are taken once, if they fit beside a feature's slot in 32 bits."""
    layout, batch_size = plan.layout, plan.method.batch_size
    slot_bits = 32 - (batch_size - 1 or 1).bit_length()
    counts = layout.count and layout.update == Update.DIRECT and layout.outputs == 1
    fits = plan.n_features <= 2**slot_bits and len(problem) < 2**31
    fits &= batch_size * problem.rows.nonzeros <= LARGEST_BLOCK * len(problem)  # it is held whole
    if counts and fits and plan.batches_per_run and plan.method.split == Split.FEATURES:
        layout = layout._replace(stride=1, count=0, slot_bits=slot_bits)
    return plan._replace(layout=layout, packs=True)
