import bz2
import gzip
import io
import locale
import lzma
import os
import random
import re
import sys
import threading
import tracemalloc
from decimal import Decimal, localcontext
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from adabatch_mp._parallel import topology
from adabatch_mp._readers import sources, svmlight
from adabatch_mp._readers.columns import column_map_of
from adabatch_mp._readers.svmlight import load_svmlight, read_chunks, read_rows
from tests.support.shared_data import DATA, needs_data

CLEAN = "1 1:2 3:0.5\n-1 2:1\n"
DENSE = [[2, 0, 0.5], [0, 1, 0]]


def load(text, **options):
    return load_svmlight(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def model(width, index_base=None, hash_bits=None):
    return SimpleNamespace(coef_=np.zeros((1, width)), index_base=index_base, hash_bits=hash_bits)


def assert_same(X, expected):
    assert (X.shape, X.dtype) == (expected.shape, expected.dtype)
    for name in ("indptr", "indices", "data"):
        np.testing.assert_array_equal(getattr(X, name), getattr(expected, name))


def many_lines(end="\n", rows=60):
    lines = [f"{i} {i % 7 + 1}:{i}.5 {i + 9}:1" if i % 5 else "# note" for i in range(rows)]
    return end.join(lines).encode()


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 23)
    monkeypatch.setattr("adabatch_mp._data.growing._MOVE_BYTES", 24)


@needs_data
def test_real_files_read_as_in_scikit_learn():
    theirs = pytest.importorskip("sklearn.datasets").load_svmlight_file
    paths = [p for p in (DATA / "svmlight").rglob("*") if p.is_file() and "invalid" not in p.name]
    assert len(paths) >= 13
    for path in paths:
        multilabel = path.name in ("yeast_test.txt.gz", "svmlight_multilabel.txt")
        X, y = load_svmlight(path, multilabel=multilabel)
        expected, labels = theirs(path, multilabel=multilabel)
        assert_same(X, expected)
        assert list(y) == list(labels)
    with pytest.raises(ValueError, match=r"svmlight_invalid\.txt, line 1: the label 'python'"):
        load_svmlight(DATA / "svmlight/formats/svmlight_invalid.txt")
    X, _ = load_svmlight(DATA / "svmlight/formats/svmlight_invalid_order.txt")
    assert (X.indices.tolist(), X.data.tolist()) == ([1, 4, 14], [-5.2, 2.5, 1.5])


@pytest.mark.parametrize(
    ("text", "dense", "labels"),
    [
        ("+1  3:1\t1:2 \r\n\r\n-1 2:1", [[2, 0, 1], [0, 1, 0]], [1, -1]),
        ("# header\n1 qid:90000000000000001 1:2 # doc 7:9\n", [[2]], [1]),
        ("1 1:1E-3 2:.5 3:+2.#4:1\n", [[1e-3, 0.5, 2]], [1]),
        ("3\n1 2:1\n\t2.5 \n", [[0, 0], [0, 1], [0, 0]], [3, 1, 2.5]),
        ("1 2:1 0:4 2:2\n", [[4, 0, 3]], [1]),
        ("\ufeff1 1:1\n\ufeff2 1:3\n", [[1], [3]], [1, 2]),
        ("1 " + "0" * 30 + "2:1", [[0, 1]], [1]),
        ("1 1:0.1234567 2:0.1234567 3:0.1234567e1 ", [[0.1234567, 0.1234567, 1.234567]], [1]),
        ("1 1:0.1234567 2:0.1234568 3:1.1234568 ", [[0.1234567, 0.1234568, 1.1234568]], [1]),
        ("", [], []),
    ],
)
def test_layouts(text, dense, labels):
    X, y = load(text)
    assert (X.toarray().tolist(), y.tolist()) == (dense, labels)
    assert (type(X), X.indices.dtype, X.indptr.dtype) == (sparse.csr_matrix, np.int32, np.int32)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_saved_forms_read_as_the_clean_file(tmp_path, compress, end):
    text = ("# café\n" + CLEAN).replace("\n", end)
    wide = [f"utf-{bits}-{order}" for bits in (16, 32) for order in ("le", "be")]
    forms = [(bom + text).encode(name) for name in ["utf-8", *wide] for bom in ("", "\ufeff")]
    for form in [*forms, text.encode("cp1252")]:
        (tmp_path / "data").write_bytes(compress(form[:9]) + compress(form[9:]))
        X, y = load_svmlight(tmp_path / "data")
        assert (X.toarray().tolist(), y.tolist()) == (DENSE, [1, -1])


