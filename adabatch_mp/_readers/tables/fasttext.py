"""fastText's text as a table of two columns: `__label__NAME` is the label, the rest the text."""

import re
from collections.abc import Sequence

import pyarrow.compute as pc

from ..formats import Recognised
from ..sources import Writing
from .chunk import Chunk, Roles
from .names import match_columns
from .text import TextBlock, TextReader, lines_of

_LABEL = r"(?:^|\s)__label__(?P<label>\S+)\s?"


def has_text_header(found: Recognised) -> bool:
    """Whether a file for a fastText model to score is a table. If not, each line is a text."""
    line = found.first_line
    cells = [cell.strip(' "') for cell in re.split(r"[,;|\t]", line)]
    if not match_columns(["text"], cells):
        return False
    if re.search(r"\.[ct]sv(\.\w+)?$", found.name, re.IGNORECASE):
        return True
    is_sentence = re.search(r"[,;] \S+ |[.!?]$", line)
    return cells == ["text"] or (len(cells) > 1 and not is_sentence)


class FastTextReader(TextReader):
    format, roles = "fasttext", Roles(label="label")

    def __init__(self, found: Recognised):
        super().__init__(found, Writing(returns_end_lines=not found.has_line_feeds))
        self.columns = ["label", "text"]

    def parse(self, block: TextBlock, wanted: Sequence[str] | None) -> Chunk:
        lines, where = lines_of(block)
        label = pc.struct_field(pc.extract_regex(lines, _LABEL), 0)
        text = pc.ascii_trim_whitespace(
            pc.replace_substring_regex(lines, _LABEL, " ", max_replacements=1)
        )
        if (row := pc.index(pc.match_substring_regex(text, _LABEL), True).as_py()) >= 0:
            raise ValueError(f"{where(row)}: the row has several labels, and only one is read")
        return Chunk({"label": label, "text": text}, len(lines), where)
