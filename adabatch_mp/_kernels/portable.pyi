from collections.abc import Callable
from typing import Any

from numpy import ndarray

PACKED_PADDING: int

def row_losses(
    loss: int,
    huber_delta: float,
    margins: ndarray,
    targets: ndarray,
    scratch: ndarray,
    out: ndarray,
) -> None: ...
def set_frequencies(
    method: dict[str, Any], layout: dict[str, Any], counts: ndarray, rows: int, table: ndarray
) -> None: ...
def run_sweep(
    indices: ndarray,
    values: ndarray,
    spans: ndarray,
    order: ndarray,
    method: dict[str, Any],
    layout: dict[str, Any],
    sweep: dict[str, Any],
    seat: dict[str, Any],
    buffers: Any,
    stamp: int,
    meet: Callable[[int], object] | None,
    poll: Callable[[], object] | None,
) -> float: ...
def scan_rows(
    indices: ndarray, values: ndarray, spans: ndarray, n_features: int, squared_norms: ndarray
) -> tuple[int, bool, bool]: ...
def cut_rows(indices: ndarray, spans: ndarray, cuts: ndarray, bounds: ndarray) -> None: ...
def renumber(indices: ndarray, slots: ndarray, free: int, out: ndarray) -> int: ...
def renumber_and_count(
    indices: ndarray,
    batch_ends: ndarray,
    slots: ndarray,
    free: int,
    out: ndarray,
    slot_bits: int,
    stamp: int,
    batch_size: int,
) -> int: ...
def count_features(indices: ndarray, spans: ndarray, counts: ndarray) -> None: ...
def copy_field(
    table: ndarray,
    field: int,
    slots: ndarray | None,
    first: int,
    last: int,
    array: ndarray,
    to_table: bool,
) -> bool: ...
def fill_order(out: ndarray, n: int, first: int, seed: int | None, epoch: int) -> None: ...
def deal_rows(
    order: ndarray,
    spans: ndarray,
    batch_size: int,
    rank: int,
    ranks: int,
    own: ndarray,
    starts: ndarray,
) -> None: ...
def fingerprint_rows(
    indices: ndarray, values: ndarray, spans: ndarray, first_row: int, first_feature: int
) -> int: ...
def predict_rows(
    indices: ndarray, values: ndarray, spans: ndarray, weights: ndarray, out: ndarray
) -> int: ...
def gather_rows(
    indices: ndarray,
    values: ndarray,
    spans: ndarray,
    order: ndarray,
    cuts: ndarray,
    part: int,
    value_per_row: bool,
    indices_out: ndarray,
    values_out: ndarray,
    ends: ndarray,
) -> None: ...
def wait_at_barrier(barrier: ndarray, parties: int) -> None: ...