def test_pipes_and_file_objects(tmp_path, monkeypatch):
    packed = gzip.compress(CLEAN.encode("utf-16"))
    os.mkfifo(tmp_path / "fifo")
    writer = threading.Thread(target=(tmp_path / "fifo").write_bytes, args=[packed])
    writer.start()
    assert load_svmlight(tmp_path / "fifo")[0].toarray().tolist() == DENSE
    writer.join()

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert load_svmlight("-")[0].toarray().tolist() == DENSE
    assert not sys.stdin.closed

    stream = io.BytesIO(packed)
    trickle = SimpleNamespace(read=lambda size: stream.read(min(size, 1)))
    assert load_svmlight(trickle)[0].toarray().tolist() == DENSE

    with pytest.raises(TypeError, match="binary mode"):
        load_svmlight(io.StringIO(CLEAN))


def test_numbers_equal_pythons():
    rng = random.Random(0)
    texts = ["-0", "0e999", "1e-999", "5e-324", "1.7976931348623157e308", "9007199254740993"]
    texts += ["1e23", "0." + "0" * 400 + "1e401", "1" + "0" * 400 + "e-400", "1e-" + "9" * 30]
    texts += ["0.99999999999999999", "18446744073709551616", "2.2250738585072011e-308"]
    with localcontext() as context:
        context.prec = 1200
        for _ in range(10_000):
            x = rng.uniform(-10, 10) * 10.0 ** rng.choice([0, -3, 17, rng.randint(-320, 300)])
            halfway = (Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2
            texts += [repr(x), f"{x:.{rng.randint(1, 21)}g}", f"{x:.{rng.randint(0, 24)}f}"]
            texts += [f"{halfway:.17e}", f"{halfway:.18e}", str(halfway)]
    X, y = load("".join(f"{text} 1:{text} 2:{text}\n" for text in texts))
    expected = np.array([float(text) for text in texts])
    for values in (y, X.data[::2], X.data[1::2]):
        np.testing.assert_array_equal(values.view(np.int64), expected.view(np.int64))


def test_float32_is_the_rounded_double():
    texts = ["0.1", "1.00000005960464477539063", "3.4028235e38", "1e-45", "1e-60"]
    X, y = load("".join(f"0.1 1:{text}\n" for text in texts), dtype=np.float32)
    assert X.dtype == np.float32
    assert X.data.tolist() == [float(np.float32(float(text))) for text in texts]
    assert y[0] == 0.1
    for text in ("1 1:-3.4028236e38", "1 1:3e38 1:3e38"):
        with pytest.raises(ValueError, match=r"line 1: .*float32"):
            load(text, dtype=np.float32)


def test_locale_plays_no_part():
    before = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("no locale with a decimal comma")
    try:
        assert load("1 1:1.50000000000000000000001")[0][0, 0] == 1.5
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


finite = st.floats(allow_nan=False, allow_infinity=False)


@given(
    rows=st.lists(st.tuples(finite, st.dictionaries(st.integers(0, 2**31 - 2), finite))),
    blank=st.sampled_from([" ", "\t", "  "]),
    end=st.sampled_from(["\n", "\r\n", "\r", " # 1:2\n\n"]),
    block=st.integers(1, 200),
    workers=st.integers(1, 3),
)
def test_round_trip(rows, blank, end, block, workers):
    lines = [blank.join([repr(y), *(f"{k}:{v!r}" for k, v in row.items())]) for y, row in rows]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sources, "BLOCK_BYTES", block)
        X, y = load(end.join(lines), zero_based=True, workers=workers)
    assert y.tolist() == [label for label, _ in rows]
    assert np.diff(X.indptr).tolist() == [len(row) for _, row in rows]
    entries = [entry for _, row in rows for entry in sorted(row.items())]
    assert list(zip(X.indices.tolist(), X.data.tolist(), strict=True)) == entries


@pytest.mark.parametrize("width", [30, 2**16, 2**24, 2**31 - 1])
@pytest.mark.parametrize("length", [20, 500])
def test_rows_are_sorted_and_summed_in_file_order(width, length):
    rng = random.Random(0)
    columns = rng.choices(rng.sample(range(width), 25), k=length)
    entries, sums = [(k, rng.random()) for k in columns], {}
    for k, value in entries:
        sums[k] = sums.get(k, 0) + value
    X, _ = load("1 " + " ".join(f"{k}:{v}" for k, v in entries), zero_based=True)
    assert list(zip(X.indices, X.data, strict=True)) == sorted(sums.items())


def test_multilabel(small_blocks):
    X, y = load("3,1 2:1\n 1:4\n2\nqid:1 1:1\n" * 3, multilabel=True)
    assert y == [(1, 3), (), (2,), ()] * 3
    assert X.toarray().tolist() == [[0, 1], [4, 0], [0, 0], [1, 0]] * 3
    for text in ("1, 2:1", "1,2:0.5 3:1", "1,,2"):
        with pytest.raises(ValueError, match="line 1"):
            load(text, multilabel=True)


