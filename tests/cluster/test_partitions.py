"""Files and frames, cut into partitions, give the rows that one machine reads."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from adabatch_mp import train_table
from adabatch_mp._cluster.rounds import tables

from ..support.partitions import Here
from ..support.table_reading import columns_of

pytest.importorskip("distributed")

from adabatch_mp import dask

Y = np.random.default_rng(0).integers(0, 2, 600)


@pytest.fixture(autouse=True)
def _in_this_process(monkeypatch):
    """Dask's own threads would stay in pytest. test_dask.py has a real cluster."""

    def runner(partitions):
        return Here([computed(each) for each in partitions])

    def computed(each):
        return each.compute(scheduler="sync") if hasattr(each, "compute") else each

    monkeypatch.setattr(dask, "DaskRunner", runner)


def assert_as_on_one_machine(data, path, **options):
    model, alone = dask.train_table(data, "y", **options), train_table(path, "y", **options)
    assert model.columns == alone.columns
    np.testing.assert_allclose(model.predict_proba(path), alone.predict_proba(path), atol=0.1)
    return model


def test_a_struct_column_of_a_frame(tmp_path):
    import dask.dataframe as dd

    users = pa.array([None] * 100 + [{"plan": int(y), "at": {"city": "Oslo"}} for y in Y[100:]])
    table = pa.table({"user": users, "y": Y})
    pq.write_table(table[:100], tmp_path / "0.parquet")
    pq.write_table(table[100:], tmp_path / "1.parquet")
    kinds = {"user.plan": "category", "user.at.city": "ignore"}
    model = assert_as_on_one_machine(dd.read_parquet(tmp_path), tmp_path, columns=kinds)
    assert model.columns == kinds
    indexed = dd.read_parquet(tmp_path).map_partitions(lambda part: part.set_index("y"))
    assert dask.train_table(indexed, "y", columns=kinds).columns == kinds


def test_a_split_file_with_csv_options_and_a_spelt_date(tmp_path):
    rows = [f"{'жяю'[y if row % 9 else 2]}~0{1 + row % 7}/02/2024~{y}\n" for row, y in enumerate(Y)]
    (parts := tmp_path / "parts").mkdir()
    (parts / "xaa").write_text("kind~day~y\n" + "".join(rows[:200]), "cp1251")
    (parts / "xab").write_text("".join(rows[200:]), "cp1251")
    options = {"csv": {"separator": "~", "encoding": "cp1251"}, "columns": {"day": "date:%d/%m/%Y"}}
    model = assert_as_on_one_machine(parts, parts, validation=parts / "xaa", **options)
    assert model.predict({"kind": ["ж", "я"], "day": ["01/02/2024"] * 2}).tolist() == [0, 1]


@pytest.mark.parametrize("as_json", [False, True])
def test_a_column_that_some_files_lack(tmp_path, as_json):
    def write(name, columns):
        (path := tmp_path / name).parent.mkdir()
        if as_json:
            path.write_text("\n".join(map(json.dumps, pa.table(columns).to_pylist())))
        else:
            pq.write_table(pa.table(columns), path)

    write("hour=07/p", {"y": Y})
    write("hour=08/p", {"coupon": np.where(np.arange(600) % 9, Y, 2), "y": Y})
    model = assert_as_on_one_machine(tmp_path, tmp_path)
    dask.train_table(tmp_path, init=model)
    with pytest.raises(ValueError, match="has no column 'coupon'"):
        dask.train_table(tmp_path / "hour=07", init=model)


@pytest.mark.parametrize("rows", [1000, 6000])  # with few rows, the client trains alone
def test_odd_cells_and_labels_are_counted_over_all_partitions(tmp_path, rows):
    lines = [f"{row % 50}.5,{row % 3 % 2}\n" for row in range(rows)]
    for name in "ab":
        odd = "".join(f"#ERR {name}{letter},1\n" for letter in "uvwxyz")
        (tmp_path / name).write_text("price,y\n" + "".join(lines) + odd + "2.5,\n")
    with pytest.warns(UserWarning, match="no label|ERR") as caught:
        assert dask.train_table(tmp_path, "y", epochs=1).columns == {"price": "number"}
    unlabelled, cells = (str(each.message) for each in caught)
    assert "left out 2 rows" in unlabelled
    assert "12 such cells" in cells


def test_each_file_is_shared_out_by_its_own_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PARTITION_CELLS", 200)
    pq.write_table(pa.table({"y": Y})[:0], tmp_path / "0.parquet")
    pq.write_table(pa.table({"y": Y}), tmp_path / "1.parquet")
    assert [share.part[1] for share in tables.share_out(tables.TableSource([tmp_path]))] == [
        1,
        3,
        3,
        3,
    ]


@pytest.mark.parametrize("cells", [450, 700, 1000])
def test_a_quoted_line_end_at_a_cut(tmp_path, monkeypatch, cells):
    monkeypatch.setattr(tables, "PARTITION_CELLS", cells)
    note = '"' + "Dear all,\nsome words\n" * 100 + '"'
    (path := tmp_path / "t.csv").write_text("note,y\n" + "b,0\n" * 300 + f"{note},1\nc,0\n")
    shares = tables.share_out(tables.TableSource([path]))
    notes = [cell for s in shares for cell in columns_of(s.member, part=s.part).get("note", [])]
    assert len(shares) > 1
    assert sorted(notes) == sorted(columns_of(path)["note"])


def test_the_readers_warnings_are_sent_home(tmp_path):
    lines = "".join(f"{row % 50}.5,{row % 3 % 2}\n" for row in range(300))
    (path := tmp_path / "a.csv").write_text(f"price,y\n{lines}Source: our own books\n")
    assert len(tables.open_table(None, "y", path, 0, expected=["y"]).warnings) == 1
    with pytest.warns(UserWarning, match="line 302.*footer") as caught:
        dask.train_table(path, "y", epochs=1)
    assert len(caught) == 1
