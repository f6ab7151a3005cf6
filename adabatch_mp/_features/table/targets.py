"""A chunk's labels, weights and offsets."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import named, warn
from ..._kernels import encoding
from ..._readers.tables import Chunk, TableSource
from ..._readers.tables.names import shown
from .cells import decoded, is_string, parsed, strings_array, strings_of
from .classes import is_code_among, listed
from .parts import Column, Target

_BOOLEANS = {"true", "false"}
_TYPED = ("memory", "parquet", "jsonl")  # the formats that tell a string from a number


def learn_target(target: Target, chunks: Sequence[Chunk], source: TableSource) -> Target:
    """Find how the columns are spelt. In a typed table, a label that is a string stays one."""
    european = tuple(name for name in target.names if _has_decimal_commas(name, chunks, source))
    target = target._replace(european=european)
    if target.label is None or not target.classifies:
        return target
    arrays = [decoded(chunk.columns[target.label]) for chunk in chunks]
    if all(pa.types.is_boolean(each.type) for each in arrays if each.null_count < len(each)):
        return target._replace(label_type="boolean")
    arrays = [pc.unique(each) for each in arrays if not _holds_numbers(each.type)]
    if not arrays:
        return target
    spelt = pc.unique(pa.concat_arrays([_trimmed(each) for each in arrays]))
    words = words_of(spelt).drop_null()
    label_type = _type_of(words, Column(target.label, "number", target.label in european), source)
    missing = _missing_words(spelt)
    if not missing or label_type != "text":
        return target._replace(label_type=label_type)
    # In fastText's format a row without a label has no __label__. For CSV, a caller may list them.
    if source.format != "fasttext" and (source.format != "csv" or source.csv.missing is None):
        others = words.to_pylist()
        missing = tuple(word for word in missing if is_code_among(word, others))
        # A file that leaves some labels empty does not write missing ones as words.
        if missing and source.format == "csv" and not {"", None} & set(spelt.to_pylist()):
            warn(
                f"the label {listed(missing)} is taken as a class, like {listed(others[:2])}; "
                f"if it stands for a missing label, pass {named('csv', {'missing': list(missing)})}"
            )
    return target._replace(label_type="text", kept=missing)


def _type_of(words: pa.Array, column: Column, source: TableSource) -> str:
    numbers, failed = parsed(words, column)
    if (
        source.format in _TYPED
        or len(failed)
        or np.isnan(numbers).any()
        or encoding.has_padded_code(strings_of(words), len(words))
        or (source.format == "fasttext" and (numbers != np.floor(numbers)).any())
    ):
        return "text"
    return "boolean" if set(pc.ascii_lower(words).to_pylist()) <= _BOOLEANS else "number"


def _holds_numbers(kind: pa.DataType) -> bool:
    checks = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null
    return any(check(kind) for check in checks)


def _has_decimal_commas(name: str, chunks: Sequence[Chunk], source: TableSource) -> bool:
    array, usual = decoded(chunks[0].columns[name]), bool(source.decimal_comma)
    if not is_string(array.type):
        return usual
    glance = array.slice(0, 1000)
    return min(usual, not usual, key=lambda c: len(parsed(glance, Column(name, "number", c))[1]))


def _trimmed(array: pa.Array) -> pa.Array:
    return pc.ascii_trim_whitespace(strings_array(array))


def words_of(array: pa.Array, kept: tuple[str, ...] = ()) -> pa.Array:
    """As trimmed strings, with null for every missing value that is not `kept`."""
    words = _trimmed(array)
    missing = pa.array(encoding.find_missing(strings_of(words), len(words)))
    if kept:
        missing = pc.and_not(missing, pc.is_in(words, pa.array(kept, words.type)))
    return pc.if_else(missing, None, words)


def _missing_words(distinct: pa.Array, kept: tuple[str, ...] = ()) -> tuple[str, ...]:
    words = _trimmed(distinct).filter(words_of(distinct, kept).is_null())
    return tuple(sorted(set(filter(None, words.to_pylist()))))


def words_for_no_label(target: Target, chunk: Chunk) -> tuple[str, ...]:
    """The words that are read as a missing label, though a class could have such a name."""
    if target.label is None or target.label_type != "text":
        return ()
    array = decoded(chunk.columns[target.label])
    return _missing_words(pc.unique(array), target.kept) if is_string(array.type) else ()


def read_labels(target: Target, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the rows that have one, and which rows those are."""
    assert target.label is not None
    array = decoded(chunk.columns[target.label])
    if pa.types.is_nested(array.type):
        raise ValueError(f"the label {shown(target.label)} must hold one value a row")
    if target.label_type == "text":
        coded = array.dictionary_encode(null_encoding="encode")
        words, places = words_of(coded.dictionary, target.kept), coded.indices.to_numpy()
        labelled = words.is_valid().to_numpy(zero_copy_only=False)[places]
        return np.array(words.fill_null("").to_pylist(), str)[places[labelled]], labelled
    if target.classifies and pa.types.is_integer(array.type) and target.label_type == "number":
        return array.drop_null().to_numpy(), array.is_valid().to_numpy(zero_copy_only=False)
    values = _numbers(target, chunk, target.label)
    labelled = ~np.isnan(values)
    refuse(np.isinf(values), chunk, target.label, "which is not finite")
    if target.label_type == "boolean":
        other = labelled & (values != 0) & (values != 1)
        refuse(other, chunk, target.label, "where the labels are true or false")
        return values[labelled] > 0, labelled
    if not target.classifies:
        return values[labelled], labelled
    unfit = labelled & ((values != np.floor(values)) | (np.abs(values) >= 2**53))
    remedy = f"for regression, pass {named('loss', 'squared')}"
    refuse(unfit, chunk, target.label, f"which cannot name a class; {remedy}")
    return values[labelled].astype(np.int64), labelled