def test_a_model_keeps_its_index_base():
    assert column_map_of(load("1 0:1 2:1")[0]) == (0, None)
    assert column_map_of(load("1 2:1")[0]) == (1, None)
    assert load("1 2:1", like=model(3, 0))[0].toarray().tolist() == [[0, 0, 1]]
    assert load("1 2:1", like=model(3, 1))[0].toarray().tolist() == [[0, 1, 0]]
    assert load("1 2:1", like=model(3), zero_based=True)[0].toarray().tolist() == [[0, 0, 1]]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("first", "options", "dense", "message"),
    [
        (1, {"n_features": 3}, [[5, 6, 7], [0, 8, 9]], "1 entry .* 1 to 3"),
        (0, {"n_features": 3}, [[5, 0, 6], [0, 0, 8]], "3 entries .* 0 to 2"),
        (0, {"like": model(3, 1)}, [[0, 6, 7], [0, 8, 9]], "2 entries .* 1 to 3"),
    ],
)
def test_indices_outside_the_width_are_counted(dtype, first, options, dense, message):
    with pytest.warns(UserWarning, match=f"ignored {message}") as caught:
        X, _ = load(f"1 {first}:5 2:6 3:7 4294967297:1\n1 2:8 3:9", dtype=dtype, **options)
    assert len(caught) == 1
    assert_same(X, sparse.csr_matrix(dense, dtype=dtype))


def test_hashing_is_pinned():
    # The first outputs of the SplitMix64 generator from the seeds 0 and 1234567.
    for index, hashed in [(0, 0xE220A8397B1DCDAF), (1234567, 6457827717110365317)]:
        for options in ({"hash_bits": 30, "zero_based": False}, {"like": model(2**9, 1, 9)}):
            X, _ = load(f"1 {index}:1", **options)
            bits = column_map_of(X).hash_bits
            assert (X.shape[1], X.indices.tolist()) == (2**bits, [hashed >> (64 - bits)])


