"""zstd and zip, for svmlight files and for tables, from files and from pipes."""

import io
import tarfile
import zipfile

import pyarrow as pa
import pytest

from adabatch_mp import load_svmlight
from tests.support.table_reading import columns_of

NUMBERS = list(range(0, 300_000, 7))
TEXT = "".join(f"{n} 1:1\n" for n in NUMBERS).encode()
CSV = b"n\n" + TEXT.replace(b" 1:1", b"")


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("rows.csv")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


PACKINGS = {
    "zstd": zstd,
    "two frames": lambda data: zstd(data[:1001]) + zstd(data[1001:]),
    "pzstd": lambda data: b"\x50\x2a\x4d\x18\4\0\0\0size" + zstd(data),
    "zstd of UTF-16": lambda data: zstd(data.decode().encode("utf-16")),
    "zip": lambda data: zipped({"rows": data}),
    "stored zip": lambda data: zipped({"rows": data}, zipfile.ZIP_STORED),
    "zip from macOS": lambda data: zipped({"a/": "", "a/rows": data, "__MACOSX/a/._rows": "x"}),
}


@pytest.fixture(params=["file", "pipe"])
def given(request, tmp_path):
    def give(data):
        (tmp_path / "data").write_bytes(data)
        return tmp_path / "data" if request.param == "file" else io.BytesIO(data)

    return give


@pytest.mark.parametrize("how", PACKINGS)
def test_every_row_is_read(given, how):
    assert load_svmlight(given(PACKINGS[how](TEXT)))[1].tolist() == NUMBERS
    assert columns_of(given(PACKINGS[how](CSV))) == {"n": list(map(str, NUMBERS))}


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("pack", "message"),
    [
        (lambda data: zstd(data)[:-5], "truncated"),
        (lambda data: zstd(data) + b"junk after it", "damaged"),
        (lambda data: zipped({"a": data})[:-30], "truncated or damaged"),
        (lambda data: flipped(zipped({"a": data[:-1]}, zipfile.ZIP_STORED), 33), "Bad CRC"),
        (lambda data: zipped({"a": data, "b": data}), r"holds 2 files \('a', 'b'\)"),
        (lambda data: zipped({"xl/workbook.xml": data, "b": data}), "save the sheet as CSV"),
    ],
)
def test_a_fault_names_the_file(given, pack, message):
    for read, data in ((load_svmlight, TEXT), (columns_of, CSV)):
        with pytest.raises(ValueError, match=rf"(data|<file>), line \d+: .*{message}"):
            read(given(pack(data)))


def test_a_tar_archive_is_not_read_as_text(given):
    with pytest.raises(ValueError, match="this is a tar archive"):
        columns_of(given(tarred(CSV)))
