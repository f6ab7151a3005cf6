"""Whole tables as plain Python values."""

import io

from adabatch_mp._readers.tables import TableSource


def chunks_of(data, names=None, **options):
    """Text and bytes stand for a file that holds them."""
    if isinstance(data, str | bytes):
        data = io.BytesIO(data.encode() if isinstance(data, str) else data)
    with TableSource(data, **options) as source:
        return list(source.chunks(names))


def columns_of(data, names=None, **options):
    columns = {}
    for chunk in chunks_of(data, names, **options):
        for name, array in chunk.columns.items():
            array.validate(full=True)
            columns.setdefault(name, []).extend(array.to_pylist())
    return columns


def places_of(data, **options):
    chunks = chunks_of(data, **options)
    return [chunk.where(row) for chunk in chunks for row in range(chunk.n_rows)]