def read_weights(target: Target, chunk: Chunk) -> np.ndarray | None:
    if target.weight not in chunk.columns:
        return None
    # In Vowpal Wabbit's format, the only one with a base, a row need not give its weight.
    weights = _numbers(target, chunk, target.weight, np.nan if target.base is None else 1)
    unfit = ~np.isfinite(weights) | (weights < 0)
    refuse(unfit, chunk, target.weight, "but a weight must be a finite number, 0 or more")
    return weights


def read_offsets(target: Target, chunk: Chunk, training: bool) -> np.ndarray | None:
    """At prediction a row may have an exposure of 0, or none, which stands for 1."""
    offsets = None
    if target.exposure in chunk.columns:
        exposure = _numbers(target, chunk, target.exposure, np.nan if training else 1)
        unfit = ~np.isfinite(exposure) | ((exposure <= 0) if training else (exposure < 0))
        refuse(unfit, chunk, target.exposure, "but an exposure must be a finite number above 0")
        with np.errstate(divide="ignore"):
            offsets = np.log(exposure)
    if target.base in chunk.columns and chunk.columns[target.base].null_count < chunk.n_rows:
        offsets = _numbers(target, chunk, target.base, 0) + (0 if offsets is None else offsets)
    return offsets


def _numbers(target: Target, chunk: Chunk, name: str, missing: float = np.nan) -> np.ndarray:
    column = Column(name, "number", name in target.european)
    values, failed = parsed(chunk.columns[name], column)
    if len(failed) and chunk.decimal_comma == (not column.european):
        values, failed = parsed(chunk.columns[name], column._replace(european=chunk.decimal_comma))
    if len(failed):
        raise ValueError(f"{described_cell(chunk, name, failed[0])}, which is not a number")
    return values if np.isnan(missing) else np.where(np.isnan(values), missing, values)


def refuse(unfit: np.ndarray, chunk: Chunk, name: str, cause: str) -> None:
    if unfit.any():
        raise ValueError(f"{described_cell(chunk, name, int(unfit.argmax()))}, {cause}")


def described_cell(chunk: Chunk, name: str, row: int) -> str:
    cell = chunk.columns[name][int(row)].as_py()
    found = shown(cell) if isinstance(cell, str) else str(cell)[:40]
    if cell in (None, ""):
        found = "a missing value"
    return f"{chunk.where(int(row))}: the column {shown(name)} has {found}"
