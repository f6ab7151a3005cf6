"""Read svmlight and LIBSVM files.

The calling thread cuts the input into blocks of lines, threads parse them, and the calling thread
appends the results in order. No thread outlives a call, so the caller is free to fork.
"""

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_matrix

from .._data.growing import GrowingVector
from .._data.matrix import MAX_FEATURES
from .._errors import advice, named, warn
from .._kernels.svmlight import PADDING, Parser
from .._method.checks import check_integer
from .._parallel.topology import usable_cpu_count
from . import sources
from .columns import ColumnMap, mark
from .compression import SourceError
from .sources import File, LineSource, open_source

MAX_HASH_BITS = 30
CHUNK_BYTES = 2**25
_MAX_INT32_ENTRIES = 2**31 - 1
# One thread reads and appends, and cannot feed more parsers than this.
_MAX_THREADS = 8
# The smallest doubles that round to infinity.
_OVERFLOW = {"float32": 2.0**128 - 2.0**103, "float64": float("inf")}

_CAUSES = {
    "label": "the label {token} is not a finite number",
    "labels": "the label {token} has a comma: pass {multilabel} if rows have several labels; "
    "CSV files and decimal commas are not read",
    "weight": "the line starts with {token}: the label is missing, or has the form label:weight, "
    "which is not read",
    "qid": "the query id in {token} is not an integer",
    "entry": "expected index:value with an index of 0 or more, found {token}",
    "index": "the index in {token} does not fit 64 bits, the limit even with {hash_bits}",
    "width": f"the index in {{token}} is above {MAX_FEATURES - 1}: pass {{hash_bits}} (such as 22) "
    "to hash the indices",
    "base": "{token} has index 0, but {one_based}",
    "value": "the value in {token} is not a finite number such as 2, -0.5 or 1e-3",
    "overflow": "the value in {token} is too large for {dtype}",
    "sum": "the values of one column sum to more than {dtype} holds",
}

_BLANK_LINES = "blank lines are skipped; write 0 on a line for a row that has no entries"

Labels = np.ndarray | list[tuple[float, ...]]


class ParsedRows(NamedTuple):
    """A file's rows. `ignored` counts entries outside the width; `lowest_index` is as written."""

    X: csr_matrix
    y: Labels
    column_map: ColumnMap
    ignored: int
    lowest_index: int | None


def load_svmlight(
    path: File,
    *,
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    dtype: DTypeLike = np.float64,
    multilabel: bool = False,
    hash_bits: int | None = None,
    like: Any = None,
    workers: int | None = None,
) -> tuple[csr_matrix, Labels]:
    """Read a file in svmlight or LIBSVM format, plain or as gzip, bzip2, xz, zstd or zip.

    Parameters
    ----------
    path : a path, "-" for standard input, or a binary file object.
    n_features : the width of X. Entries outside it are ignored, with one warning.
    zero_based : whether indices start at 0 or at 1. "auto": at 0 if the file has an index 0.
    dtype : float64 or float32.
    multilabel : read comma-separated labels.
    hash_bits : hash indices of up to 64 bits into ``2**hash_bits`` columns.
    like : a model, whose width, index base and hashing the matrix then has.
    workers : the number of parsing threads. By default, the usable CPUs, up to 8.

    Returns
    -------
    X : a CSR matrix with sorted indices and duplicates summed.
    y : a float64 vector, or with `multilabel` a list of sorted tuples.

    Raises
    ------
    ValueError : for a malformed file, with its name, the line and the cause.
    """
    options = _options(n_features, zero_based, dtype, multilabel, hash_bits, like, workers)
    with open_source(path, (0, 1), sources.BLOCK_BYTES) as source:
        parsed = _SvmlightReader(source, options).read(source.blocks, source.size)
    if like is not None and like.index_base is None and options.base is None:
        _warn_of_guess(source.name, parsed)
    if parsed.ignored:
        first = parsed.column_map.index_base
        warn(
            f"{source.name}: ignored {parsed.ignored:,} "
            f"{'entry' if parsed.ignored == 1 else 'entries'} with an index outside "
            f"{first} to {first + parsed.X.shape[1] - 1}"
        )
    return parsed.X, parsed.y


def _warn_of_guess(name: str, parsed: ParsedRows) -> None:
    """For a model that was trained on a slice or a copy, and so does not know how it was read."""
    bits = parsed.X.shape[1].bit_length() - 1
    doubts = [f"hash_bits={bits} if its data was hashed"] * (parsed.X.shape[1] == 2**bits)
    if doubts or parsed.column_map.index_base == 1:
        doubts.append("zero_based=True or False, as its data was read")
        remedy = ", or else ".join(doubts)
        warn(f"{name}: the model does not know how its data was read; pass {remedy}")


