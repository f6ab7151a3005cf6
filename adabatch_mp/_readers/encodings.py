"""From a file's encoding to UTF-8."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from .compression import SourceError

# Known by a byte-order mark, or else by the zero bytes of the first character, which is ASCII.
_WIDE_ENCODINGS = {
    rb"(\xff\xfe|[^\0]\0)\0\0": "utf-32-le",
    rb"\0\0(\xfe\xff|\0[^\0])": "utf-32-be",
    rb"\xff\xfe|[^\0]\0": "utf-16-le",
    rb"\xfe\xff|\0[^\0]": "utf-16-be",
}
_WINDOWS_1252 = np.array(
    [ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)]
)
_SAMPLE_BYTES = 2**16
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_WORD = re.compile(r"[A-Za-z]*[^\0-\x7f][A-Za-z\x80-\U0010ffff]*")
# Western words have few accented letters in a row, and no symbols between their letters.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|^[À-ÿ]{2,}$|^[^\0-\x7f]{4}|[\x81\x8d\x8f\x90\x9d]"
    r"|[A-Za-z][‚ƒ„†‡ˆ‰‹›˜¡¢£¤¥¦§¨¬¯±³¶¸¹¼¾¿][A-Za-z]"
)


class EncodingError(SourceError):
    """The text is not in the encoding that the caller named."""


def wide_encoding(head: bytes) -> str | None:
    return next((name for start, name in _WIDE_ENCODINGS.items() if re.match(start, head)), None)


def decoded(pieces: Iterator[bytes], head: bytes, given: str | None) -> Iterator[bytes]:
    """The pieces in UTF-8. `given` is the encoding that the caller named, if any."""
    if wide := wide_encoding(head):
        # A broken character is harmless in a comment, and the parser refuses it elsewhere.
        yield from (text.encode() for text in codecs.iterdecode(pieces, wide, "replace"))
    elif given:
        yield from _decoded_as(pieces, given)
    else:
        yield from pieces


def _decoded_as(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder, only_ascii = codecs.getincrementaldecoder(encoding)(), True
    try:
        for piece in pieces:
            if only_ascii and not piece.isascii():
                # With the next piece, in case this one ends inside its only such character.
                piece, only_ascii = piece + next(pieces, b""), False
                if _is_utf8(piece, encoding):
                    yield piece
                    yield from pieces
                    return
            yield decoder.decode(piece).encode(errors="replace")
        yield decoder.decode(b"", final=True).encode(errors="replace")
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):  # so that the error has the right line
            yield error.object[: error.start].decode(encoding, "ignore").encode(errors="replace")
        raise EncodingError(f"the text is not in the encoding {encoding!r}") from None


def _is_utf8(piece: bytes, rival: str) -> bool:
    """A model keeps the encoding of its training file, but may be given UTF-8 to score."""
    try:
        letters = set(codecs.getincrementaldecoder("utf-8")().decode(piece))
    except UnicodeDecodeError:
        return False
    letters = {letter for letter in letters if not letter.isascii()}
    if not letters or rival.startswith(("utf-8", "utf-16", "utf-32")):
        return False
    # A character or two of Chinese or Korean can be valid UTF-8 by chance.
    has_pairs = len(b"\xc5\xae\xc5\xae".decode(rival, "replace")) < 4
    return not has_pairs or len(letters) > 2 or max(letters) > "\u07ff"


def as_utf8(text: bytes) -> bytes:
    """Read each byte that is not part of a UTF-8 character as Windows-1252.

    Deciding byte by byte means that a value is read alike in every block and every file.
    Valid text is returned itself.
    """
    if text.isascii():
        return text
    try:
        text.decode()
    except UnicodeDecodeError:
        wide = text.decode(errors="surrogateescape").encode("utf-32-le", "surrogatepass")
        points = np.frombuffer(wide, "<u4").copy()
        stray = points >> 8 == 0xDC
        points[stray] = _WINDOWS_1252[points[stray] & 0xFF]
        return points.tobytes().decode("utf-32-le").encode()
    return text


def garbled_word(text: bytes) -> str | None:
    """A word which shows that `text`, as `as_utf8` gave it, was not in Windows-1252."""
    first = _NOT_ASCII.search(text)
    start = max(first.start() - 20, 0) if first else 0
    sample = text[start : start + _SAMPLE_BYTES].decode(errors="ignore")
    words = [word for run in sample.split() for word in _WORD.findall(run[:200])]
    garbled = [word for word in words if _NOT_WESTERN.search(word) and len(set(word)) > 1]
    return garbled[0] if 10 * len(garbled) > len(words) else None
