"""Parquet files, read a batch at a time."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from ..._parallel.threads import share
from ..formats import Recognised
from .chunk import Chunk, PartIndex, Piece, Reader, check_width
from .memory import row_place, rows_per_chunk
from .stored import StoredColumns


class ParquetReader(Reader):
    format = "parquet"

    def __init__(self, found: Recognised, expected: Sequence[str] = ()):
        self.name = found.name
        self._file = os.fspath(found.file) if isinstance(found.file, os.PathLike) else found.file
        with self._opened() as parquet:
            self._metadata, schema = parquet.metadata, parquet.schema_arrow
        self._names, self._stored = schema.names, StoredColumns(schema, expected)
        self.columns, self.index = self._stored.names, self._stored.index
        check_width(self.name, len(self.columns))

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            # With a buffer, pages are read as they are needed and not a row group at once.
            # Spark's INT96 times would overflow as nanoseconds after the year 2262.
            with pq.ParquetFile(
                self._file, buffer_size=2**16, pre_buffer=False, coerce_int96_timestamp_unit="us"
            ) as parquet:
                yield parquet
        except (pa.ArrowException, OSError) as error:
            cause = str(error).strip()
            raise ValueError(f"{self.name}: the Parquet file is damaged ({cause!r})") from None

    def estimate_rows(self) -> int:
        return self._metadata.num_rows

    def pieces(self, part: PartIndex, wanted: Sequence[str] | None) -> Iterator[Piece]:
        rows, first = share(self._metadata.num_rows, *part), 0
        stored = None  # all, if their names do not tell them apart
        if len(set(self._names)) == len(self._names):
            stored = [self._names[place] for place in self._stored.places(wanted)] or None
        with self._opened() as parquet:
            for index in range(self._metadata.num_row_groups):
                group = self._metadata.row_group(index)
                start, first = first, first + group.num_rows
                if first <= rows.start or start >= rows.stop:
                    continue
                step = rows_per_chunk(group.num_rows, group.total_byte_size)
                for batch in parquet.iter_batches(step, [index], stored):
                    low, high = max(start, rows.start), min(start + len(batch), rows.stop)
                    if low < high:
                        table = pa.Table.from_batches([batch.slice(low - start, high - low)])
                        yield partial(self._parse, table, low)
                    start += len(batch)

    def _parse(self, table: pa.Table, first: int, wanted: Sequence[str] | None) -> Chunk:
        is_whole = table.column_names == self._names
        arrays = self._stored.arrays(
            lambda place: table.column(place if is_whole else self._names[place]),
            table.num_rows,
            wanted,
            self.verbatim,
        )
        return Chunk(arrays, table.num_rows, partial(row_place, self.name, first))
