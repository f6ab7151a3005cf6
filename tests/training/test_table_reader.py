"""The one reader of tables for training."""

import io
import weakref

import numpy as np
import pytest

from adabatch_mp import train_table
from adabatch_mp._method.options import Request
from adabatch_mp._readers.tables import TableSource
from adabatch_mp._training.tables import rows

from ..support.tables import visits


def test_each_chunk_is_freed_before_the_next_is_read(monkeypatch):
    frame = visits(600, 0)
    model, chunks = train_table(frame, "bought", workers=1), []
    for start in 0, 200, 400:
        with TableSource(io.BytesIO(frame[start : start + 200].to_csv().encode())) as source:
            chunks += source.chunks()
    cells, alive = [weakref.ref(chunk.columns["age"]) for chunk in chunks], []

    def read_levels(*arguments, read=rows.read_levels):
        alive.append(sum(ref() is not None for ref in cells))
        return read(*arguments)

    monkeypatch.setattr(rows, "read_levels", read_levels)
    encoder = model._encoder
    encoded, _ = rows.RowReader(encoder.target, Request()).encode(encoder.layout, chunks, True)
    assert alive == [3, 2, 1]
    np.testing.assert_array_equal(encoded.targets.y, frame["bought"])


def test_the_transformer_leaves_out_a_written_index_of_an_open_file():
    pytest.importorskip("sklearn")
    from adabatch_mp.sklearn import TableEncoder

    file = io.BytesIO(visits(300, 0)[["age", "city"]].to_csv().encode())
    assert list(TableEncoder().fit(file).columns_.values()) == ["ignore", "number", "category"]