def warn_of_ignored(path: str, count: int) -> None:
    if count:
        entries = "entry" if count == 1 else "entries"
        warn(f"{path}: ignored {count:,} {entries} with an index outside the model's range")


def read_rows(path: File, *, part: tuple[int, int] = (0, 1), **options: Any) -> ParsedRows:
    """Read the lines that start in the i-th of n byte ranges, with `load_svmlight`'s options.

    With several parts "auto" means base 0, since parts that guessed could disagree.
    """
    checked = _options(**options)
    if part[1] > 1:
        checked = checked._replace(base=checked.base or 0)
    with open_source(path, part, sources.BLOCK_BYTES) as source:
        return _SvmlightReader(source, checked).read(source.blocks, source.size)


def read_chunks(path: File, *, chunk_bytes: int = 0, **options: Any) -> Iterator[ParsedRows]:
    """Yield the rows of about `chunk_bytes` of text at a time, with `load_svmlight`'s options.

    "auto" means base 0, since a stream cannot be scanned ahead. No chunk is empty.
    """
    checked, chunk_bytes = _options(**options), chunk_bytes or CHUNK_BYTES
    checked = checked._replace(base=checked.base or 0)
    n_blocks = -(-chunk_bytes // sources.BLOCK_BYTES)
    with open_source(path, (0, 1), chunk_bytes // n_blocks) as source:
        reader = _SvmlightReader(source, checked)
        while True:
            lines = reader.lines
            size = None if source.size is None else min(source.size, chunk_bytes)
            parsed = reader.read(itertools.islice(source.blocks, n_blocks), size)
            if reader.lines == lines:
                return
            if len(parsed.y):
                yield parsed
            del parsed  # or it would live on while the next one is read


class _Options(NamedTuple):
    width: int | None
    base: int | None  # None: decided once the whole file has been seen
    dtype: np.dtype
    multilabel: bool
    hash_bits: int | None
    threads: int
    needs_labels: bool


def _options(
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    dtype: DTypeLike = np.float64,
    multilabel: bool = False,
    hash_bits: int | None = None,
    like: Any = None,
    workers: int | None = None,
    needs_labels: bool = True,  # if not, a row without a label gets NaN
) -> _Options:
    if zero_based not in (True, False, "auto"):
        raise ValueError(f'zero_based must be True, False or "auto", got {zero_based!r}')
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}")
    base = None if zero_based == "auto" else int(not zero_based)
    if like is not None:
        if not all(hasattr(like, name) for name in ("coef_", "index_base", "hash_bits")):
            raise TypeError(f"like must be a Model, got {type(like).__name__}")
        if n_features not in (None, like.coef_.shape[-1]):
            raise ValueError(f"n_features={n_features}, but the model has {like.coef_.shape[-1]}")
        if like.hash_bits is not None and hash_bits not in (None, like.hash_bits):
            raise ValueError(f"hash_bits={hash_bits}, but the model has {like.hash_bits}")
        n_features, hash_bits = like.coef_.shape[-1], like.hash_bits or hash_bits
        base = base if like.index_base is None else int(like.index_base)
    if n_features is not None:
        n_features = check_integer("n_features", n_features, 1, MAX_FEATURES)
    if hash_bits is not None:
        hash_bits = check_integer("hash_bits", hash_bits, 1, MAX_HASH_BITS)
        if n_features not in (None, 2**hash_bits):
            raise ValueError(
                f"hash_bits={hash_bits} gives {2**hash_bits} features, but {n_features} are needed"
            )
        n_features, base = 2**hash_bits, 0
    if workers is None or workers == -1:
        workers = usable_cpu_count()
    threads = min(check_integer("workers", workers, 1, 2**16), _MAX_THREADS)
    dtype, multilabel = np.dtype(dtype), bool(multilabel)
    return _Options(n_features, base, dtype, multilabel, hash_bits, threads, needs_labels)


class _GrowingRows:
    """The parsed blocks of one file or chunk, laid end to end."""

    def __init__(self, options: _Options):
        self.options = options
        self.values, self.columns = GrowingVector(options.dtype), GrowingVector(np.int32)
        self.indptr, self.labels = GrowingVector(np.int32), GrowingVector(np.float64)
        self.indptr.extend(np.zeros(1), 1)
        self.label_sets: list[tuple[float, ...]] = []
        self.width = self.ignored = 0
        self.lowest: int | None = None

    def add(self, parser: Parser, arrays: tuple[np.ndarray, ...], growth: float) -> None:
        values, columns, row_ends, labels, label_ends = arrays
        if self.values.size + len(values) > _MAX_INT32_ENTRIES:
            self.indptr.widen(np.int64)
        self.indptr.extend(row_ends + self.values.size, growth)
        self.values.extend(values, growth)
        self.columns.extend(columns, growth)
        if self.options.multilabel:
            flat, bounds = labels.tolist(), itertools.pairwise([0, *label_ends.tolist()])
            self.label_sets += [tuple(sorted(flat[start:end])) for start, end in bounds]
        else:
            self.labels.extend(labels, growth)
        self.width = max(self.width, parser.columns)
        self.ignored += parser.ignored
        if (lowest := parser.lowest_index) is not None:
            self.lowest = lowest if self.lowest is None else min(lowest, self.lowest)

    def finish(self) -> ParsedRows:
        values, columns, indptr = self.values.finish(), self.columns.finish(), self.indptr.finish()
        width, base = self.options.width, self.options.base
        if base is None:
            # The parser kept indices as written, with room for either base.
            base = 1 if self.lowest else 0
            if base:
                columns -= 1
                self.width -= 1
        X = csr_matrix((values, columns, indptr), (len(indptr) - 1, max(width or 1, self.width)))
        if width is not None and self.width > width:  # the room for base 1 was used, but it is 0
            X.resize(X.shape[0], width)
            self.ignored += len(values) - X.nnz
        X.has_canonical_format = True
        column_map = ColumnMap(base, self.options.hash_bits)
        mark(X, column_map)
        y = self.label_sets if self.options.multilabel else self.labels.finish()
        return ParsedRows(X, y, column_map, self.ignored, self.lowest)


class _SvmlightReader:
    """Parses a source's blocks, and counts its lines for error messages."""

    def __init__(self, source: LineSource, options: _Options):
        self.source, self.options, self.lines = source, options, 0
        width = MAX_FEATURES - (options.base or 0)
        if options.width is not None:
            width = options.width + (options.base is None)
        # Two spare parsers keep every thread busy while a result is being appended.
        self.parsers = [
            Parser(
                base=options.base or 0,
                width=width,
                hash_bits=options.hash_bits or 0,
                lenient=options.width is not None,
                multilabel=options.multilabel,
                needs_labels=options.needs_labels,
                overflow=_OVERFLOW[options.dtype.name],
            )
            for _ in range(options.threads + 2 if options.threads > 1 else 1)
        ]

    def read(self, blocks: Iterator[bytes], size: int | None) -> ParsedRows:
        """Make one matrix of blocks that hold about `size` bytes."""
        rows, done = _GrowingRows(self.options), 0
        try:
            with ThreadPoolExecutor(self.options.threads) as pool:
                for parser, text, arrays in self._parsed(blocks, pool):
                    self.lines += parser.lines
                    if parser.fault:
                        raise SourceError(self._cause(text, *parser.fault))
                    if parser.unlabelled and parser.blank_lines:
                        warn(f"{self.source.name}: {_BLANK_LINES}")
                    done += len(text) - len(PADDING)
                    # Reserve room as if the rest of the file were like the part read so far.
                    rows.add(parser, arrays, 1.25 * max(size / done, 1) if size else 2)
        except SourceError as error:
            line = self.source.lines_before() + self.lines + 1
            raise ValueError(f"{self.source.name}, line {line}: {error}") from None
        return rows.finish()

    def _parsed(
        self, blocks: Iterator[bytes], pool: ThreadPoolExecutor
    ) -> Iterator[tuple[Parser, bytes, tuple[np.ndarray, ...]]]:
        """Yield each block's results in order. Asking for the next may overwrite the last."""
        if self.options.threads == 1:
            yield from ((self.parsers[0], text, self.parsers[0].parse(text)) for text in blocks)
            return
        pending: deque[tuple[Parser, bytes, Callable[[], tuple[np.ndarray, ...]]]] = deque()
        failure = None
        try:
            for parser, text in zip(itertools.cycle(self.parsers), blocks):
                try:
                    pending.append((parser, text, pool.submit(parser.parse, text).result))
                except RuntimeError:  # a pool refuses work once the main thread has ended
                    pending.append((parser, text, partial(parser.parse, text)))
                if len(pending) == len(self.parsers):
                    parser, text, result = pending.popleft()
                    yield parser, text, result()
        except SourceError as error:
            failure = error  # raised last, as earlier blocks count its line and may be bad too
        yield from ((parser, text, result()) for parser, text, result in pending)
        if failure:
            raise failure

    def _cause(self, text: bytes, kind: str, offset: int) -> str:
        token = re.split(rb"[\s#]", text[offset : offset + 41], maxsplit=1)[0]
        if kind == "label" and b"," in token and not self.options.multilabel:
            kind = "labels"
        elif kind == "label" and re.match(rb"[-+.,\d]+:", token):
            kind = "weight"
        shown = token[:40].decode(errors="replace") + "..." * (len(token) > 40)
        return _CAUSES[kind].format(
            token=repr(shown),
            dtype=self.options.dtype,
            multilabel=named("multilabel", True),
            hash_bits=named("hash_bits"),
            one_based=advice("zero_based=False", command="the indices are taken to start at 1"),
        )
