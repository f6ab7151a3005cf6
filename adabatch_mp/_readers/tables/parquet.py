"""Parquet files, read a batch at a time."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from ..._parallel.threads import share
from ..formats import Recognised
from .chunk import Part, Piece, Reader, check_width
from .memory import chunk_of, flattened, rows_per_chunk


class ParquetReader(Reader):
    format = "parquet"

    def __init__(self, found: Recognised):
        self.name = found.name
        self._file = os.fspath(found.file) if isinstance(found.file, os.PathLike) else found.file
        with self._opened() as parquet:
            self._metadata, schema = parquet.metadata, parquet.schema_arrow
        # pandas saves the numbers of a filtered frame's rows, which are no part of the data.
        self._stored = [name for name in schema.names if not name.startswith("__index_level_")]
        self.columns = flattened(schema.empty_table().select(self._stored)).column_names
        check_width(self.name, len(self.columns))

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            # With a buffer, pages are read as they are needed and not a row group at once.
            with pq.ParquetFile(self._file, buffer_size=2**16, pre_buffer=False) as parquet:
                yield parquet
        except (pa.ArrowException, OSError) as error:
            cause = str(error).strip()
            raise ValueError(f"{self.name}: the Parquet file is damaged ({cause!r})") from None

    def estimate_rows(self) -> int:
        return self._metadata.num_rows

    def pieces(self, part: Part, wanted: Sequence[str] | None) -> Iterator[Piece]:
        rows, first = share(self._metadata.num_rows, *part), 0
        stored = self._stored
        if wanted and set(wanted) <= set(stored):  # else a field of a struct is wanted
            stored = list(wanted)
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
                        parse = partial(chunk_of, flattened(table), self.name, low)
                        yield Piece(parse, (high - rows.start) / (rows.stop - rows.start))
                    start += len(batch)
