"""Arrow columns out of frames, dicts and files, a chunk at a time.

    open_table → TableSource → a Reader for each file → Pieces (cut) → Chunks (parsed)

A Survey of all the files gives the table's columns. One thread cuts a file into pieces, which is
cheap, and any thread may parse a piece. Importing this package loads pyarrow.
"""

from .chunk import Chunk, Roles
from .names import find_column
from .source import TableSource, open_table
from .vowpal import ENTRIES

__all__ = ["ENTRIES", "Chunk", "Roles", "TableSource", "find_column", "open_table"]
