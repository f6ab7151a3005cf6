"""Arrow columns out of frames, dicts and files, a chunk at a time.

    TableSource → a Reader for each file → Pieces (cut) → Chunks (parsed)

A Survey of all the files gives the table's columns. One thread cuts a file into pieces, which is
cheap, and any thread may parse a piece. Importing this package loads pyarrow.
"""

from .chunk import Chunk
from .source import TableSource

__all__ = ["Chunk", "TableSource"]