def test_hashing_uses_64_bits_and_sums_collisions():
    assert load(f"1 1:1 4294967297:1 {2**64 - 1}:1", hash_bits=30)[0].nnz == 3
    X, _ = load("1 " + " ".join(f"{k}:1" for k in range(100)), hash_bits=2)
    assert (X.indices.tolist(), X.sum()) == ([0, 1, 2, 3], 100)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *[(f"1 2:{v}", f"value in '2:{v}'") for v in ("0,5", "", "nan", "inf", ".", "1e", "0x1")],
        *[(f"1 {e}", f"index:value.*'{e}'") for e in ("a:1", "-1:1", ":1", "2", "1.5:1")],
        *[(f"1 {k}:1", "pass hash_bits") for k in (2**31 - 1, 4294967297, 2**64 - 1)],
        *[(f"1 {k}:1", "64 bits") for k in (2**64, 2**64 + 1, 10**30)],
        *[(f"{y} 1:1", f"label '{y}'") for y in ("nan", "1e999", "cat", "1;2")],
        ("1 2:1e999", "too large for float64"),
        ("1 2:1e308 2:1e308", "sum to more"),
        ("1 2:1\0", "value in"),
        ("1 qid:x 1:1", "query id"),
        ("1,3 2:1", "multilabel=True"),
        ("age,height,class", "CSV"),
        ("1:0.5 2:1", "label:weight"),
    ],
)
def test_errors_give_file_line_and_cause(tmp_path, line, cause):
    path = tmp_path / "bad.svm"
    path.write_text(f"# header\r\n\r\n1 1:1\n{line}\nalso bad\n")
    with pytest.raises(ValueError, match=f"^{re.escape(str(path))}, line 4: .*{cause}"):
        load_svmlight(path)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"zero_based": False}, ValueError, "line 1: '0:1' has index 0"),
        ({"zero_based": "yes"}, ValueError, "zero_based"),
        ({"dtype": int}, ValueError, "dtype"),
        ({"n_features": 2**31}, ValueError, "n_features"),
        ({"n_features": 2.5}, TypeError, "n_features"),
        ({"hash_bits": 31}, ValueError, "hash_bits"),
        ({"hash_bits": 3, "like": model(5)}, ValueError, "8 features"),
        ({"hash_bits": 3, "like": model(4, 0, 2)}, ValueError, "model has 2"),
        ({"n_features": 3, "like": model(5)}, ValueError, "model has 5"),
        ({"like": "model.npz"}, TypeError, "like"),
        ({"workers": 0}, ValueError, "workers"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        load("1 0:1", **options)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("workers", [1, 2])
def test_broken_archives(compress, workers):
    packed = compress(b"1 1:1\n" * 50)
    with pytest.raises(ValueError, match=r"<file>, line 51: .* truncated"):
        load(packed[:-2], workers=workers)
    with pytest.raises(ValueError, match=r"line 1: .* damaged"):
        load(packed[:10] + b"\xff" * 40, workers=workers)
    with pytest.raises(ValueError, match="line 1: this is a 7z file"):
        load(b"7z\xbc\xaf" + packed, workers=workers)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("block", [23, 2**19])
def test_joined_streams_are_all_read_or_refused(compress, block, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", block)
    first, second = compress(b"1 1:1\n" * 50), compress(b"2 2:1\n" * 30)
    for padding in (bytes(4), bytes(100), compress(b"")):
        assert load(first + padding + second + padding)[1].tolist() == [1] * 50 + [2] * 30
    flipped = [second[:at] + bytes([second[at] ^ 1]) + second[at + 1 :] for at in (0, 1, 2, -5)]
    for rest in (*flipped, second[:1], second[:-1], b"2 2:1\n" * 9, bytes(4) + b"x"):
        with pytest.raises(ValueError, match=r"<file>, line \d+: the compressed file is"):
            load(first + rest)


def test_an_endless_line_is_refused(small_blocks, monkeypatch):
    monkeypatch.setattr(sources, "MAX_LINE_BYTES", 100)
    assert load("1 1:1".ljust(100) + "\n2")[1].tolist() == [1, 2]
    start = io.BytesIO(b"1 1:1\n")
    endless = SimpleNamespace(read=lambda size: start.read(size) or b" " * size)
    with pytest.raises(ValueError, match=r"line 2: .* limit of 100 bytes"):
        load_svmlight(endless)


def test_many_entries_widen_the_offsets(small_blocks, monkeypatch):
    expected, _ = load(many_lines())
    monkeypatch.setattr(svmlight, "_MAX_INT32_ENTRIES", 30)
    monkeypatch.setattr(svmlight, "csr_matrix", lambda a, shape: SimpleNamespace(indptr=a[2]))
    X, _ = load(many_lines())
    assert (X.indptr.dtype, X.indptr.tolist()) == (np.int64, expected.indptr.tolist())


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_parts_and_chunks_make_the_file(tmp_path, small_blocks, end):
    path = tmp_path / "data"
    path.write_bytes(many_lines(end, 12))
    X, y = load_svmlight(path, zero_based=True)
    size, options = path.stat().st_size, {"n_features": X.shape[1]}
    splits = [[read_rows(path, part=(i, n), **options) for i in range(n)] for n in (3, size + 1)]
    splits += [list(read_chunks(path, chunk_bytes=n, **options)) for n in (1, 50)]
    for tables in splits:
        assert len(tables) > 2
        assert_same(sparse.vstack([table.X for table in tables]), X)
        assert [label for table in tables for label in table.y] == y.tolist()
        assert min(table.lowest_index for table in tables if len(table.y)) == 1


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_line_numbers_hold_in_parts_and_chunks(tmp_path, small_blocks, end):
    path = tmp_path / "data"
    path.write_bytes(many_lines(end) + f"{end}1 x{end}1 y".encode())
    for n in (1, 2, 7):
        with pytest.raises(ValueError, match="line 61: "):
            read_rows(path, part=(n - 1, n), workers=3)
    with pytest.raises(ValueError, match="line 61: "):
        list(read_chunks(path, chunk_bytes=100))


def test_parts_need_a_plain_file(tmp_path):
    (tmp_path / "packed").write_bytes(gzip.compress(CLEAN.encode()))
    (tmp_path / "wide").write_bytes(CLEAN.encode("utf-16"))
    with gzip.open(tmp_path / "packed") as unpacked:
        for file in (tmp_path / "packed", tmp_path / "wide", unpacked):
            with pytest.raises(ValueError, match="only a plain file"):
                read_rows(file, part=(0, 2))


def test_the_default_threads_heed_a_cpu_quota(monkeypatch):
    monkeypatch.setattr(topology, "allowed_cpus", lambda: set(range(6)))
    monkeypatch.setattr(topology, "_cpu_quota", lambda root: 3)
    assert svmlight._options().threads == 3


def test_chunks_leave_no_thread_and_keep_memory_flat():
    threads, peaks = threading.active_count(), []
    for rows in (10_000, 100_000):
        stream = io.BytesIO(b"1 1:1 2:1 3:1\n" * rows)
        tracemalloc.start()
        for _ in read_chunks(stream, chunk_bytes=2**14, workers=2):
            assert threading.active_count() == threads
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
