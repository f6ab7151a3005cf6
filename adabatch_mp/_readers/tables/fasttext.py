"""fastText's text as a table of two columns: `__label__NAME` is the label, the rest the text."""

from collections.abc import Sequence

import pyarrow.compute as pc

from ..formats import Recognised
from .chunk import Chunk, Roles
from .text import Block, TextReader, lines_of

_LABEL = r"(?:^|\s)__label__(?P<label>\S+)\s?"


class FastTextReader(TextReader):
    format, roles = "fasttext", Roles(label="label")

    def __init__(self, found: Recognised):
        super().__init__(found)
        self.columns = ["label", "text"]

    def parse(self, block: Block, wanted: Sequence[str] | None) -> Chunk:
        lines, where = lines_of(block)
        label = pc.struct_field(pc.extract_regex(lines, _LABEL), 0)
        text = pc.ascii_trim_whitespace(
            pc.replace_substring_regex(lines, _LABEL, " ", max_replacements=1)
        )
        if (row := pc.index(pc.match_substring_regex(text, _LABEL), True).as_py()) >= 0:
            raise ValueError(f"{where(row)}: the row has several labels, and only one is read")
        return Chunk({"label": label, "text": text}, len(lines), where)
